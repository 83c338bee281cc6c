"""One model per key, against a loop over the keys."""

import json
import pickle
from pathlib import Path

import jsonschema
import numpy as np
import polars as pl
import pytest

import hornwatch as hw
from hornwatch.reading import source
from serialization.files import export_to_bytes
from tests.support import DETECTORS, STREAM_DETECTORS, gaussian, refused, reloaded

LEVELS = {"web": 0, "007": 50, "7": 100}


def events(seed, count=400):
    values = gaussian(3 * count, 1, seed)[:, 0] + np.tile(list(LEVELS.values()), count)
    return pl.DataFrame({"host": list(LEVELS) * count, "load": values.round(3)})


HISTORY = events(0)
# Row 901 holds what is normal for another host.
FRESH = events(1).with_columns(load=pl.when(pl.int_range(1200) == 901).then(100.0).otherwise("load"))


@pytest.mark.parametrize("name", DETECTORS)
def test_a_fleet_is_a_loop_over_the_keys(name, tmp_path):
    fleet = hw.learn(HISTORY, name, by="host")
    hw.export_to_file(fleet, tmp_path / "fleet.json")
    assert hw.load(tmp_path / "fleet.json") == fleet == pickle.loads(pickle.dumps(fleet))
    scores = hw.load(tmp_path / "fleet.json").score_many(FRESH)
    for key in LEVELS:
        alone, own = hw.learn(HISTORY.filter(host=key).drop("host"), name), (FRESH["host"] == key).to_numpy()
        assert fleet[key] == alone == hw.load(tmp_path / "fleet.json", functor=key)
        np.testing.assert_array_equal(scores[own], alone.score_many(FRESH.filter(own)))
        assert fleet.score({"host": key, "load": 3.0}) == alone.score(3.0)
    assert fleet.predict_many(FRESH)[901] == "anomaly"
    ((cause,),) = fleet.explain_many(FRESH, [901])
    assert (cause.value, cause.expected) == (100, pytest.approx(50, abs=5))


@pytest.mark.parametrize("name", STREAM_DETECTORS)
def test_streams_per_key_resume_from_a_snapshot(name):
    rows, options = FRESH.rename({"load": "value"}), {"warm_up": 300} if name == "spot" else {}
    running = hw.stream(name, by="host", **options)
    scores = [running.update(row).score for row in rows[:2].to_dicts()]
    scores += [*running.update_many(rows[2:700]).score]
    scores += [*reloaded(running.snapshot()).stream().update_many(rows[700:]).score]
    for at in range(3):
        assert scores[at::3] == hw.stream(name, **options).update_many(rows["value"][at::3]).score.tolist()


def test_a_refused_batch_changes_no_stream():
    running = hw.stream("adaptive_ewma", by="host")
    running.update({"host": "a", "value": 1})
    before = running.snapshot()
    with refused("type_number", "row 1"):
        running.update_many({"host": ["a", "b"], "value": [2, "two"]})
    with refused("type_number"):
        running.update({"host": "b", "value": "two"})
    assert running.snapshot() == before


def test_each_policy_for_an_unseen_key():
    rows = {"host": ["web", "new", None], "load": [0.0, 50.0, 0.0]}
    fleet = hw.learn(HISTORY, "z_score", by="host")
    assert fleet.predict_many(rows).tolist() == ["normal", "unknown", "unknown"]
    with refused("unknown_key", "'new'"):
        fleet.score({"host": "new", "load": 0})
    with refused("unknown_key", "row 1", "'new'"):
        fleet.score_all(rows)
    with refused("unknown_key", "row 1"):
        reloaded(fleet.replace(unseen_keys="error")).score_many({"host": ["web", "new"], "load": [0, 0]})
    pooled = reloaded(hw.learn(HISTORY, "z_score", by="host", unseen_keys="fallback"))
    assert pooled.score_many(rows)[1] == hw.learn(HISTORY["load"], "z_score").score(50)
    reading = hw.learn(HISTORY, "adaptive_ewma", by="host").stream().update({"host": "new", "load": 9})
    assert (reading.score, reading.ready) == (0, False)


