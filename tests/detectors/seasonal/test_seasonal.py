"""`seasonal` as a frozen model: the cycles that it finds, its bands, and its options."""

import calendar
import datetime
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hornwatch as hw
from anomaly_protocols.data.times import cycles
from anomaly_protocols.data.times.units import DAY
from detectors.numerics.scales import Scale, from_scale, to_scale
from hornwatch.evaluation.metrics import incident_counts
from serialization.files import export_to_bytes
from tests.support import daily_wave, hours, metric, refused, reloaded

pytestmark = pytest.mark.filterwarnings("ignore:the model is old")
WEEK = 168


def random(seed=0):
    return np.random.default_rng(seed)


def band(model, time):
    row = model.bands([pd.Timestamp(time)]).row(0, named=True)
    return row["expected"], row["lower"], row["upper"]


def found_cycles(model):
    return dict(model.summary())["cycles of value"].partition(";")[0]


@given(st.dates())
def test_calendar_arithmetic_agrees_with_the_standard_library(date):
    days = (date - datetime.date(1970, 1, 1)).days
    assert cycles.civil_date(days) == (date.year, date.month - 1, date.day - 1)
    assert cycles.weekday(days * DAY) == date.weekday()
    assert cycles.slot_of_year(days * DAY, 366) == date.replace(year=2024).timetuple().tm_yday - 1
    is_last = date.day == calendar.monthrange(date.year, date.month)[1]
    assert cycles.slot_of_month(days * DAY) == (31 if is_last else date.day - 1)


@given(value=st.floats(0, 1e9), power=st.sampled_from([0.0, 0.5, 1.0]))
def test_the_kernels_scale_equals_the_fits(value, power):
    scale = Scale(power, 0.5, 3.0, 7.0)
    scaled = to_scale(scale._asdict(), value)
    assert scaled == pytest.approx(scale.apply(np.array([value]))[0])
    assert from_scale(scale._asdict(), scaled) == pytest.approx(value, rel=1e-12, abs=1e-9)
    assert scale.undo(np.array([scaled]))[0] == pytest.approx(value, rel=1e-12, abs=1e-9)


def office(t):
    return np.where((t.hour >= 8) & (t.hour < 18) & (t.day_of_week < 5), 1000.0, 100.0)


def seasons(t):
    return 1000 + 400 * np.sin(2 * np.pi * t.day_of_year.to_numpy() / 365.25)


def billing(t):
    return np.where(t.day == 1, 3000.0, 1000.0)


def month_end(t):
    return np.where(t.is_month_end, 3000.0, 1000.0)


def weekends(t):
    return np.where(t.day_of_week > 4, 400.0, 1000.0)


def nightly_job(t):
    return np.where((t.hour == 6) & (t.minute == 7), 3000.0, 1000.0)


def christmas(t):
    return np.where((t.month == 12) & (t.day == 25), 200.0, 1000.0)


@pytest.mark.parametrize(
    ("step", "history", "future", "truth", "words"),
    [
        ("10s", 3 * 8640, 8640, daily_wave, "time of day"),
        ("min", 14 * 1440, 1440, nightly_job, "time of day"),
        ("11min", 14 * 131, 1000, daily_wave, "time of day"),
        ("15min", 14 * 96, 7 * 96, office, "time of day, day of week"),
        ("h", 2 * WEEK, WEEK, office, "time of day, day of week"),
        ("h", 8 * WEEK, WEEK, daily_wave, "time of day"),
        ("h", 8 * WEEK, WEEK, lambda t: np.full(len(t), 1000.0), "none"),
        ("D", 14, 14, weekends, "day of week"),
        ("B", 60, 20, lambda t: np.where(t.day_of_week == 0, 1500.0, 1000.0), "day of week"),
        ("D", 200, 62, billing, "day of month"),
        ("D", 365, 62, month_end, "day of month"),
        ("D", 3 * 365, 365, seasons, "time of year"),
        ("D", 3 * 365, 365, christmas, "time of year"),
        ("W", 4 * 52, 52, seasons, "time of year"),
        ("MS", 48, 12, seasons, "time of year"),
        ("QE", 24, 4, seasons, "time of year"),
    ],
)
def test_it_finds_what_the_history_supports(step, history, future, truth, words):
    times = pd.date_range("2020-01-06", periods=history + future, freq=step)
    data = metric(times, truth(times) + random().normal(0, 15, len(times)))
    model = reloaded(hw.learn(data[:history], "seasonal"))
    assert found_cycles(model) == words
    assert (model.score_many(data[history:]) >= 0.5).sum() <= future // 1000
    assert np.abs(model.bands(times[history:])["expected"] - truth(times[history:])).max() < 80
    for change in (-500, 500):
        assert (model.score_many(data[history:].assign(value=data.value + change)) >= 0.5).all()


