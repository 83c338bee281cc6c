"""What a reader meets first in a detection, and what its pictures single out."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import hornwatch as hw
from hornwatch.detecting.report import page
from hornwatch.detecting.sketches import sketch
from hornwatch.detecting.traces import Channel, Trace
from tests.support import gaussian

HOURS = pd.date_range("2026-01-05", periods=500, freq="h")


@pytest.fixture(scope="module")
def one_channel_of_two():
    rows = pd.DataFrame(100 + gaussian(500, 2), columns=["calm", "odd"]).assign(time=HOURS)
    rows.loc[400, "odd"] = 150
    return hw.detect(rows, baseline_until=300)


def test_the_page_leads_with_the_incidents(one_channel_of_two):
    text = page(one_channel_of_two)
    assert text.index("odd is 150") < text.index("taken as a series") < text.index("<svg")


def test_only_the_channels_involved_are_shaded(one_channel_of_two):
    overview = re.search('<path class="incident" d="(.*?)"', page(one_channel_of_two))[1]
    assert overview.count("M") == 2  # Its own panel, and that of the scores.
    figure = one_channel_of_two.plot(close_ups=0)
    marks = {
        axes.get_ylabel(): [each.get_label() for each in axes.patches].count("incident")
        for axes in figure.axes
    }
    pyplot.close(figure)
    assert marks == {"odd": 1, "calm": 0, "score": 1}


def test_the_end_of_a_named_baseline_is_marked(one_channel_of_two):
    figure = one_channel_of_two.plot(close_ups=0)
    (line,) = (each for each in figure.axes[0].lines if each.get_label() == "end of the baseline")
    pyplot.close(figure)
    assert line.get_xdata()[0] == HOURS[300]
    # The close-up lies after it.
    assert page(one_channel_of_two).count('<path class="baseline-end"') == 1
    assert "end of the baseline" not in page(hw.detect({"time": HOURS, "v": gaussian(500, 1)[:, 0]}))


def test_a_wide_band_leaves_the_values_nearly_half_the_panel():
    values, rows = np.tile([10.0, 20.0], 5), np.arange(10)
    channel = Channel("v", values, values, values - 1e6, values + 1e6)
    drawn = sketch(Trace(rows, rows, np.zeros(10), (channel,), 0.5, True), channel, slice(None), 100)
    assert 10 / (drawn.high - drawn.low) > 0.45


def test_an_event_on_many_keys_is_told_once():
    load = 100 + gaussian(500, 6)
    load[200:204, :5], load[300, 5] = 0, 200
    rows = pd.concat(
        pd.DataFrame({"time": HOURS, "host": f"h{at}", "v": own}) for at, own in enumerate(load.T)
    )
    found = hw.detect(rows, by="host")
    _, _, shared, lone = found.incident_table().splitlines()
    assert re.fullmatch("5 keys .* also in .* and 1 more", shared)
    assert (lone.split()[0], len(found.incidents)) == ("h5", 6)
    assert found.incident_table(1).endswith("and 1 more (--top)")
    assert page(found).count('id="close-up-') == 2
    assert page(found).count('<a href="#close-up-1"><path class="incident"') == 5
