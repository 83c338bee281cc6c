"""`seasonal` through the band protocol: rows and their times, frames, streams, fleets and evaluation."""

import warnings
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot

import hornwatch as hw
from anomaly_protocols.contributions import in_words
from serialization.files import export_to_bytes
from tests.support import STREAM_DETECTORS, gaussian, refused, reloaded, traffic

ALL = traffic(zone="Europe/Berlin")
PAST, NEXT = ALL[: 24 * 28], ALL[24 * 28 :].reset_index(drop=True)
# An outage at about noon, and a night as busy as the day.
OUTAGE, SURGE = 35, 74
NEXT.loc[OUTAGE, "rides"], NEXT.loc[SURGE, "calls"] = 5, 290


def by_host(frame):
    both = pd.concat([frame.assign(host="a"), frame.assign(host="b", rides=frame["rides"] * 2)])
    return both.sort_values("at", kind="stable").reset_index(drop=True)


def as_rows(readings):
    return np.array(
        [tuple(row) for row in readings] if isinstance(readings, list) else np.transpose(readings)
    )


@pytest.fixture(scope="module")
def model():
    return reloaded(hw.learn(PAST, "seasonal"))


@pytest.fixture(scope="module")
def fleet():
    return reloaded(hw.learn(by_host(PAST), "seasonal", by="host"))


def test_a_row_alarms_exactly_when_it_is_outside_a_band(model):
    bands, values = model.bands(NEXT), NEXT[["rides", "calls"]].to_numpy().ravel()
    outside = ((values < bands["lower"]) | (values > bands["upper"])).to_numpy().reshape(-1, 2).any(axis=1)
    scores = model.score_many(NEXT)
    assert np.flatnonzero(scores >= 0.5).tolist() == np.flatnonzero(outside).tolist() == [OUTAGE, SURGE]
    assert scores.tolist() == [model.score(row) for row in NEXT.to_dict("records")]
    assert scores[::-1].tolist() == model.score_many(NEXT[::-1]).tolist()
    assert model.score_all(NEXT)[0].id == OUTAGE


def test_every_way_to_give_a_time(model):
    time, values = NEXT["at"][OUTAGE], NEXT.loc[OUTAGE, ["rides", "calls"]].to_dict()
    scores = [
        model.score(values | {"at": time.tz_convert("Asia/Tokyo")}),
        model.score(values | {"at": str(time.tz_localize(None)), "time": "2020-01-01"}),
        model.score(values | {"time": time.timestamp()}),
        model.score(values | {"stamp": time.isoformat(), "note": "x"}),
        model.score(list(values.values()), time=time),
        model.score(NEXT.set_index("at").iloc[OUTAGE]),
        model.score_many(NEXT.set_index("at"))[OUTAGE],
        model.score_many(NEXT.rename(columns={"at": "stamp"}).astype({"stamp": str}))[OUTAGE],
        model.score_many(NEXT[["rides", "calls"]].to_numpy(), times=NEXT["at"])[OUTAGE],
    ]
    assert set(scores) == {model.score_many(NEXT)[OUTAGE]}
    assert model.predict(values, time=time) == "anomaly"


def test_bad_times_are_refused(model):
    row = {"rides": 1, "calls": 1}
    for timeless in (row, [1, 1], row | {"at": None}, row | {"from": "2026-04-01", "to": "2026-04-02"}):
        with refused("missing_time", "'at'"):
            model.score(timeless)
    with refused("missing_time", "row 1", "'at'"):
        model.score_many([row | {"at": "2026-04-01"}, row])
    with refused("unparsable_time", "'soon'"):
        model.score(row | {"at": "soon"})
    with refused("invalid_dataset", "one time for each"):
        model.score_many(NEXT, times=NEXT["at"][:3])
    with refused("invalid_option", "time_zone", "Europe/Berlin"):
        hw.learn(PAST, "seasonal", time_zone="Berlin")


def test_missing_values_are_skipped_and_infinite_ones_alarm(model):
    rows = NEXT[:3].assign(rides=[np.nan, np.nan, np.inf], calls=[NEXT["calls"][0], np.nan, np.nan])
    assert model.predict_many(rows).tolist() == ["normal", "unknown", "anomaly"]
    assert [len(parts) for parts in model.explain_many(rows)] == [1, 0, 1]
    with refused("non_empty_known_values"):
        model.score(rows.iloc[1])


def test_an_alarm_is_explained_by_its_band(model):
    worst, other = model.explain(NEXT.iloc[OUTAGE])
    band = model.bands(NEXT["at"][OUTAGE]).row(0, named=True)
    assert worst[:3] == ("rides", 5, band["expected"])
    assert (worst.lower, worst.upper, worst.share + other.share) == (
        band["lower"],
        band["upper"],
        pytest.approx(1),
    )
    told = f"12:00, expected {worst.expected:.0f} ({worst.lower:.0f} to {worst.upper:.0f})"
    assert str(worst) == in_words([worst, other]) == str(model.explain_many(NEXT, [OUTAGE])[0][0])
    assert (str(worst)[:11], str(worst)[-len(told) :]) == ("rides is 5 ", told)