def test_uneven_unsorted_times_with_a_gap():
    seconds = random().integers(0, 28 * 86400, 3000)
    times = pd.Timestamp("2026-01-05") + pd.to_timedelta(seconds[(seconds < 1e6) | (seconds > 1.4e6)], "s")
    model = hw.learn(metric(times, daily_wave(times) + random(1).normal(0, 20, len(times))), "seasonal")
    later = hours(48, "2026-02-02")
    assert np.abs(model.bands(later)["expected"] - daily_wave(later)).max() < 50


def test_without_times_it_counts_rows():
    values = np.tile([10.0, 20, 80, 90, 40, 15, 5], 40) + random().normal(0, 1, 280)
    model = hw.learn(values[:255], "seasonal")
    assert (model.score_many(values[255:]) < 0.5).all()
    assert model.score(values[254] - 60) >= 0.5 > model.score(values[255])


@pytest.mark.parametrize("given_zone", [False, True])
def test_it_follows_the_local_clock_through_daylight_saving(given_zone):
    times = hours(7 * WEEK, "2026-02-23", "Europe/Berlin")
    data = metric(
        times.tz_convert("UTC") if given_zone else times, office(times) + random().normal(0, 20, 1176)
    )
    model = hw.learn(data[: 4 * WEEK], "seasonal", **({"time_zone": "Europe/Berlin"} if given_zone else {}))
    assert (model.score_many(data[4 * WEEK :]) < 0.5).all()


def test_growth_is_extended_cautiously_and_the_past_keeps_its_level():
    times = pd.date_range("2025-01-01", periods=200)
    model = hw.learn(metric(times, 1000 + 5 * np.arange(200) + random().normal(0, 10, 200)), "seasonal")
    assert band(model, "2025-02-20")[0] == pytest.approx(1250, abs=20)
    assert band(model, "2025-07-29")[0] == pytest.approx(2045, abs=20)
    assert 2500 < band(model, "2035-01-01")[0] < 3300


def test_a_jump_is_no_growth():
    values = np.where(np.arange(8 * WEEK) < 4 * WEEK, 100, 150) + random().normal(0, 2, 8 * WEEK)
    expected, lower, upper = band(hw.learn(metric(hours(8 * WEEK), values), "seasonal"), "2026-04-01")
    assert expected == pytest.approx(150, abs=1)
    assert upper - lower < 35


def test_an_old_model_says_so():
    model = hw.learn(metric(hours(4 * WEEK), random().normal(size=4 * WEEK)), "seasonal")
    with pytest.warns(hw.HornwatchWarning, match="the model is old: its history ended on 2026-02-01"):
        model.score({"time": "2026-09-01", "value": 0})


NOISES = {
    "gaussian": lambda rng, t: daily_wave(t) + rng.normal(0, 30, len(t)),
    "growing with the level": lambda rng, t: daily_wave(t) * rng.normal(1, 0.08, len(t)),
    "small counts": lambda rng, t: rng.poisson(daily_wave(t) / 250),
    "rare counts": lambda rng, t: rng.poisson(0.05, len(t)),
    "bursty latency": lambda rng, t: rng.lognormal(4, 0.8, len(t)),
    "constant": lambda rng, t: np.full(len(t), 7.0),
    "coarse gauge": lambda rng, t: np.round(20 + rng.normal(0, 0.25, len(t))),
    "closed at night": lambda rng, t: (office(t) > 100) * rng.normal(500, 20, len(t)),
}


