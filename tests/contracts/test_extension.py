"""Detectors written outside Hornwatch: what the base classes do for them, the checks, and plug-ins."""

import math
import sys
from importlib import import_module
from itertools import count
from typing import ClassVar

import numpy as np
import pytest
from pydantic import PrivateAttr

import hornwatch as hw
from detectors import registry
from tests.support import PUMPS, ROOT, gaussian, refused, reloaded, run_python

HIGHEST = math.nextafter(1, 0)
EXTENSIONS = ROOT / "tests/extensions"
MODULES = ("own_detector", "own_stream_detector", "own_series_detector", "released")


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    """The examples can be imported, and what a test registers is forgotten after it."""
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.syspath_prepend(EXTENSIONS)
    before = {*registry._models, *registry.BUILT_IN}
    yield
    for name in registry._models.keys() - before:
        del registry._models[name]
    for module in MODULES:
        sys.modules.pop(module, None)


def variant(model_class, **members):
    """The name of a detector whose registered model now has these members."""
    namespace = {"__module__": model_class.__module__, "__qualname__": model_class.__qualname__}
    changed = hw.register(type(model_class)(model_class.__name__, (model_class,), namespace | members))
    setattr(sys.modules[model_class.__module__], model_class.__name__, changed)
    return registry._detector_of(changed).name


def table(**members):
    return variant(import_module("own_detector").SeenRangeModel, **members)


def step(**members):
    return variant(import_module("own_stream_detector").JumpModel, **members)


def old_series(**members):
    return variant(import_module("released").OffsetModel, **members)


def old_stream(**members):
    released = import_module("released")
    released.GapStream = type("GapStream", (released.GapStream,), {"__module__": __name__} | members)
    return "gap"


# The base classes


def test_released_subclasses_give_what_the_release_gave():
    assert run_python(EXTENSIONS / "released.py") == (EXTENSIONS / "released.json").read_text()


def test_the_released_table_example_keeps_its_formula():
    model = hw.learn([[0, 10], [2, 30]], table())
    scores = model.score_many([[1, 42], [3.2, None], [None, None], [np.inf, 20]])
    np.testing.assert_allclose(scores, [2 / 3, 2 / 3, np.nan, HIGHEST])


@pytest.mark.parametrize("score", [75.5, math.inf, -1.0, math.nan])
def test_a_score_off_the_scale_is_refused(score):
    stream = hw.stream(old_stream(score=lambda self, move: score))
    stream.update_many([1, 2])
    with refused("broken_contract", "GapStream.advance", "NaN" if score != score else f"{score:g}"):
        stream.update(3)
    name = old_series(judge=lambda self, values, times: (np.full(len(values), score), values, values))
    with refused("broken_contract", "OffsetModel.judge"):
        hw.learn([1, 2], name).score_many([1, 2])
    model = hw.learn([1, 2], table(score_encoded=lambda self, values: np.full(len(values), score)))
    with refused("broken_contract", "score_encoded"):
        model.score_many([1, 2])


def test_a_score_that_rounds_to_one_is_kept_below_it():
    assert hw.learn([1, 2, 3], old_stream()).score(1e300) == HIGHEST


def test_a_careless_stream_is_not_poisoned():
    def advance(self, values, numbers, flags):
        for at, value in enumerate(values):
            numbers[:2, at], flags[0, at] = (self.score(abs(int(value) - self.last)), self.last), True
            self.seen, self.last = self.seen + 1, value

    stream = hw.stream(old_stream(advance=advance))
    readings = stream.update_many([9, None, np.inf, 18])
    np.testing.assert_array_equal(readings.score, [0.5, np.nan, HIGHEST, 0.5])
    assert (readings.expected.tolist(), stream.snapshot().values_seen) == ([0, 9, 9, 9], 2)


def test_a_careless_series_detector_is_not_poisoned():
    def judge(self, values, times):
        distances = np.abs(values - values.mean())
        return distances / (1 + distances), np.full(values.shape, values.mean()), distances

    scores = hw.learn([1, 2], old_series(judge=judge)).score_many([0, None, 2, np.inf, 4])
    np.testing.assert_allclose(scores, [2 / 3, np.nan, 0, HIGHEST, 2 / 3])