def test_bands_come_in_the_library_and_zone_that_were_given(model):
    times = NEXT["at"][:2].dt.tz_convert("America/New_York")
    kinds = [
        (times, pd.DataFrame),
        (pd.DatetimeIndex(times), pd.DataFrame),
        (pl.from_pandas(times.to_frame()), pl.DataFrame),
        (pa.table({"at": times}), pa.Table),
        (times.tolist(), pl.DataFrame),
    ]
    for given, kind in kinds:
        bands = model.bands(given)
        assert isinstance(bands, kind)
        frame = pl.DataFrame(bands)
        assert frame.columns == ["time", "attribute", "expected", "lower", "upper"]
        assert frame["time"].dtype.time_zone == "America/New_York"
        assert frame["time"].to_list() == times.repeat(2).tolist()
        assert frame["expected"].to_list() == model.bands(NEXT[:2])["expected"].tolist()


def test_without_times_it_counts_rows():
    counting = hw.learn(PAST[: 24 * 21][["rides"]], "seasonal")
    following = ALL[24 * 21 : 24 * 23]
    assert counting.clock is None
    assert (
        counting.score_many(following).tolist() == counting.score_many(following["rides"].to_numpy()).tolist()
    )
    assert counting.bands(48)["time"].to_list() == list(range(48))
    np.testing.assert_allclose(counting.bands(48)["expected"], following["rides"], atol=40)


def test_the_picture_has_a_panel_for_each_attribute(model):
    figure = model.plot(NEXT[::-1])
    alarms = {axes.get_ylabel(): axes.lines[-1].get_ydata().tolist() for axes in figure.axes}
    assert alarms == {"rides": [5], "calls": [290]}
    assert [line.get_label() for line in model.plot(NEXT["at"]).axes[0].lines] == ["expected"]
    with refused("invalid_option", "2 axes"):
        model.plot(NEXT, ax=figure.axes[0])
    pyplot.close("all")


def test_every_way_to_feed_a_stream(model):
    whole, singly, apart, arrays = (model.stream() for _ in range(4))
    readings, values = as_rows(whole.update_many(NEXT)), NEXT[["rides", "calls"]].to_numpy()
    np.testing.assert_array_equal(as_rows([singly.update(row) for row in NEXT.to_dict("records")]), readings)
    rows = [apart.update(row, time=time) for row, time in zip(values, NEXT["at"], strict=True)]
    np.testing.assert_array_equal(as_rows(rows), readings)
    judged = arrays.update_explained(values, times=NEXT["at"])
    np.testing.assert_array_equal(as_rows(judged.readings), readings)
    assert whole.snapshot() == singly.snapshot() == apart.snapshot() == arrays.snapshot()
    assert judged.readings.expected[SURGE] == judged.verdicts.expected[SURGE, 1]
    assert judged.verdicts.finding[OUTAGE].tolist() == [hw.Finding.OUTSIDE, hw.Finding.NONE]
    assert judged.reasons[SURGE].startswith("calls is 290 ")


@pytest.mark.parametrize("keys", [{}, {"by": "host"}])
@pytest.mark.parametrize("history", [0, 5])
def test_a_refused_batch_changes_nothing(keys, history):
    stream, rows = hw.stream("seasonal", **keys), by_host(NEXT).to_dict("records")
    stream.update_many(rows[:history])
    before = export_to_bytes(stream.snapshot())
    for kind, fault in [("missing_time", {"at": None}), ("type_number", {"rides": "many"})]:
        with refused(kind):
            stream.update_many([rows[6], rows[7] | fault | {"host": "new"}])
        if history:
            with refused(kind):
                stream.update(rows[7] | fault | {"host": "new"})
    assert export_to_bytes(stream.snapshot()) == before


def test_a_cold_stream_takes_its_clock_and_attributes_from_the_first_data():
    def after(first, time=None, **options):
        stream = hw.stream("seasonal", **options)
        stream.update(first, time)
        state = reloaded(stream.snapshot())
        return state.diagnostics.attribute_names, state.clock

    assert after(NEXT.iloc[0]) == (("rides", "calls"), hw.Clock(column="at", zone="Europe/Berlin"))
    assert after({"ts": 1_780_000_000, "load": 1, "host": "a"}) == (
        ("load",),
        hw.Clock(column="ts", zone="UTC"),
    )
    assert after(1, "2026-04-01", time_zone="Asia/Tokyo") == (
        ("value",),
        hw.Clock(column=None, zone="Asia/Tokyo"),
    )
    assert after({"time": 3, "value": 1, "other": 2}) == after(1) == (("value",), None)


@pytest.mark.parametrize("name", sorted(set(STREAM_DETECTORS) - {"seasonal"}))
def test_other_streams_ignore_times(name):
    assert hw.stream(name).update(1.0, time="2026-04-01").score == 0
    assert hw.stream(name, by="k").update_many({"k": [1], "value": [1]}, times=["2026-04-01"]).score == [0]


