"""Each kind of incident, planted where the right answer is known, and what must not be one."""

import datetime

import numpy as np
import pandas as pd
import pytest

import hornwatch as hw

SEEDS = pytest.mark.parametrize("seed", range(3))


def hours(days, start="2026-01-05", zone=None):
    return pd.date_range(start, periods=24 * days, freq="h", tz=zone)


def days(count, start="2024-01-01"):
    return pd.date_range(start, periods=count, freq="D")


def wave(times):
    return 1000 + 600 * np.sin(2 * np.pi * (np.asarray(times.hour) - 8) / 24)


def traffic(times, seed=0):
    return wave(times) + np.random.default_rng(seed).normal(0, 30, len(times))


def found(times, values, **options):
    return hw.detect(pd.DataFrame({"time": times, "v": values}), **options).incidents


def spans(incidents):
    return sorted((incident.start, incident.end, incident.kind) for incident in incidents)


@SEEDS
def test_one_spike_is_one_row(seed):
    times = hours(28)
    values = traffic(times, seed)
    values[300] += 900
    (spike,) = found(times, values)
    assert (spike.kind, spike.start, spike.end, spike.value) == ("spike", times[300], times[300], values[300])
    assert spike.expected == pytest.approx(wave(times)[300], abs=60)


@SEEDS
def test_recurring_outages_do_not_hide_each_other(seed):
    times, starts = hours(56), range(130, 1300, 148)
    values = traffic(times, seed)
    for start in starts:
        values[start : start + 6] = 0
    assert spans(found(times, values)) == [(times[start], times[start + 5], "dip") for start in starts]


@SEEDS
def test_a_lasting_shift_is_told_where_it_happens(seed):
    times = hours(56)
    values = traffic(times, seed) + 250 * (np.arange(len(times)) >= 700)
    (shift,) = found(times, values)
    assert shift.kind == "shift"
    assert times[697] <= shift.start <= times[700] <= shift.end <= times[724]


@SEEDS
def test_a_stuck_gauge_is_found_inside_its_band(seed):
    times, values = hours(40), np.random.default_rng(seed).normal(50, 2, 960)
    values[600:680] = 50.5
    (stuck,) = found(times, values)
    assert spans([stuck]) == [(times[600], times[679], "stuck")]
    assert "expected" not in stuck.reason


@SEEDS
def test_an_improbable_run_of_zeros_is_stuck(seed):
    times, values = days(365), np.random.default_rng(seed).poisson(4, 365)
    values[195:217] = [*[3, 5, 4, 6, 3], *[0] * 12, *[4, 3, 6, 5, 4]]
    assert spans(found(times, values)) == [(times[200], times[211], "stuck")]


def test_absent_rows_are_a_silence_but_weekends_off_are_not():
    times = hours(42)
    times = times[times.day_of_week < 5]
    assert found(times, traffic(times)) == []
    kept = times.delete(range(270, 282))
    assert spans(found(kept, traffic(kept))) == [(times[270], times[281], "silence")]


def test_a_key_that_stops_is_a_silence():
    times, noise = days(90), np.random.default_rng(0).normal(1000, 30, 270)
    shops = pd.DataFrame({"time": np.tile(times, 3), "shop": np.repeat(["a", "b", "c"], 90), "v": noise})
    (silence,) = hw.detect(shops[:-16], by="shop").incidents
    assert (silence.key, *spans([silence])[0]) == ("c", times[74], times[89], "silence")


def test_an_odd_heartbeat_is_a_shape():
    rng = np.random.default_rng(0)
    beats = [np.sin(np.linspace(0, 2 * np.pi, n, endpoint=False)) for n in rng.integers(46, 55, 120)]
    beats[70] = np.sin(np.linspace(0, 4 * np.pi, 50, endpoint=False)) / 2
    start, values = sum(map(len, beats[:70])), np.concatenate(beats)
    worst = hw.detect(values + rng.normal(0, 0.03, len(values))).incidents[0]
    assert worst.kind == "shape"
    assert start - 50 <= worst.start < start + 50
    assert start < worst.end <= start + 100


def test_sensors_that_stop_agreeing_are_a_relation():
    rng, times = np.random.default_rng(0), hours(84)
    flow = rng.uniform(10, 20, len(times))
    pressure = 3 * flow + rng.normal(0, 0.2, len(times))
    pressure[900:930] = 90 - pressure[900:930]
    detection = hw.detect(pd.DataFrame({"time": times, "flow": flow, "pressure": pressure}))
    (relation,) = detection.incidents
    assert "use the detector regression" in detection.notes[-1]
    assert (relation.kind, set(relation.attributes)) == ("relation", {"flow", "pressure"})
    assert times[895] <= relation.start < relation.end <= times[935]