def test_a_careless_table_detector_takes_a_gap_as_expected():
    class Careless:
        def raw(self, values):
            assert not np.isinf(values).any()
            return (np.abs(values - self.middle) / self.reach).sum(axis=1)

    base = import_module("own_detector").SeenRangeModel

    class Mixed(Careless, base):
        pass

    model = Mixed.model_validate(hw.learn([[0, 10], [2, 30]], "seen_range").model_dump())
    np.testing.assert_allclose(model.score_many([[3.2, None], [np.inf, 0]]), [2 / 3, HIGHEST])


@pytest.mark.parametrize(
    ("raw", "words"),
    [(lambda self, values: values, "shape (1, 2)"), (lambda self, values: np.sqrt(-values[:, 0]), "NaN")],
)
def test_a_statistic_that_is_none_is_refused(raw, words):
    with refused("broken_contract", "SeenRangeModel.raw", words):
        hw.learn([[0, 10], [2, 30]], table(raw=raw)).score([1, 2])


def test_scoring_cannot_change_a_dict_in_the_model():
    def raw(self, values):
        self.calls["raw"] += 1
        return np.full(len(values), self.calls["raw"])

    model = hw.learn([1, 2], table(raw=raw, calls={"raw": 0}, __annotations__={"calls": dict[str, int]}))
    assert (model.score(1), model.calls) == (model.score(1), {"raw": 0})


def test_a_stream_cannot_change_a_dict_in_its_model():
    def score(self, move):
        self._model.calls["score"] += 1
        return 0.0

    old_stream(score=score)
    fields = {"calls": {"score": 0}, "__annotations__": {"calls": dict[str, int]}}
    model = hw.stream(variant(import_module("released").GapModel, **fields)).snapshot()
    model.score_many([1, 2, 3, 4])
    assert model.calls == {"score": 0}


def test_a_step_gives_the_score_of_its_formula():
    readings = hw.stream(step(), memory=2, factor=4).update_many([10, 12, None, 24, -np.inf])
    np.testing.assert_array_equal(readings.score, [0, 0, np.nan, 12 / (12 + 4 * 1), HIGHEST])
    np.testing.assert_array_equal(readings.expected, [np.nan, np.nan, 12, 12, 24])
    assert readings.ready.tolist() == [False, False, True, True, True]


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (lambda state: hw.Step(state.replace(usual=math.inf)), "usual"),
        (lambda state: hw.Step(state, raw=math.nan), "raw nan"),
        (lambda state: hw.Step(state, raw=1, limit=-1), "limit -1"),
        (lambda state: (state, 1.0), "hw.Step(Moves"),
    ],
)
def test_a_failed_step_takes_in_none_of_the_batch(result, words):
    stream = hw.stream(
        step(step=lambda self, state, x: result(state) if x == 3 else hw.Step(state.replace(last=x)))
    )
    before = stream.snapshot()
    with refused("broken_contract", "JumpModel.step", words):
        stream.update_many([1, 2, 3])
    assert stream.snapshot() == before


def test_a_raw_series_statistic_is_scored_by_the_rule():
    import_module("own_series_detector")
    model = reloaded(hw.learn([10, 11, 12] * 9, "hampel", window=3).replace(limit=2.0))
    scores = model.score_many([5, 5, None, 5, 11, 5, 5, np.inf, 5])
    np.testing.assert_array_equal(scores, [0, 0, np.nan, 0, 0.75, 0, 0, HIGHEST, 0])
    assert model.explain(np.inf) == [("value", np.inf, 11, 1)]


# check_detector


def test_the_table_example_passes():
    assert "a_missing_value_is_no_alarm" in hw.check_detector(table())


def remembering(self, values):
    self._calls += 1
    return np.full(len(values), self._calls % 7.0)


def restless(self, state, value, steps=count()):  # noqa: B008
    return hw.Step(state, raw=next(steps) % 7, expected=0.0)


BROKEN = {
    "a_half_is_the_alarm_line": lambda: table(raw=lambda self, values: np.zeros(len(values))),
    "a_row_scores_the_same_alone": lambda: table(raw=lambda self, values: np.full(len(values), len(values))),
    "scoring_changes_nothing": lambda: table(raw=remembering, _calls=PrivateAttr(0)),
    "an_alarm_names_its_cause": lambda: table(blame=lambda self, row: (self.middle, np.ones(len(row)))),
    "an_explanation_shares_out": lambda: table(blame=lambda self, row: (self.middle, np.zeros(len(row)))),
    "a_missing_value_is_no_alarm": lambda: table(raw=lambda self, values: 9.0 * np.isnan(values).sum(axis=1)),
    "any_cut_through_a_checkpoint": lambda: old_stream(state=lambda self: {"values_seen": self.seen}),
    "scores_are_in_range": lambda: old_series(judge=lambda self, values, times: (values, values, values)),
    "warm_up_scores_zero_and_ends": lambda: step(step=lambda self, state, value: hw.Step(state)),
    "single_updates_equal_a_batch": lambda: step(step=restless),
}