def test_a_fleet_is_its_members(fleet):
    rows = by_host(NEXT)
    scores, bands, explanations = fleet.score_many(rows), fleet.bands(rows), fleet.explain_many(rows)
    readings = as_rows(fleet.stream().update_many(rows))
    for host, own in rows.groupby("host"):
        alone = hw.learn(by_host(PAST).query("host == @host").drop(columns="host"), "seasonal")
        assert scores[own.index].tolist() == alone.score_many(own).tolist()
        assert [explanations[row] for row in own.index] == alone.explain_many(own)
        assert bands[bands["host"] == host]["upper"].tolist() == alone.bands(own)["upper"].tolist()
        np.testing.assert_array_equal(readings[own.index], as_rows(alone.stream().update_many(own)))
    assert fleet.score(rows.drop(columns="at").iloc[3], time=rows["at"][3]) == scores[3]
    assert fleet.bands(NEXT["at"][:1])["host"].tolist() == ["a", "a", "b", "b"]


def test_an_unseen_key_is_unknown_when_frozen_and_starts_anew_in_a_stream(fleet):
    rows, stream = NEXT.assign(host="new"), fleet.stream()
    assert set(fleet.predict_many(rows)) == {"unknown"}
    with refused("unknown_key", "'new'"):
        fleet.score(rows.iloc[0])
    cold = hw.stream("seasonal").update_many(NEXT)
    np.testing.assert_array_equal(as_rows(stream.update_many(rows)), as_rows(cold))
    assert list(reloaded(stream.snapshot())) == ["a", "b", "new"]


def test_cold_streams_by_key_agree_row_by_row_and_in_a_batch():
    rows, singly, whole = (
        by_host(ALL[:120]),
        hw.stream("seasonal", by="host"),
        hw.stream("seasonal", by="host"),
    )
    readings = [singly.update(row) for row in rows.to_dict("records")]
    np.testing.assert_array_equal(as_rows(readings), as_rows(whole.update_many(rows)))
    assert reloaded(singly.snapshot()) == whole.snapshot()
    assert whole.snapshot()["b"].diagnostics.attribute_names == ("rides", "calls")


def test_evaluation_runs_it_as_a_stream(model):
    labelled = pd.concat([PAST, NEXT], ignore_index=True).assign(label=0)
    labelled.loc[[len(PAST) + OUTAGE, len(PAST) + SURGE], "label"] = 1
    truth, options = labelled["label"][len(PAST) :], {"baseline_class_values": [0]}
    expected = hw.evaluate_scores(truth, model.stream().update_many(NEXT).score)
    shuffled = labelled.astype({"at": str}).sample(frac=1, random_state=0)
    data = hw.Dataset.from_frame(shuffled, class_attribute="label")
    assert hw.evaluate(data, "seasonal", train_fraction=0.8, **options)["seasonal"] == expected
    assert hw.evaluate(data, hw.learn(PAST, "seasonal"), train_fraction=0.8)["seasonal"] == expected
    assert (
        expected.incident_f1 == hw.evaluate(data, "seasonal", train_fraction=0)["seasonal"].incident_f1 == 1
    )


def test_tuning():
    labelled = traffic(70).assign(label=lambda rows: (rows.index % 240 == 12) & (rows.index > 400))
    labelled.loc[labelled["label"], "rides"] = 5
    tuned = hw.tune(hw.Dataset.from_frame(labelled, class_attribute="label"), "seasonal", n_trials=2)
    assert (tuned.trials, tuned.untuned.recall) == (2, 1)


def test_detect():
    found = hw.detect(pd.concat([PAST, NEXT], ignore_index=True), "seasonal")
    # Incidents rank by the share of the metric that is at stake: calls gained 123%, and rides lost 99%.
    assert [(each.attributes, each.start, round(each.severity, 1)) for each in found.incidents] == [
        (("calls",), NEXT["at"][SURGE], 1.2),
        (("rides",), NEXT["at"][OUTAGE], 1.0),
    ]


def test_the_default_points_to_seasonal_only_when_it_drops_the_times_of_a_cycle():
    for data, keys in ((PAST.sample(frac=1, random_state=0), {}), (by_host(PAST), {"by": "host"})):
        with pytest.warns(hw.HornwatchWarning, match="'rides' repeats every 24 rows.*'seasonal'"):
            hw.learn(data, **keys)
    with warnings.catch_warnings(action="error"):
        hw.learn(PAST, "auto")
        hw.learn(PAST.drop(columns="at"))
        warnings.filterwarnings("ignore", "the baseline drifts")
        hw.learn(PAST[["at"]].assign(walk=gaussian(len(PAST), 1).cumsum()))


def test_an_old_fleet_warns_once(fleet):
    with pytest.warns(hw.HornwatchWarning) as told:
        fleet.score_many(by_host(NEXT.assign(at=NEXT["at"] + timedelta(days=3640))))
    assert len(told) == 1


def test_the_default_stream():
    assert (
        hw.stream().snapshot().options.name == hw.stream(side="lower").snapshot().options.name == "seasonal"
    )
    assert hw.stream(quiet_steps=3, anomaly_threshold=0.6).snapshot().options.name == "novelty"
