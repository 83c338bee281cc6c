import numpy as np
import pytest

import hornwatch as hw
from detectors.series.windows import Windows
from tests.support import gaussian, refused

STEPS = np.arange(3000)
MINUTES = np.datetime64("2026-01-01T00:00") + STEPS


def cycle(seed=0):
    return np.sin(2 * np.pi * STEPS / 60) + 0.1 * gaussian(3000, 1, seed)[:, 0]


@pytest.fixture(scope="module")
def model():
    return hw.learn(cycle()[:1000], "subsequence")


@pytest.mark.parametrize("describe", ["statistics", "values", "shape"])
def test_window_distances_match_a_plain_search(describe):
    series, length = gaussian(120, 1)[:, 0], 16
    cut = np.lib.stride_tricks.sliding_window_view(series, length)
    mean, deviation = cut.mean(1), cut.std(1)
    described = {
        "statistics": np.column_stack(
            [mean, deviation, cut.min(1), cut.max(1), np.abs(np.diff(cut)).mean(1)]
        ),
        "values": cut,
        "shape": (cut - mean[:, None]) / (deviation[:, None] + 0.01),
    }[describe]
    expected = []
    for start, window in enumerate(described):
        taken, distances = [start], np.linalg.norm(described - window, axis=1)
        for other in np.argsort(distances):
            if all(abs(other - earlier) >= length for earlier in taken):
                taken.append(other)
        expected.append(distances[taken[1:4]].mean())
    windows, starts = Windows(series, length), np.arange(len(cut))
    assert windows.distances(starts, starts, getattr(windows, describe)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "change",
    [
        np.sign,
        np.negative,
        lambda x: x + 1.5,
        lambda x: x + gaussian(len(x), 1, seed=5)[:, 0],
        lambda x: 0 * x,
    ],
    ids=["shape", "phase", "level", "variance", "stuck"],
)
def test_each_kind_of_change_is_found_where_it_is(model, change):
    values = cycle()
    values[2000:2120] = change(values[2000:2120])
    scores = model.score_many(values)
    assert (scores[2000:2120] >= 0.5).mean() > 0.5
    assert not (np.delete(scores, np.s_[1850:2270]) >= 0.5).any()


def test_a_spike_within_the_range_is_the_highest_point(model):
    values = cycle()
    values[2025] += 1.5
    scores = model.score_many(values)
    assert (scores.argmax(), scores.max() >= 0.5) == (2025, True)
    assert model.explain_many(values, [2025])[0][0].expected == pytest.approx(-1, abs=0.15)


def test_the_period_is_found(model):
    assert model.periods.tolist() == [60]


@pytest.mark.parametrize("phase", [0, 17, 30])
@pytest.mark.parametrize("count", [10, 100, 2000])
def test_another_recording_is_normal_at_any_phase(model, phase, count):
    assert model.score_many(cycle(seed=1)[phase : phase + count]).max() < 0.5


def test_the_odd_channel_is_blamed():
    values = np.column_stack([cycle(), gaussian(3000, 1, seed=2), 1e6 * cycle(seed=3)])
    values[2000:2100, 1] += 3
    model = hw.learn(values[:1000], "subsequence")
    assert model.score_many(values)[2050] >= 0.5
    assert model.explain_many(values, [2050])[0][0].attribute == "x1"


def test_units_do_not_matter(model):
    other = hw.learn(1e9 * cycle()[:1000] - 5e9, "subsequence")
    assert other.score_many(1e9 * cycle() - 5e9) == pytest.approx(model.score_many(cycle()), abs=1e-3)


def test_rows_are_judged_in_time_order(model):
    order = np.random.default_rng(0).permutation(3000)
    scores = model.score_many({"time": MINUTES[order], "value": cycle()[order]})
    np.testing.assert_array_equal(scores, model.score_many(cycle())[order])


@pytest.mark.parametrize("hole", [np.s_[1500:1502], np.s_[1500:1690], np.s_[3:200]])
def test_a_gap_in_time_or_values_raises_no_alarm(hole):
    blanked = cycle()
    blanked[hole] = np.nan
    for data in (blanked, {"time": np.delete(MINUTES, hole), "value": np.delete(blanked, hole)}):
        assert np.nanmax(hw.learn(data, "subsequence").score_many(data)) < 0.5


def test_steady_growth_is_normal_but_a_new_drift_is_not():
    growing = STEPS / 100 + gaussian(3000, 1)[:, 0]
    assert hw.learn(growing, "subsequence").score_many(growing).max() < 0.5
    drifting = np.maximum(STEPS - 600, 0) / 100 + gaussian(3000, 1)[:, 0]
    assert (hw.learn(drifting[:600], "subsequence").score_many(drifting)[1500:] >= 0.5).all()


def test_a_short_baseline_is_refused():
    with refused("too_few_values", "32", "has 31"):
        hw.learn(cycle()[:31], "subsequence")
