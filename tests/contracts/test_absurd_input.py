"""Stray times, huge values, and wide, short or sparse tables: a right answer, or word of what was not judged."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import hornwatch as hw
from anomaly_protocols.data.times.strays import are_strays
from benchmarks.timing import peak_megabytes
from hornwatch import cli as commands
from tests.support import gaussian, refused, traffic

STRAYS = ["9999-12-31T23:00", "1970-01-01"]


def with_stray(stray, rows=(100,)):
    table = traffic(21)[["at", "rides"]]
    table.loc[400, "rides"] = 2000
    table.loc[list(rows), "at"] = np.datetime64(stray, "us")
    return table


@pytest.mark.parametrize("stray", STRAYS)
def test_detect_names_a_stray_time_and_judges_the_rest_as_without_it(stray):
    table = with_stray(stray, (100, 101))
    found, clean = hw.detect(table), hw.detect(table.drop([100, 101]))
    assert (
        f"Not judged, for a time far from all the others: {stray[:10]} in row 100, and 1 more." in found.notes
    )
    assert np.isnan(found.scores[[100, 101]]).all()
    np.testing.assert_array_equal(np.delete(found.scores, [100, 101]), clean.scores)
    assert found.incidents[0].start == table["at"][400]


@pytest.mark.parametrize("stray", STRAYS)
def test_a_band_does_not_learn_from_a_stray_time(stray):
    table = with_stray(stray)
    with pytest.warns(hw.HornwatchWarning, match=f"{stray[:10]} in row 100"):
        model = hw.learn(table, "seasonal")
    assert model.channels == hw.learn(table.drop(100), "seasonal").channels


@pytest.mark.parametrize("stray", STRAYS)
def test_trends_name_a_stray_time_and_keep_their_step(stray):
    times = pd.date_range("2026-03-02", periods=100, freq="s", unit="us").to_numpy(copy=True)
    times[7] = np.datetime64(stray)
    values = gaussian(100, 1)[:, 0] + 50 * (np.arange(100) >= 60)
    trends = hw.MetricFrame({"t": times, "v": values}, index_name="t", metric_name="v").fit_trends()
    assert trends.findings()[0].start == pd.Timestamp(times[60])
    assert f"Left out, for a time far from all the others: {stray[:10]} in row 7." in trends.notes


def test_old_rows_that_lead_up_to_the_rest_are_no_strays():
    ages = np.r_[np.arange(95), 300, 600, 900, 1200, 1500]
    assert not are_strays(np.datetime64("2026-03-02", "us") - ages * np.timedelta64(1, "D")).any()


def test_memory_follows_the_rows_where_too_many_times_are_far_to_be_strays():
    table = with_stray("9999-01-01", ())
    table.loc[250:, "at"] = table["at"][250:].to_numpy() + np.timedelta64(2_000_000, "D")
    hw.detect(table)
    assert peak_megabytes(lambda: hw.detect(table)) < 20


@pytest.mark.parametrize("judge", [hw.detect, lambda table: hw.learn(table, "seasonal")])
def test_values_too_large_to_square_are_refused_unless_they_are_few(judge):
    table = traffic(15)[["at", "rides"]]
    with refused("finite_number", "'rides' is too large: 360 values"):
        judge(table.assign(rides=table["rides"] * 1e200))
    table.loc[200, "rides"] = 1e300
    assert judge(table) is not None


def test_trends_give_no_all_clear_for_what_they_could_not_judge():
    with refused("known_attribute_values", "'v' has no value"):
        hw.MetricFrame({"v": [np.nan] * 30}, metric_name="v").fit_trends()
    findings = hw.MetricFrame({"v": [1, 2, 1, 2]}, metric_name="v").fit_trends().findings()
    assert str(findings) == "No change could be sought: that takes 10 steps, and the series has 4."


def twins_among(others, rows):
    """Two gauges that part for a day and a half, after so many unrelated ones."""
    noise, at = gaussian(rows, others + 2), pd.date_range("2026-01-05", periods=rows, freq="h")
    left = 3 * np.convolve(noise[:, 0], 0.5 ** np.arange(12))[:rows]
    right = left + 0.05 * noise[:, 1]
    right[300:336] += 3
    wave = 20 * np.cos(np.arange(rows) * np.pi / 12)
    return {
        "at": at,
        **{f"c{k}": wave + noise[:, 2 + k] for k in range(others)},
        "left": left,
        "right": right,
    }


@pytest.mark.parametrize("others", [14, 66])
def test_a_relation_is_found_among_more_columns_than_one_fit_takes(others):
    (found,) = [each for each in hw.detect(twins_among(others, 400)).incidents if each.kind == "relation"]
    assert set(found.attributes) == {"left", "right"}


def test_a_sparse_column_hides_no_relation_and_is_named():
    table = twins_among(1, 600)
    table["c0"][np.arange(600) % 24 > 0] = np.nan
    found = hw.detect(table)
    assert "relation" in [each.kind for each in found.incidents]
    assert "Too few rows are shared with other columns to seek a relation for 'c0'." in found.notes


def test_remarks_beside_a_series_get_no_weight_but_a_key_is_refused():
    table = traffic(15).assign(note=None)
    table.loc[[3, 50], "note"] = ["new meter", "checked"]
    with pytest.warns(hw.HornwatchWarning, match="free text: 'note'"):
        assert list(hw.learn(table, "seasonal").diagnostics.attribute_names) == ["rides", "calls"]
    with refused("continuous_attribute", "'note'"):
        hw.learn(table.assign(note=["a b", "c d"] * 180), "seasonal")


def test_evaluate_judges_the_default_detector(cli):
    data = hw.Dataset.from_array(values := [9, 10, 11, 10, 30] * 20, labels := [0, 0, 0, 0, 1] * 20)
    assert list(hw.evaluate(data)) == ["auto"]
    pd.DataFrame({"v": values, "label": labels}).to_csv("t.csv", index=False)
    assert cli("evaluate", "t.csv", "--label", "label").out.splitlines()[1].startswith("auto ")


@pytest.mark.parametrize(
    ("error", "words"), [(MemoryError(), "[out_of_memory]"), (BaseException("panic"), "Traceback")]
)
def test_a_failure_of_our_own_is_not_taken_for_anomalies(error, words, monkeypatch, capsys):
    def fail():
        raise error

    monkeypatch.setattr(commands, "main", fail)
    monkeypatch.setattr(commands, "gc", Mock())
    assert commands.run() == 3
    assert words in capsys.readouterr().err


def test_empty_readings_get_no_all_clear_for_being_counted():
    table = traffic(21)[["at", "rides"]].assign(rides=np.nan)
    with refused("non_empty_features", "'rides' (empty)"):
        hw.detect(table)
    assert not hw.detect(table, agg="count").incidents


def test_an_empty_column_of_labels_gives_an_audit_no_precision():
    table = traffic(21)[["at", "rides"]]
    assert hw.audit(hw.learn(table, "seasonal"), table.assign(label=np.nan), label="label").metrics is None