@pytest.mark.parametrize("kind", NOISES)
def test_each_kind_of_noise_gets_a_sensible_band(kind):
    times = hours(20 * WEEK)
    data = metric(times, NOISES[kind](random(), times))
    model, later = hw.learn(data[: 8 * WEEK], "seasonal"), data[8 * WEEK :]
    for alarms in (model.score_many(later) >= 0.5, model.stream().update_many(later).is_anomaly):
        assert incident_counts(np.zeros(len(later)), alarms)[2] <= 1
    bands = model.bands(later.time)
    assert bands["lower"].min() >= 0
    assert bands["upper"].max() <= 4 * data.value.max()


@pytest.mark.parametrize("step", ["h", "5min"])
@pytest.mark.parametrize("fault", ["outages", "one long", "at the end", "scattered", "glitch", "sentinel"])
def test_incidents_in_the_history_do_not_widen_the_band(step, fault):
    times = pd.date_range("2026-01-05", "2026-03-02", freq=step, inclusive="left")
    clean, count = daily_wave(times) + random().normal(0, 30, len(times)), len(times) // 20
    rows, value = {
        "outages": (np.add.outer(np.arange(11) * len(times) // 11 + 9, np.arange(count // 11)), 0),
        "one long": (np.arange(count) + len(times) // 2, 4000),
        "at the end": (np.arange(-count, 0), 0),
        # One every other day. Many more would be the series' habit.
        "scattered": (random(1).choice(len(times), 28, replace=False), 5000),
        "glitch": (len(times) // 2, 1e300),
        "sentinel": (len(times) // 2, -99_999),
    }[fault]
    spoiled = clean.copy()
    spoiled[rows] = value
    good, bad = (
        hw.learn(metric(times, v), "seasonal").bands(hours(WEEK, "2026-03-02")) for v in (clean, spoiled)
    )
    assert (bad["upper"] - bad["lower"]).mean() < 1.25 * (good["upper"] - good["lower"]).mean()
    assert (bad["expected"] - good["expected"]).abs().max() < 45


@pytest.mark.parametrize(("usual", "fault"), [(1, 0), (100, 0), (0, 500)])
def test_a_constant_with_incidents_stays_a_constant(usual, fault):
    values = np.full(4 * WEEK, float(usual))
    values[[50, 51, 52, 300, 400, 401]] = fault
    model = hw.learn(metric(hours(4 * WEEK), values), "seasonal")
    assert model.score(usual, time="2026-02-03") == 0
    assert model.score(fault, time="2026-02-03") >= 0.5


@pytest.fixture(scope="module")
def wave():
    times = hours(16 * WEEK)
    return metric(times, daily_wave(times) + random().normal(0, 30, len(times)))


def test_a_value_alarms_exactly_when_it_is_outside_the_band(wave):
    model, times = hw.learn(wave[: 8 * WEEK], "seasonal"), wave.time[8 * WEEK : 9 * WEEK]
    bands = model.bands(times)
    for edge, outward in (("lower", -1e-6), ("upper", 1e-6)):
        assert (model.score_many(bands[edge].to_numpy(), times=times) < 0.5).all()
        assert (model.score_many(bands[edge].to_numpy() + outward, times=times) >= 0.5).all()
    rows = wave[8 * WEEK : 9 * WEEK].sample(frac=1, random_state=0)
    assert model.score_many(rows).tolist() == [model.score(row) for row in rows.to_dict("records")]


def test_options_that_widen_the_band(wave):
    def limits(**options):
        return band(hw.learn(wave, "seasonal", **options), "2026-04-28 14:00")

    expected, lower, upper = limits()
    assert limits(side="lower") == (expected, lower, np.inf)
    assert limits(side="upper") == (expected, -np.inf, upper)
    assert limits(min_change=500) == (expected, expected - 500, expected + 500)
    assert limits(min_relative_change=0.5) == (expected, expected / 2, expected * 1.5)
    assert limits(min_change=5000)[1] == 0


@pytest.mark.parametrize("side", ["both", "lower"])
@pytest.mark.parametrize("likeness", [0, 0.8])
def test_a_false_alarm_rate_is_kept(side, likeness):
    times = hours(40 * WEEK)
    noise = np.convolve(random().normal(0, 30, len(times)), likeness ** np.arange(30))[: len(times)]
    data = metric(times, daily_wave(times) + noise)
    model, later = (
        hw.learn(data[: 12 * WEEK], "seasonal", false_alarm_rate=0.02, side=side),
        data[12 * WEEK :],
    )
    assert 0.02 / 3 < np.mean(model.score_many(later) >= 0.5) < 0.035
    assert 0.02 / 3 < np.mean(model.stream().update_many(later).is_anomaly) < 0.035


GERMAN = ["2025-04-18", "2025-04-21", "2025-05-01", "2025-05-29", "2025-06-09", "2025-10-03"]


@pytest.mark.parametrize("holidays", ["DE", GERMAN, [datetime.date.fromisoformat(day) for day in GERMAN]])
@pytest.mark.parametrize("first", ["2025-04-01", "2025-07-01"], ids=["seen", "unseen"])
def test_a_holiday_is_no_alarm_and_scoring_needs_no_extra(holidays, first, monkeypatch):
    times = pd.date_range(first, "2025-09-30")
    values = np.where(times.isin(pd.to_datetime(GERMAN)), 200, weekends(times)) + random().normal(
        0, 15, len(times)
    )
    model = hw.learn(metric(times, values), "seasonal", holidays=holidays)
    assert b"2025-10-03" in export_to_bytes(model)
    monkeypatch.setitem(sys.modules, "holidays", None)
    model = reloaded(model)
    assert model.score(200, time="2025-10-03") < 0.5 <= model.score(200, time="2025-10-02")
    assert model.score(5000, time="2025-10-03") >= 0.5
    assert (model.score(1000, time="2025-10-03") >= 0.5) == (first == "2025-04-01")


def test_bad_input_names_its_cause(wave):
    with refused("too_few_values", "too short", "'value' has 9"):
        hw.learn(wave[:9], "seasonal")
    with refused("invalid_option", "holidays", "'XX'"):
        hw.learn(wave, "seasonal", holidays="XX")
    with refused("invalid_option", "holidays", "2026-13-01"):
        hw.declare("seasonal", holidays=["2026-13-01"])
    with refused("missing_time", "holidays"):
        hw.learn(wave.value.to_numpy(), "seasonal", holidays="DE")


@given(
    wild=st.lists(st.floats(-1e150, 1e150) | st.just(np.nan), min_size=14, max_size=60),
    wildest=st.floats(allow_infinity=False),
    step=st.sampled_from(["h", "D"]),
)
def test_any_finite_history_gives_a_model_that_loads(wild, wildest, step):
    """Many values beyond 1e150 are refused, but one is only an outlier."""
    data = metric(
        pd.date_range("2026-01-05", periods=len(wild) + 15, freq=step), [*wild, wildest, *range(14)]
    )
    scores = reloaded(hw.learn(data, "seasonal")).score_many(data)
    np.testing.assert_array_equal((scores >= 0) & (scores < 1), data.value.notna())


def test_real_rides(public_data):
    rides = pd.read_csv(public_data / "everyday/rides-2012.csv")
    model = hw.learn(rides[rides.time.between("2012-07", "2012-09")], "seasonal")
    assert model.predict(rides[rides.time == "2012-09-11 08:00:00"].iloc[0]) == "normal"
    assert model.predict({"time": "2012-09-09 03:00", "rides": 600}) == "anomaly"
    assert str(model.explain({"time": "2012-09-11 08:00", "rides": 5})[0]).startswith(
        "rides is 5 on Tuesday 08:00, expected "
    )
