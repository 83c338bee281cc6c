"""`seasonal` as a stream: what alarms, for how long, and what it goes on to learn."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hornwatch as hw
from detectors.numerics.kernels import running
from detectors.seasonal.regimes import settling_rows
from detectors.seasonal.state import Opening
from hornwatch.reading.form import Form
from hornwatch.reading.formats import read_sheet
from hornwatch.writing.scored import score_sheets
from serialization.files import export_to_bytes
from tests.support import daily_wave, hours, metric, refused, reloaded

WEEK = 168


def wave(step="h", weeks=12, seed=0):
    times = pd.date_range("2026-01-05", periods=pd.Timedelta(weeks=weeks) // pd.Timedelta(step), freq=step)
    return metric(times, daily_wave(times) + np.random.default_rng(seed).normal(0, 30, len(times)))


def during(data, start, length):
    return data.time.between(
        pd.Timestamp(start), pd.Timestamp(start) + pd.Timedelta(length), "left"
    ).to_numpy()


def run(data, start="cold", **options):
    """The readings after five weeks, and which rows those are."""
    later = (data.time >= "2026-02-09").to_numpy()
    stream = (
        hw.stream(**options) if start == "cold" else hw.learn(data[~later], "seasonal", **options).stream()
    )
    if start == "cold":
        stream.update_many(data[~later])
    return stream.update_many(data[later]), later


every_start = pytest.mark.parametrize("start", ["cold", "learned"])
every_step = pytest.mark.parametrize("step", ["1h", "5min"])


@every_start
@every_step
@pytest.mark.parametrize("share", [0, 0.4])
def test_an_outage_alarms_while_it_lasts_and_again_next_week(start, step, share):
    data = wave(step)
    out = during(data, "2026-02-17 09:00", "8h") | during(data, "2026-02-24 09:00", "8h")
    data.loc[out, "value"] *= share
    readings, later = run(data, start)
    assert readings.is_anomaly[out[later]].all()
    assert readings.is_anomaly[~out[later]].sum() <= 1
    assert not readings.regime_change.any()


@every_start
@every_step
@pytest.mark.parametrize(("factor", "addend"), [(2, 0), (0.4, 0), (1, 500)])
def test_a_lasting_shift_alarms_is_marked_and_becomes_normal(start, step, factor, addend):
    data = wave(step)
    shifted = (data.time >= "2026-02-17 11:00").to_numpy()
    data.loc[shifted, "value"] = data.value * factor + addend
    readings, later = run(data, start)
    first, settling = int(np.argmax(shifted[later])), settling_rows(pd.Timedelta(step).value // 1000)
    assert readings.is_anomaly[first : first + settling // 4].all()
    marked = np.flatnonzero(readings.regime_change)
    assert first + settling - 1 <= marked[0] <= first + 2 * settling
    assert readings.is_anomaly[marked[0] + 1 :].mean() < 0.01


def test_the_end_of_an_outage_that_became_normal_is_no_alarm():
    data = wave("1h")
    data.loc[during(data, "2026-02-17", "4D"), "value"] = 0
    readings, later = run(data)
    assert readings.regime_change.sum() == 1
    assert not readings.is_anomaly[(data.time >= "2026-02-19").to_numpy()[later]].any()


@every_start
def test_it_follows_growth(start):
    data = wave("1h", weeks=30)
    data["value"] *= np.maximum(1, np.linspace(0.5, 2.5, len(data)))
    assert run(data, start)[0].is_anomaly.sum() <= 3


def test_a_recovery_is_no_alarm_in_a_series_that_wanders():
    noise = np.convolve(np.random.default_rng(0).normal(size=6000), 0.99 ** np.arange(600))[:6000]
    data = metric(pd.date_range("2026-01-05", periods=6000, freq="5min"), 500 + noise)
    data.loc[5000:5039, "value"] += np.linspace(0, 45, 40)
    assert not hw.stream().update_many(data).is_anomaly[5040:5100].any()


def test_noise_that_grows_for_good_alarms_and_is_then_learned():
    times = hours(10 * WEEK)
    noise = np.random.default_rng(0).normal(0, np.where(np.arange(len(times)) < 1000, 2, 7))
    alarms = hw.stream().update_many(metric(times, 100 + noise)).is_anomaly
    assert alarms[1000:1048].any()
    assert alarms[1100:].mean() < 0.01


def test_a_new_nightly_job_alarms_and_is_then_learned():
    data = wave("5min")
    job = ((data.time >= "2026-02-17") & (data.time.dt.hour == 3) & (data.time.dt.minute < 10)).to_numpy()
    data.loc[job, "value"] += 2000
    readings, later = run(data)
    nights = readings.is_anomaly[job[later]].reshape(-1, 2).any(axis=1)
    assert nights[:3].all()
    assert not nights[4:].any()


def test_a_stream_of_minutes_learns_its_weekends():
    data = wave("1min", weeks=8)
    data.loc[data.time.dt.day_of_week > 4, "value"] *= 0.5
    assert run(data)[0].is_anomaly.mean() < 0.001


def test_a_stuck_value_is_flagged_inside_the_band():
    values = np.random.default_rng(0).normal(50, 2, 1000)
    values[600:620] = values[599]
    told = hw.stream().update_explained(metric(hours(1000), values))
    assert told.readings.is_anomaly[605:620].all()
    assert not told.readings.is_anomaly[620:].any()
    assert "stuck at" in told.reasons[610]


def test_an_improbable_run_of_zeros_is_flagged_and_a_usual_one_is_not():
    random, days = np.random.default_rng(0), pd.date_range("2025-01-01", periods=365)
    sales = random.poisson(4, 365)
    sales[200:210] = 0
    told = hw.stream().update_explained(metric(days, sales))
    assert "zero for improbably long" in told.reasons[205]
    times = hours(12 * WEEK)
    shop = random.poisson(20, len(times)) * ((times.hour >= 9) & (times.hour < 18) & (times.day_of_week < 6))
    assert not run(metric(times, shop))[0].is_anomaly.any()
    assert not run(metric(times, random.poisson(0.05, len(times))))[0].is_anomaly.any()


@every_start
def test_a_running_total_is_judged_by_its_growth(start):
    data = wave("1h")
    stall = during(data, "2026-02-17 09:00", "8h")
    parts = np.split(np.where(stall, 0, data.value.round()), [300, 950, 1500])
    readings, later = run(
        data.assign(value=np.concatenate([np.cumsum(p) for p in parts])), start, counter=True
    )
    np.testing.assert_array_equal(readings.is_anomaly, stall[later])


def test_late_and_repeated_times_are_judged_and_not_learned():
    data = wave("1h", weeks=5)
    stream = hw.learn(data, "seasonal").stream()
    before = stream.snapshot().channels
    assert not stream.update_many(data[-100:]).is_anomaly.any()
    assert stream.update_many(data[-100:].assign(value=9000)).is_anomaly.all()
    assert stream.snapshot().channels == before


def test_one_time_far_in_the_future_does_not_stop_the_learning():
    data = wave("1h")
    data.loc[1000, "time"] = pd.Timestamp("2099-01-01")
    data.loc[1200:, "value"] += 1000
    assert not run(data)[0].is_anomaly[-300:].any()


def test_a_series_that_starts_as_a_constant_is_learned_anew():
    data = wave("1h")
    data.loc[: 5 * WEEK, "value"] = 0
    readings = hw.stream().update_many(data)
    assert readings.is_anomaly[5 * WEEK + 1]
    assert not readings.is_anomaly[7 * WEEK :].any()
    assert readings.ready[-1]


def test_a_series_may_come_to_cross_zero():
    times = hours(30 * WEEK)
    degrees = (
        np.linspace(25, -15, len(times))
        + daily_wave(times) / 300
        + np.random.default_rng(0).normal(0, 0.4, 5040)
    )
    assert hw.stream().update_many(metric(times, degrees)).is_anomaly.sum() < 20


def test_only_the_default_stream_goes_on_without_times():
    data, named, default = wave("1h", weeks=5), hw.stream("seasonal"), hw.stream()
    named.update_many(data[:-1]), default.update_many(data[:-1])
    with refused("missing_time"):
        named.update(1000.0)
    value, time = data.value.iloc[-1], data.time.iloc[-1]
    assert reloaded(default.snapshot()).score(value) == named.snapshot().score(value, time=time)
    assert default.update(value) == named.update(value, time=time)


def eventful():
    data = wave("1h", weeks=7)
    data.loc[[5, 400], "value"] = np.nan, np.inf
    data.loc[300:310, "value"] = 0
    data.loc[800:, "value"] *= 2
    data.loc[[10, 600], "time"] = data.time[[9, 590]].to_numpy()
    return data.drop(range(700, 730))


@pytest.mark.parametrize(
    "options", [{}, {"counter": True}, {"holidays": "US", "false_alarm_rate": 0.01}], ids=str
)
@given(cuts=st.lists(st.integers(0, 1100), max_size=3))
def test_any_cut_through_a_file_gives_the_same_readings(options, cuts):
    data = eventful().assign(
        **({"value": lambda d: d.value.replace(np.inf, 0).cumsum()} if "counter" in options else {})
    )
    whole, stream, parts = hw.stream(**options), hw.stream(**options), []
    for start, stop in zip([0, *sorted(cuts)], [*sorted(cuts), len(data)], strict=True):
        parts.append(np.array(stream.update_many(data[start:stop]), dtype=float))
        stream = reloaded(stream.snapshot()).stream()
    np.testing.assert_array_equal(np.hstack(parts), np.array(whole.update_many(data), dtype=float))
    assert stream.snapshot() == whole.snapshot()


def test_single_uncompiled_updates_with_times_equal_a_compiled_batch():
    data, stream = eventful(), hw.stream()
    with running("uncompiled"):
        singly = [tuple(stream.update(row)) for row in data.to_dict("records")]
    with running("compiled"):
        batch = hw.stream().update_many(data)
    np.testing.assert_array_equal(np.array(singly, dtype=float).T, np.array(batch, dtype=float))


@pytest.mark.parametrize(("step", "most_bytes"), [("1h", 20_000), ("1min", 60_000)])
@pytest.mark.parametrize("jitter", [1, 500_000])
def test_a_checkpoint_stays_small(step, most_bytes, jitter):
    stream, data = hw.stream(), wave(step)
    data["time"] += pd.to_timedelta(np.random.default_rng(0).integers(0, jitter, len(data)), "us")
    # The opening is at its longest just before a fit: after 527 hours, or 3,152 minutes.
    for start, stop in pairwise([0, 527, 2521, 3152, 10_000, len(data)]):
        stream.update_many(data[start:stop])
        assert len(export_to_bytes(stream.snapshot())) < most_bytes


@given(
    times=st.lists(st.integers(-(2**61), 2**61), max_size=6).map(sorted),
    value=st.floats(allow_nan=False, allow_infinity=False),
)
def test_an_opening_gives_back_its_rows_exactly(times, value):
    values = [value / (1 + at) for at in range(len(times))]
    assert [part.tolist() for part in Opening.of(times, values, 28).rows()] == [times, values]


def test_a_first_week_seldom_alarms():
    times = hours(WEEK)
    noises = np.random.default_rng(1).normal(0, 20, (30, WEEK))
    alarms = [hw.stream().update_many(metric(times, daily_wave(times) + n)).is_anomaly.sum() for n in noises]
    assert sum(alarms) <= 1


@pytest.mark.parametrize(
    ("step", "start", "length"), [("6h", 60, 20), ("1D", 112, 20), ("7D", 69, 12), ("7D", 156, 12)]
)
def test_a_return_stays_normal_through_the_next_fit(step, start, length):
    times = pd.date_range("2020-01-06", periods=start + length + 60, freq=step)
    values = np.random.default_rng(0).normal(1000, 20, len(times))
    values[start : start + length] += 500
    readings = hw.stream().update_many(metric(times, values))
    assert readings.regime_change.sum() == 1
    assert not readings.is_anomaly[start + length :].any()


def totals(weeks=5):
    data = wave("1h", weeks)
    return data.assign(value=data.value.round().cumsum())


@pytest.mark.parametrize("lost", [[1], range(10, 20), [700], range(700, 730)], ids=str)
def test_growth_across_a_gap_is_unknown(lost):
    data, stream = totals().drop(lost), hw.stream(counter=True)
    stream.update_many(data[:40])
    assert stream.snapshot().channels[0].opening.rows()[1].max() < 1750
    told = hw.stream(counter=True).update_explained(data)
    assert not told.readings.is_anomaly[lost[0] : lost[0] + 48].any()
    if lost[0] > 600:
        frozen = hw.learn(data[:600], "seasonal", counter=True)
        assert np.isnan(told.verdicts.value[lost[0], 0])
        assert frozen.explain_many(data, [lost[0]]) == [[]]


def test_a_total_dated_far_ahead_does_not_blind_the_stream():
    data, singly = totals(), hw.stream(counter=True)
    data.loc[600, "time"] = pd.Timestamp("2099-01-01")
    data.loc[610:, "value"] += 9000
    assert np.flatnonzero(hw.stream(counter=True).update_many(data).is_anomaly).tolist() == [610]
    singly.update_many(data[:601])
    singly = reloaded(singly.snapshot()).stream()
    assert [singly.update(row).is_anomaly for row in data[601:611].to_dict("records")] == [False] * 9 + [True]


def test_a_frozen_counter_refuses_a_lone_row():
    data = totals()
    model, row = hw.learn(data[:600], "seasonal", counter=True), data.iloc[600]
    for ask in (model.score, model.predict, model.explain):
        with refused("too_few_values", "lone row", "stream"):
            ask(row)
    with pytest.warns(hw.HornwatchWarning, match="not judged"):
        model.score_many(data[700:701])
    assert model.stream().explain(row)[0].value == data.value[600] - data.value[599]


def test_counters_are_named_and_checked():
    data = totals().rename(columns={"value": "sent"}).assign(load=wave("1h", 5).value)
    assert hw.stream(counter=["sent"]).update_explained(data).verdicts.value[-1].max() < 2000
    with refused("invalid_option", "'snet'", "'sent'"):
        hw.stream(counter=["snet"]).update_many(data)
    with refused("invalid_option", 'such as ["sent"]'):
        hw.stream(counter="sent")
    with pytest.warns(hw.HornwatchWarning, match="'load' falls too often"):
        hw.learn(data, "seasonal", counter=True)


def test_a_file_of_one_total_is_refused(tmp_path):
    totals()[700:701].to_csv(tmp_path / "one.csv", index=False)
    model, sheet = (
        hw.learn(totals()[:600], "seasonal", counter=True),
        read_sheet(str(tmp_path / "one.csv"), Form()),
    )
    with refused("too_few_values", "lone row"):
        list(score_sheets(model, [sheet], 0.5, explain=False))


def test_one_huge_glitch_does_not_blind_the_stream():
    values = np.random.default_rng(0).normal(100, 2, 5030)
    values[1500], values[5000:5020] = 100_000, 0
    assert hw.stream().update_many(values).is_anomaly[5000:5020].all()