@pytest.mark.parametrize("check", BROKEN)
def test_a_broken_detector_is_caught(check):
    with refused("broken_contract", f"\n  {check}"):
        hw.check_detector(BROKEN[check]())


def test_a_check_can_be_skipped_by_name():
    name = BROKEN["an_alarm_names_its_cause"]()
    assert "an_alarm_names_its_cause" not in hw.check_detector(name, skip=["an_alarm_names_its_cause"])
    with refused("invalid_option", "did you mean 'an_alarm_names_its_cause'"):
        hw.check_detector(name, skip=["an_alarm_names_the_cause"])


def test_a_detector_must_be_registered_to_be_checked():
    class Stray(hw.detectors.ZScore):
        name: ClassVar[str] = "stray"

    with refused("unknown_detector", "stray"):
        hw.check_detector(Stray)


# Plug-ins


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a package's metadata on the path, as pip would."""
    site = tmp_path / "site"
    site.mkdir()
    monkeypatch.syspath_prepend(site)

    def declare(package, *entries):
        folder = site / f"{package}-1.0.dist-info"
        folder.mkdir()
        (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        (folder / "entry_points.txt").write_text("\n".join(["[hornwatch.detectors]", *entries]))
        return site

    return declare


@pytest.mark.parametrize("target", ["own_stream_detector", "own_stream_detector:JumpModel"])
def test_the_command_line_finds_an_installed_detector(install, cli, tmp_path, target):
    install("jumps", f"jump = {target}")
    assert "jump" in hw.detector_names()
    assert "own_stream_detector" not in sys.modules
    (tmp_path / "past.csv").write_text("load\n" + "10\n11\n" * 20)
    (tmp_path / "now.csv").write_text("load\n10\n90\n")
    assert cli("learn", "past.csv", "--detector", "jump", "--set", "factor=4", "-o", "m.json").status == 0
    del registry._models["jump"], sys.modules["own_stream_detector"]
    assert [line.split(",")[-1] for line in cli("score", "m.json", "now.csv").out.split()[1:]] == [
        "normal",
        "anomaly",
    ]
    assert "usual moves" in cli("detectors", "jump").out


def test_a_file_cannot_load_a_module_that_no_package_declares():
    clauses = hw.export_to_clauses(hw.learn([1, 2], "z_score"))
    for term in ("own_stream_detector", "own_stream_detector_detector", "jump_detector"):
        clauses[0]["args"][0]["term"] = term
        with refused("anomaly_detector", "install its package"):
            hw.load_clauses(clauses)
    assert "own_stream_detector" not in sys.modules


@pytest.mark.filterwarnings("default::hornwatch.HornwatchWarning")
@pytest.mark.parametrize(
    ("target", "words"),
    [
        ("absent_module", "ModuleNotFoundError"),
        ("json:absent", "AttributeError"),
        ("json", "registers no detector"),
    ],
)
def test_a_broken_plugin_is_named_and_harms_no_other_detector(install, cli, target, words):
    install("faulty", f"odd = {target}")
    cli("learn", PUMPS, "--detector", "odd", "-o", "m.json").refused("broken_plugin", "'faulty'", words)
    with pytest.raises(hw.ModelFileError, match="faulty"):
        hw.load_clauses([{"functor": "detector", "args": [{"term": "odd_detector"}]}])
    listed = cli("detectors")
    assert (listed.status, "z_score" in listed.out, "'faulty'" in listed.err) == (0, True, True)


def test_two_packages_cannot_share_a_name(install):
    install("one", "jump = own_stream_detector")
    install("two", "jump = other")
    with refused("duplicate_detector", "'other', 'own_stream_detector'"):
        hw.declare("jump")


def test_a_built_in_detector_never_looks_for_plugins(install, monkeypatch):
    install("usurper", "z_score = absent_module")
    monkeypatch.setattr(registry, "_plugins", lambda: pytest.fail("looked for plug-ins"))
    assert reloaded(hw.learn(gaussian(50, 1), "z_score")).predict(9) == "anomaly"