def test_one_event_is_one_incident_with_the_worst_channel_first():
    times = hours(28)
    table = pd.DataFrame({"time": times, **{name: traffic(times, n) for n, name in enumerate("abc")}})
    table.loc[300:304, "a"] *= 0.7
    table.loc[302:306, "c"] = 0
    (event,) = hw.detect(table).incidents
    assert (event.start, event.end, event.attributes) == (times[300], times[306], ("c", "a"))


def test_a_tiny_change_ranks_below_an_outage():
    times = hours(28)
    table = pd.DataFrame({"time": times, "rows": 2_000_000, "v": traffic(times)})
    # The first is too small to be seen, even in a constant.
    table.loc[[100, 200], "rows"] += [1, 200_000]
    table.loc[490:495, "v"] = 0
    assert [incident.attributes for incident in hw.detect(table).incidents] == [("v",), ("rows",)]


@SEEDS
def test_a_monthly_job_that_is_skipped_is_the_only_incident(seed):
    times, skipped = days(730), pd.Timestamp("2025-03-01")
    values = np.random.default_rng(seed).normal(1000, 30, 730)
    values *= np.where((times.day == 1) & (times != skipped), 3, 1)
    assert spans(found(times, values)) == [(skipped, skipped, "dip")]


def test_a_collapse_is_found_where_the_band_reaches_zero():
    times, values = days(365), np.random.default_rng(0).uniform(2000, 9000, 365)
    values[200] = 20
    assert spans(found(times, values)) == [(times[200], times[200], "dip")]


def test_the_least_change_asked_for_is_the_limit():
    times, values = hours(28), np.random.default_rng(0).normal(1000, 1, 672)
    values[[200, 400]] = 1095, 1105
    assert spans(found(times, values, min_change=100)) == [(times[400], times[400], "spike")]
    assert found(times, values, side="lower") == []


@SEEDS
def test_a_week_of_louder_noise_is_told_once_or_twice(seed):
    times, noise = hours(42), np.random.default_rng(seed).normal(0, 2, 1008)
    noise[600:768] *= 5
    incidents = found(times, 50 + noise)
    assert len(incidents) <= 2
    assert all(times[600] <= each.start <= each.end < times[768] for each in incidents)
    assert sum((each.end - each.start).days for each in incidents) >= 4


@SEEDS
def test_a_day_that_takes_another_shape_is_told_once_at_the_change(seed):
    times = pd.date_range("2026-01-05", periods=96 * 42, freq="15min")
    rows = np.arange(len(times))
    values = 100 + 30 * np.sin(2 * np.pi * rows / np.where(rows < 96 * 28, 24, 32))
    incidents = found(times, values + np.random.default_rng(seed).normal(0, 2, len(rows)))
    assert [each.start.date() for each in incidents] == [times[96 * 28].date()]


@SEEDS
def test_a_job_whose_start_jitters_is_an_incident_only_at_another_hour(seed):
    rng, times = np.random.default_rng(seed), pd.date_range("2026-01-05", periods=288 * 28, freq="5min")
    values, odd = rng.normal(10, 1, len(times)), 288 * 20 + 168
    for start in (odd, *(288 * np.arange(28) + rng.integers(20, 29, 28))):
        values[start : start + 6] += 60
    assert spans(found(times, values)) == [(times[odd], times[odd + 5], "spike")]


def test_the_way_back_from_a_shift_is_no_second_incident():
    times = hours(84)
    values = traffic(times)
    values[600:1400] += 300
    (shift,) = found(times, values)
    assert times[597] <= shift.start <= times[603]


def machine(count=12, rows=4032):
    table = pd.DataFrame(np.random.default_rng(0).normal(100, 1, (rows, count))).add_prefix("s")
    return table.assign(time=pd.date_range("2026-01-05", periods=rows, freq="5min"))


@pytest.mark.parametrize("count", [1, 12])
def test_later_rows_are_held_to_a_named_baseline(count):
    table = machine(count, 17_280)
    table.loc[8640:, "s0"] += np.linspace(0, 30, 8640)
    assert hw.detect(table).incidents == []
    (drift,) = hw.detect(table, baseline_until=8640).incidents
    assert (drift.kind, drift.attributes) == ("shift", ("s0",))
    assert drift.start > table.time[8640]
    assert (drift.value, drift.expected) == pytest.approx((130, 100), abs=4)