def test_a_key_that_cannot_be_learned_costs_no_other():
    rows = pl.concat([HISTORY, pl.DataFrame({"host": ["bad", "void", None], "load": [np.inf, None, 1.0]})])
    with pytest.warns(hw.HornwatchWarning) as told:
        fleet = reloaded(hw.learn(rows, "iqr", by="host", unseen_keys="fallback"))
    assert [str(warning.message)[:22] for warning in told] == [
        "1 rows are left out, b",
        "2 of 5 keys could not ",
    ]
    assert dict(fleet) == dict(hw.learn(HISTORY, "iqr", by="host"))
    assert {key: cause.kind for key, cause in fleet.failures.items()} == {
        "bad": "finite_number",
        "void": "known_attribute_values",
    }
    with refused("unknown_key", "row 1200", "infinite"):
        fleet.replace(unseen_keys="unknown", fallback=None).score({"host": "bad", "load": 1})
    with refused("finite_number", "no key could be learned"):
        hw.learn(rows[-3:], "iqr", by="host")


def test_many_keys_give_one_warning():
    with pytest.warns(hw.HornwatchWarning, match="50 of the keys") as told:
        hw.learn({"id": range(50), "x": range(50)}, "adaptive_ewma", by="id")
    assert len(told) == 1


def test_keys_of_several_columns_and_any_text():
    keys = [("a/b", "c"), ("a", "b/c"), ("", 1), ("detector", 2.5), ("x", True)]
    rows = [{"p": p, "q": q, "x": at + step} for at, (p, q) in enumerate(keys) for step in (0.0, 0.5)]
    fleet = reloaded(hw.learn(rows, "z_score", by=["p", "q"]))
    assert [fleet[key].encoders[0].mean for key in keys] == [0.25, 1.25, 2.25, 3.25, 4.25]
    assert fleet["", "1"] is fleet["", 1.0]
    assert fleet["x", "TRUE"] is fleet["x", True]
    clashing = hw.learn(
        {"k": ["detector", "fallback", ""], "x": [1, 2, 3]}, "iqr", by="k", unseen_keys="fallback"
    )
    assert reloaded(clashing) == clashing
    jsonschema.validate(json.loads(export_to_bytes(clashing)), hw.json_schema())


def test_mistakes_are_named():
    fleet = hw.learn(HISTORY, "z_score", by="host")
    for kind, word, call in [
        ("missing_attribute", "did you mean 'host'", lambda: hw.learn(HISTORY, by="hosts")),
        ("invalid_option", "by takes", lambda: hw.learn(HISTORY, by=[])),
        ("invalid_option", "without by", lambda: hw.learn(HISTORY, unseen_keys="error")),
        ("invalid_option", "'skip'", lambda: hw.learn(HISTORY, by="host", unseen_keys="skip")),
        ("invalid_option", "pooled", lambda: hw.learn(HISTORY, "trend", by="host", unseen_keys="fallback")),
        ("missing_attribute", "'host'", lambda: fleet.score_many(FRESH.drop("host"))),
        ("missing_attribute", "'host'", lambda: fleet.score({"load": 1})),
        ("invalid_dataset", "mapping", lambda: fleet.score([1])),
        ("invalid_option", "no stream", fleet.stream),
        (
            "invalid_option",
            "share",
            lambda: hw.Fleet({**fleet, "x": hw.learn(HISTORY["load"], "iqr")}, "host"),
        ),
        ("anomaly_detector", "its own", lambda: hw.export_to_clauses({"a": fleet})),
        ("anomaly_detector", "each of the other", lambda: hw.load_clauses(hw.export_to_clauses(fleet)[:-1])),
    ]:
        with refused(kind, word):
            call()


@pytest.mark.parametrize("name", ["mahalanobis", "adaptive_ewma", "subsequence"])
def test_learn_and_score_by_key_in_chunks(cli, name, monkeypatch):
    HISTORY.write_csv("history.csv"), FRESH.rename({"host": "machine"}).write_csv("fresh.csv")
    assert "for 3 keys" in cli("learn", "history.csv", "--detector", name, "--by", "host", "-o", "m.json").err
    assert f"fleet of 3 {name} models by 'host'" in cli("show", "m.json").out
    monkeypatch.setattr(source, "BLOCK_BYTES", 3000)
    assert cli("score", "m.json", "fresh.csv").refused("missing_attribute", "'host'")
    assert cli("score", "m.json", "fresh.csv", "--by", "machine", "--explain", "-o", "out.csv").status == 0
    result = pl.read_csv("out.csv", infer_schema_length=None)
    assert result["anomaly_score"].to_list() == hw.learn(HISTORY, name, by="host").score_many(FRESH).tolist()
    assert result["reason"][901].startswith("load is 100, expected")


