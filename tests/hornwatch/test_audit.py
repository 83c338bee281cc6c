"""`audit`'s verdicts on simulated and real rows, its counts against plain ones, and what a model records for it."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

import hornwatch as hw
from benchmarks.audit import CHANGES, simulated_rows, with_incidents
from detectors.alarms.episodes import episodes
from detectors.auditing.tallies import Blocks, Sample
from detectors.registry import detector_class
from tests.support import DETECTORS, ROOT, TABLE_DETECTORS, gaussian, refused, reloaded, traffic

AUDITED = [name for name in DETECTORS if name in TABLE_DETECTORS or detector_class(name).has_bands]
PLAIN = hw.learn({"v": gaussian(500, 1)[:, 0]}, "z_score", false_alarm_rate=0.01)


def parted(memory, seed=0, count=1000):
    rows = simulated_rows(3000 + count, memory, seed)
    return rows[:3000].astype({"shop": str}), rows[3000:]


@pytest.mark.parametrize("memory", [0, 0.9])
@pytest.mark.parametrize("seed", range(3))
def test_like_rows_hold_and_each_change_is_named_first(memory, seed):
    past, later = parted(memory, seed)
    model = reloaded(hw.learn(past, "mahalanobis"))
    assert [hw.audit(model, rows).verdict for rows in (later, with_incidents(later))] == ["holds"] * 2
    for name, changed in CHANGES.values():
        report = hw.audit(model, changed(later))
        assert (report.verdict, [drift.attribute for drift in report.drift]) == ("drifted", [name])
        assert report.drift[0].reason.startswith(name)


def test_sizes_and_words():
    past, later = parted(0, count=5000)
    model = hw.learn(past, "mahalanobis")
    found = {title: hw.audit(model, changed(later)).drift[0] for title, (_, changed) in CHANGES.items()}
    assert [found[title].size for title in ("shift", "spread", "empty")] == pytest.approx(
        [1, 1, np.pi], abs=0.2
    )
    assert found["unit"].size > 1000
    assert found["category"].reason == "shop has a new category, such as 'new', in 5% of the rows"
    assert hw.audit(model, later.assign(d=50.0)).drift[0].reason == "d has stopped varying"
    assert "shop is 'x' in 100%" in hw.audit(model, later.assign(shop="x")).drift[0].reason


@pytest.mark.parametrize("name", AUDITED)
def test_every_table_and_band_model_and_its_fleet(name):
    data = traffic(42).assign(calls=gaussian(1008, 1, 1)[:, 0])
    data = data if detector_class(name).has_bands else data.assign(rides=gaussian(1008, 1, 2)[:, 0])
    data = pd.concat([data.assign(host="a"), data.assign(host="b")]).sort_values("at", kind="stable")
    past, later = data[:1344], data[1344:]
    fleet = reloaded(hw.learn(past, name, by="host"))
    report = hw.audit(fleet, later.assign(calls=later.calls + 3 * (later.host == "b")))
    assert (report.verdicts, report.drift[0].attribute) == ({"a": "holds", "b": "drifted"}, "calls")
    alone = hw.audit(fleet["a"], own := later[later.host == "a"])
    assert (alone.verdict, alone.alarm_rate) == ("holds", np.mean(fleet["a"].score_many(own) >= 0.5))
    assert list(report.to_frame().iloc[0, :2]) == ["b", "calls"]
    assert "alarms at" in str(fleet["a"]) or name == "isolation_forest"


@pytest.mark.parametrize(
    "column",
    [
        lambda random, n: random.random(n) < 0.06,
        lambda random, n: (random.random(n) < 0.3) * random.exponential(5, n),
        lambda random, n: random.choice([0, 10], n) + random.normal(size=n),
        lambda random, n: random.standard_t(2, n),
        lambda random, n: np.where(random.random(n) < 0.4, np.nan, 1e9 + random.normal(size=n)),
        lambda _, n: np.full(n, 0.1),
    ],
)
def test_awkward_columns_hold_until_their_unit_changes(column):
    random = np.random.default_rng(0)
    for _ in range(10):
        past, later = ({"v": column(random, 1000) * 1.0, "w": random.normal(size=1000)} for _ in range(2))
        model = hw.learn(past, "z_score", false_alarm_rate=0.01, skip_error_codes=False)
        assert hw.audit(model, later).drift == []
    assert hw.audit(model, later | {"v": 1000 * later["v"] + 32}).drift[0].attribute == "v"


def test_a_broken_relation_drifts_by_its_rate_alone():
    one, two, noise = gaussian(2000, 3).T
    model = hw.learn({"a": one[:1000], "b": one[:1000] + 0.1 * noise[:1000]}, "mahalanobis")
    report = hw.audit(model, {"a": one[1000:], "b": two[1000:]})
    assert (report.verdict, report.drift, report.alarm_rate > 0.5) == ("drifted", [], True)


def test_what_it_cannot_tell_is_said():
    past, later = parted(0.99)
    assert "cannot show a shift of one deviation" in str(hw.audit(hw.learn(past[["a"]], "z_score"), later))
    few = hw.audit(PLAIN, {"v": [9] * 99})
    assert (few.verdict, "takes 100" in str(few)) == ("too_few_rows", True)
    fleet = hw.Fleet({"a": PLAIN, "b": PLAIN}, "host", unseen_keys="error")
    report = hw.audit(fleet, {"host": ["a", "z"] * 200, "v": gaussian(400, 1)[:, 0]})
    assert (report.verdicts, report.drift[0].attribute) == ({"a": "holds", "b": "too_few_rows"}, "host")
    assert hw.audit(PLAIN, {"v": [None] * 200}).verdict == "drifted"


def test_maintenance_and_labelled_anomalies_are_no_drift():
    data = traffic(42)[["at", "rides"]]
    window = data["at"].between("2026-04-01", "2026-04-07", inclusive="left")
    later = data.assign(rides=data.rides.mask(window, 0), label=window.astype(int))[672:]
    assert (
        hw.audit(hw.learn(data[:672], "seasonal", exclude="2026-04-01..2026-04-07"), later).verdict == "holds"
    )
    model = hw.learn(data[:672], "seasonal")
    report = hw.audit(model, later, label="label")
    assert (hw.audit(model, later).verdict, report.verdict, report.metrics.recall) == ("drifted", "holds", 1)


@given(st.lists(st.integers(1, 700), min_size=1, max_size=6), st.integers(0, 9))
def test_counts_are_the_plain_ones_however_the_rows_are_cut(sizes, seed):
    values = 1.5 * gaussian(sum(sizes), 1, seed)[:, 0]
    values[5::50] = np.nan
    other, frame = hw.learn({"v": [0, 2]}, "z_score"), pd.DataFrame({"v": values})
    whole = hw.audit(PLAIN, frame, against=other)
    ours, theirs = (model.score_many(frame) >= 0.5 for model in (PLAIN, other))
    spans = list(map(slice, *episodes(ours | theirs, 7)))
    incidents = (sum(not alarms[span].any() for span in spans) for alarms in (ours, theirs))
    assert whole.against[1:] == ((theirs & ~ours).sum(), (ours & ~theirs).sum(), *incidents)
    assert (whole.alarm_rate, whole.incidents) == (
        ours.sum() / np.isfinite(values).sum(),
        len(episodes(ours, 7)[0]),
    )
    edges = np.cumsum([0, *sizes])
    pieces = hw.audit(PLAIN, (frame[a:b] for a, b in pairwise(edges)), against=other)
    assert str(pieces) == str(whole)
    assert pieces.rates_frame("pandas").equals(whole.rates_frame())


def test_the_interval_is_wilsons_unless_alarms_come_in_runs():
    def interval(alarms):
        (blocks := Blocks()).add(np.ones(len(alarms), dtype=bool), alarms)
        return blocks.interval()

    rows = np.arange(5120)
    assert interval(rows % 64 == 0) == pytest.approx(
        tuple(binomtest(80, 5120).proportion_ci(method="wilson"))
    )
    assert interval(rows < 80)[1] > 0.06


def test_a_sample_stays_small_and_follows_no_cycle():
    sample = Sample(1000)
    for _ in range(100):
        first = sample.count
        sample.keep((first + sample.choose(10_000))[:, None] * 1.0)
    assert 500 <= len(sample.rows) <= 1001
    assert np.bincount(sample.rows[:, 0].astype(int) % 24).min() > len(sample.rows) / 48


@pytest.mark.parametrize("name", ["z_score", "mahalanobis", "seasonal"])
def test_a_blind_spot_is_where_the_alarms_begin(name):
    data = traffic(28)[["at"]].assign(v=10 + 4 * gaussian(672, 1)[:, 0])
    model = hw.learn(data, name)
    (spot,) = hw.audit(model, data, threshold=0.6).blind_spots
    moves = np.array([-1.05 * spot.fall, -0.95 * spot.fall, 0.95 * spot.rise, 1.05 * spot.rise])
    rows = pd.DataFrame({"at": data["at"][400], "v": spot.usual + moves})
    assert (model.score_many(rows) >= 0.6).tolist() == [True, False, False, True]
    assert spot.could_halve
    assert "it could halve with no alarm" in str(model)


def test_a_model_records_its_period_promise_and_metadata_in_few_bytes(cli):
    data = traffic(10, "Europe/Berlin").assign(shop=[f"shop {at % 40}" for at in range(240)])
    notes = {"owner": "billing", "reviews": [1, {"by": None}]}
    hw.export_to_file(hw.learn(data, "mahalanobis", metadata=notes), "m.json")
    model = hw.load("m.json")
    model.metadata["reviews"].clear()
    assert (model.metadata, model.diagnostics.promised_rate) == (notes, 0.01)
    assert model.diagnostics.baseline.period == ("2026-03-01 23:00:00+00:00", "2026-03-11 22:00:00+00:00")
    assert all(
        words in cli("show", "m.json").out for words in ("billing", "1% of normal", "2026-03-11", "alarms at")
    )
    document = json.loads(Path("m.json").read_text())
    size = len(json.dumps(document, indent=2))
    del document["clauses"][0]["args"][0]["diagnostics"]["baseline"]
    assert size - len(json.dumps(document, indent=2)) < 3 * 1000
    data.to_csv("in.csv", index=False)
    cli("learn", "in.csv", "--by", "shop", "--detector", "iqr", "--metadata", "run=a=1", "-o", "f.json")
    assert hw.load("f.json").metadata == {"run": "a=1"}


@pytest.mark.parametrize("metadata", [{"at": pd.Timestamp(0)}, {1: 2}, {"x": np.nan}, "owner", {"n": 2**70}])
def test_metadata_must_be_json(metadata):
    with refused("invalid_option", "metadata"):
        hw.learn([9, 11], "z_score", metadata=metadata)


def test_golden_files_are_audited_with_what_they_hold():
    older, newer = (
        hw.load(ROOT / f"tests/golden/v1/{name}.model.json") for name in ("mahalanobis", "described")
    )
    calm, shifted = (hw.audit(older, gaussian(500, 3, 5) + shift) for shift in (0, 9))
    assert (calm.verdict, shifted.verdict, shifted.drift, len(calm.blind_spots)) == (
        "holds",
        "drifted",
        [],
        3,
    )
    assert "no summary of its baseline" in calm.notes[0]
    later = traffic(42)[672:]
    assert [drift.attribute for drift in hw.audit(newer, later.assign(calls=later.calls + 9)).drift] == [
        "calls"
    ]


def test_the_command(cli):
    past, later = parted(0)
    name = "<b>a</b>"
    hw.export_to_file(hw.learn(past.rename(columns={"a": name}), "mahalanobis"), "m.json")
    hw.export_to_file(PLAIN, "other.json")
    hw.export_to_file(hw.learn([9, 11] * 20, "adaptive_ewma"), "stream.json")
    for file, rows in {
        "like": later,
        "shifted": later.assign(a=later.a + 2),
        "few": later[:9],
        "none": later[:0],
    }.items():
        rows.rename(columns={"a": name}).to_csv(f"{file}.csv", index=False)
    statuses = [
        cli("audit", "m.json", f"{file}.csv", "--fail-on-drift").status for file in ("like", "shifted", "few")
    ]
    assert statuses == [0, 1, 2]
    outcome = cli(
        "audit", "m.json", "shifted.csv", "--against", "m.json", "--report", "r.html", "-o", "t.csv"
    )
    assert (outcome.status, outcome.out.startswith("drifted: "), "gains 0 rows" in outcome.out) == (
        0,
        True,
        True,
    )
    assert pd.read_csv("t.csv").attribute[0] == name
    page = Path("r.html").read_text()
    assert (name in page, "&lt;b&gt;a" in page, page.count("<svg"), "http" in page.split("</title>")[1]) == (
        False,
        True,
        2,
        False,
    )
    assert cli("audit", "m.json", "none.csv").refused("non_empty_dataset", "none.csv")
    assert cli("audit", "other.json", "like.csv").refused("missing_attribute", "'v'")
    assert cli("audit", "m.json", "like.csv", "--against", "other.json").refused(
        "invalid_option", "share no attribute"
    )
    assert cli("audit", "stream.json", "like.csv").refused("invalid_option", "table or band model")


def test_the_plants_clean_run_holds_and_its_faults_drift(public_data):
    model = hw.learn(pd.read_parquet(public_data / "plant/baseline.parquet"))
    runs = "normal", "fault01", "fault07", "fault13"
    assert [hw.audit(model, public_data / f"plant/{run}.parquet").verdict for run in runs] == ["holds"] + [
        "drifted"
    ] * 3