def test_growth_that_a_baseline_shows_is_no_drift():
    times = hours(84)
    assert found(times, traffic(times) + np.arange(len(times)), baseline_until=1008) == []


@pytest.mark.parametrize("until", [None, 2000])
def test_a_machine_alarms_when_its_channels_move_together_or_one_moves_far(until):
    table = machine()
    table.loc[2500, "s1"] += 10
    table.loc[3000:3011, ["s2", "s3", "s4", "s5"]] += 4
    table.loc[3500, "s6"] += 60
    assert (
        hw.detect(table[["time", "s1"]]).scores[2500] >= 0.5 > hw.detect(table[["time", "s2"]]).scores.max()
    )
    together, alone = sorted(hw.detect(table, baseline_until=until).incidents, key=lambda each: each.start)
    assert table.time[2992] <= together.start <= together.end <= table.time[3019]
    assert together.attributes[0] in ("s2", "s3", "s4", "s5")
    assert (alone.start, alone.end, alone.attributes) == (table.time[3500], table.time[3500], ("s6",))


def test_a_long_run_of_odd_rows_in_a_log_is_one_incident():
    table = machine(4, 3000)
    table["time"] = table.time[0] + pd.to_timedelta(
        np.random.default_rng(0).exponential(60, 3000).cumsum(), "s"
    )
    table.loc[[500, 501, *range(2940, 3000)], "s0"] += 15
    incidents = sorted(hw.detect(table, anomaly_threshold=0.7).incidents, key=lambda each: each.start)
    assert [each.reason.startswith("60 rows") for each in incidents] == [False, False, True]


def clean_files(rng):
    berlin, years = hours(42, "2026-02-23", "Europe/Berlin"), days(1461)
    weekly = np.where(years.day_of_week > 4, 0.6, 1)
    christmas = np.where((years.month == 12) & (years.day == 25), 0.2, 1)
    office = np.where((berlin.hour >= 8) & (berlin.hour < 18), 1000, 100)
    return {
        "clock change": (berlin, office + rng.normal(0, 20, len(berlin))),
        "four weeks": (years[:28], (rng.normal(1000, 25, 1461) * weekly)[:28]),
        "rare counts": (hours(28), np.minimum(rng.poisson(0.05, 672), 2)),
        "christmas": (years, rng.normal(1000, 30, 1461) * weekly * christmas),
        "bursts": (hours(56), rng.lognormal(3, 0.5, 1344)),
    }


@pytest.mark.parametrize("name", clean_files(np.random.default_rng(0)))
def test_a_clean_series_has_an_incident_in_at_most_one_file_of_five(name):
    assert sum(bool(found(*clean_files(np.random.default_rng(seed))[name])) for seed in range(5)) <= 1


def test_the_saved_model_scores_tomorrow_and_starts_a_stream(tmp_path):
    times = hours(35)
    values = traffic(times)
    values[300:312] = 0
    table = pd.DataFrame({"time": times, "v": values})
    hw.export_to_file(hw.detect(table[:672]).model, tmp_path / "m.json")
    model = hw.load(tmp_path / "m.json")
    assert model.score_many(table[672:]).max() < 0.5
    assert model.predict({"time": times[684], "v": 400}) == "anomaly"
    assert model.stream().update(0, time=times[672]).is_anomaly


def covering(incidents, day):
    day = datetime.datetime.fromisoformat(day)
    return [incident for incident in incidents if incident.start <= day <= incident.end]


def test_everyday_files_give_what_a_person_sees(public_data):
    def of(name, **options):
        return hw.detect(public_data / "everyday" / f"{name}.csv", **options).incidents

    pedestrians, views = of("pedestrians"), of("page-views")
    assert covering(pedestrians, "2020-04-01") == pedestrians[:1]
    assert all(covering(pedestrians, day) for day in ("2021-02-15", "2021-06-01"))
    assert {(incident.kind, incident.value) for incident in views[:2]} == {("stuck", 5), ("stuck", 8)}
    assert covering(views, "2011-12-23")
    assert covering(of("rides-2012")[:1], "2012-10-30")
    assert covering(of("rides-2012", step="day", agg="sum"), "2012-10-29")
    assert [incident.start.year for incident in of("retail-sales")] == [2008]
    assert len(of("air-passengers")) <= 1