def test_a_single_model_by_key(cli):
    FRESH.write_csv("fresh.csv")
    for name in ("adaptive_ewma", "iqr"):
        hw.export_to_file(hw.learn(HISTORY["load"][::3], name), name)
    assert cli("score", "iqr", "fresh.csv", "--by", "host").refused("invalid_option", "without a key")
    cli("score", "adaptive_ewma", "fresh.csv", "--by", "host", "-o", "out.csv")
    expected = hw.load("adaptive_ewma").score_many(FRESH["load"][1::3])
    assert pl.read_csv("out.csv")["anomaly_score"][1::3].to_list() == expected.tolist()


@pytest.mark.parametrize("write", [pl.DataFrame.write_csv, pl.DataFrame.write_ndjson])
def test_watch_by_key_resumes(cli, write):
    write(FRESH, "all"), write(FRESH[:500], "start")
    watch = ("watch", "--detector", "xtreme", "--set", "window=100", "--by", "host")
    whole = cli(*watch, "all").out
    alarms = [json.loads(line) for line in whole.splitlines()]
    flags = hw.stream("xtreme", by="host", window=100).update_many(FRESH.rename({"load": "value"})).is_anomaly
    assert [(alarm["key"], alarm["value"]) for alarm in alarms] == FRESH.filter(flags).rows()
    assert ("007", 100) in FRESH.filter(flags).rows()
    first = cli(*watch, "start", "--checkpoint", "state.json").out
    assert first + cli("watch", "all", "--checkpoint", "state.json", "--skip-seen").out == whole
    assert cli("watch", "all", "--checkpoint", "state.json", "--by", "load").refused("invalid_option", "keys")


def test_watch_tells_of_rows_that_it_cannot_place(cli):
    hw.export_to_file(hw.learn(HISTORY, "adaptive_ewma", by="host", unseen_keys="unknown"), "m.json")
    Path("in.csv").write_text("host,load\nweb,0\n,1\nnew,2\n")
    told = cli("watch", "in.csv", "--model", "m.json").err
    assert "line 3 skipped: its key is missing" in told
    assert "1 of keys with no model" in told


@pytest.mark.parametrize(
    "flags", [(), ("--detector", "auto"), ("--baseline-until", 200), ("--detector", "novelty")]
)
def test_detect_by_key(cli, flags):
    rows = pl.concat([FRESH, pl.DataFrame({"host": ["tiny"], "load": [1.0]})])
    rows.write_csv("in.csv")
    outcome = cli(
        "detect",
        "in.csv",
        "--by",
        "host",
        *flags,
        "-o",
        "out.csv",
        "--save-model",
        "m.json",
        "--report",
        "r.html",
    )
    assert outcome.out.splitlines()[2].startswith("007")
    assert "load is 100" in outcome.out.splitlines()[2]
    assert "Not judged: 'tiny'" in outcome.err
    assert pl.read_csv("out.csv", infer_schema=False)["prediction"][[901, 1200]].to_list() == [
        "anomaly",
        "unknown",
    ]
    assert set(hw.load("m.json")) == set(LEVELS)
    assert "<h3>007</h3>" in Path("r.html").read_text()


def test_detect_judges_a_key_as_it_would_alone():
    found, alone = hw.detect(FRESH, by="host"), hw.detect(FRESH["load"][1::3])
    np.testing.assert_array_equal(found.scores[1::3], alone.scores)
    assert (found.incidents[0].key, found.incidents[0].start) == ("007", 3 * alone.incidents[0].start + 1)


def test_a_fleet_can_be_evaluated():
    data = hw.Dataset.from_frame(FRESH.with_columns(bad=pl.int_range(1200) == 901), class_attribute="bad")
    assert hw.evaluate(data, hw.learn(HISTORY, "z_score", by="host"))["z_score"].roc_auc == 1
