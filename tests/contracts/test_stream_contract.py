"""What our stream detectors promise beyond `check_detector`."""

import numpy as np
import pandas as pd
import pytest

import hornwatch as hw
from detectors.numerics.kernels import running
from hornwatch.checking.streams import eventful
from serialization.files import export_to_bytes
from tests.support import STREAM_DETECTORS, gaussian, refused, reloaded

# One process compiles the kernels, not each.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("streams")]

# Short memories make the rings wrap and the warm-ups end within a few hundred values.
SMALL = [
    {"detector": "adaptive_ewma", "mode": "classic", "threshold": 1.5},
    {"detector": "xtreme", "window": 20, "nxtrem": 3, "sma": 3, "gamma": 1.1, "moutliers": 2},
    {"detector": "spot", "warm_up": 80, "level": 0.9, "q": 0.01, "side": "both", "depth": 7, "max_peaks": 12},
    {
        "detector": "spot",
        "warm_up": 80,
        "level": 0.9,
        "q": 0.01,
        "side": "lower",
        "gamma_min": -1,
        "max_peaks": None,
    },
]
every_stream = pytest.mark.parametrize("name", STREAM_DETECTORS)
every_variant = pytest.mark.parametrize("declaration", [*STREAM_DETECTORS, *SMALL], ids=str)


def noise(count, seed=0):
    return gaussian(count, 1, seed)[:, 0]


def as_rows(readings):
    return np.array(readings, dtype=float).T


@pytest.mark.parametrize("declaration", SMALL, ids=str)
def test_a_short_memory_passes_the_contract_suite(declaration):
    # Classic mode learns a value before it judges it, so a spike pulls its own expected value.
    skip = ["an_alarm_names_its_cause"] if declaration.get("mode") == "classic" else []
    assert "no_value_can_corrupt_the_state" in hw.check_detector(declaration, skip=skip)


@every_stream
def test_a_cold_stream_is_not_ready(name):
    model = hw.stream(name).snapshot()
    assert (model.ready, model.score(1e9)) == (False, 0)


@every_variant
def test_single_uncompiled_updates_equal_a_compiled_batch(declaration):
    values, stream = eventful(1200), hw.stream(declaration)
    with running("uncompiled"):
        singly = [stream.update(value) for value in values.tolist()]
    with running("compiled"):
        batch = hw.stream(declaration).update_many(values)
    np.testing.assert_array_equal(np.array(list(map(tuple, singly)), dtype=float), as_rows(batch))
    assert [type(field) for field in singly[-1]] == [float, bool, bool, float, float, float, bool]
    np.testing.assert_array_equal(batch.is_anomaly, batch.score >= 0.5)
    assert batch.is_anomaly[batch.ready].any()


@every_stream
def test_a_learned_model_is_warm_and_judges_the_next_value(name):
    model = reloaded(hw.learn(pd.Series(50 + noise(2000), name="load"), name))
    reading = model.stream().update({"load": 99})
    # A frozen band allows for slow errors, and a running one for sudden errors, which here are nearly the same.
    score = pytest.approx(model.score(99), abs=0.01 if model.options.has_bands else 0, rel=0)
    assert (reading.ready, reading.is_anomaly, reading.score) == (True, True, score)
    assert reading.lower < reading.expected < reading.upper < 99
    assert model.explain(99) == model.stream().explain(99) == [("load", 99, reading.expected, 1)]
    assert model.score(99) < model.score(1e6) < 1


@every_stream
@pytest.mark.parametrize(("scale", "shift"), [(1, 100), (1e-6, -3), (250, 0)])
def test_flags_do_not_depend_on_units(name, scale, shift):
    values = eventful(3000)
    flags = hw.stream(name).update_many(values).is_anomaly
    np.testing.assert_array_equal(hw.stream(name).update_many(scale * values + shift).is_anomaly, flags)


@every_stream
def test_the_state_stops_growing(name):
    stream, sizes = hw.stream(name), []
    for seed in range(2):
        stream.update_many(noise(100_000, seed))
        sizes.append(len(export_to_bytes(stream.snapshot())))
    assert sizes[1] < 1.1 * sizes[0]


@pytest.mark.parametrize("name", [name for name in STREAM_DETECTORS if hw.declare(name).takes_one_attribute])
def test_a_stream_watches_one_attribute(name):
    with refused("attribute_count", "'x0', 'x1'"):
        hw.learn(gaussian(50, 2), name)


def test_table_detectors_do_not_stream():
    with refused("invalid_option", "'xtreme'"):
        hw.stream("z_score")
    with refused("invalid_option", "score_many"):
        hw.learn([1, 2], "z_score").stream()
