"""What every registered stream detector promises."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hornwatch as hw
from detectors.kernels import running
from serialization.files import export_to_bytes
from tests.support import STREAM_DETECTORS, gaussian, refused, reloaded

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


def eventful(count):
    values = np.random.RandomState(1).standard_t(3, count)
    values[count * 9 // 10 :] += 15
    values[[3, count // 2, count - 20]] = np.nan, np.inf, -np.inf
    return values


def as_rows(readings):
    return np.array(readings, dtype=float).T


@every_variant
@given(cuts=st.lists(st.integers(0, 1200), max_size=4))
def test_any_chunking_and_any_cut_through_a_file_give_the_same_readings(declaration, cuts):
    values, whole, stream, parts = eventful(1200), hw.stream(declaration), hw.stream(declaration), []
    for chunk in np.split(values, sorted(cuts)):
        parts.append(as_rows(stream.update_many(chunk)))
        stream = reloaded(stream.snapshot()).stream()
    np.testing.assert_array_equal(np.vstack(parts), as_rows(whole.update_many(values)))
    assert stream.snapshot() == whole.snapshot()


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


@every_variant
@pytest.mark.filterwarnings("ignore::hornwatch.HornwatchWarning")
@given(wild=st.lists(st.floats(), min_size=1, max_size=30), start=st.sampled_from([0, 1100]))
def test_no_value_can_corrupt_the_state(declaration, wild, start):
    stream, values = hw.stream(declaration), np.insert(noise(1200), start, wild * 3)
    scores = stream.update_many(values).score
    np.testing.assert_array_equal((scores >= 0) & (scores < 1), ~np.isnan(values))
    assert reloaded(stream.snapshot()).values_seen == np.isfinite(values).sum()


@every_stream
@pytest.mark.parametrize("count", [0, 1, 1500])
def test_missing_infinite_and_bad_values_change_nothing(name, count):
    stream = hw.stream(name)
    stream.update_many(noise(count))
    before = export_to_bytes(stream.snapshot())
    for missing in (None, np.nan):
        reading = stream.update(missing)
        assert np.isnan(reading.score)
        assert not reading.is_anomaly
    assert stream.update(np.inf).is_anomaly
    assert stream.update(-np.inf).is_anomaly
    with refused("type_number", "row 2"):
        stream.update_many([1.0, 2.0, "three"])
    with refused("type_number"):
        stream.update("3")
    assert export_to_bytes(stream.snapshot()) == before


@every_stream
def test_warm_up_scores_zero_and_ends(name):
    stream = hw.stream(name)
    assert (stream.snapshot().ready, stream.snapshot().score(1e9)) == (False, 0)
    readings = stream.update_many(noise(1500))
    first = int(np.argmax(readings.ready))
    assert first > 0
    assert readings.ready[first:].all()
    assert not readings.score[:first].any()


@every_stream
def test_a_learned_model_is_warm_and_judges_the_next_value(name):
    model = reloaded(hw.learn(pd.Series(50 + noise(2000), name="load"), name))
    reading = model.stream().update({"load": 99})
    assert (reading.ready, reading.is_anomaly, reading.score) == (True, True, model.score(99))
    assert reading.lower < reading.expected < reading.upper < 99
    assert model.explain(99) == model.stream().explain(99) == [("load", 99, reading.expected, 1)]
    assert model.score(99) < model.score(1e6) < 1


@every_stream
def test_scores_do_not_depend_on_later_values(name):
    model, values = hw.learn(noise(2000), name), eventful(500)
    np.testing.assert_array_equal(model.score_many(values[:50]), model.score_many(values)[:50])


@every_stream
@pytest.mark.parametrize(("scale", "shift"), [(1, 100), (1e-6, -3), (250, 0)])
def test_flags_do_not_depend_on_units(name, scale, shift):
    values = eventful(3000)
    flags = hw.stream(name).update_many(values).is_anomaly
    np.testing.assert_array_equal(hw.stream(name).update_many(scale * values + shift).is_anomaly, flags)


@every_variant
@pytest.mark.filterwarnings("ignore:.*too few excesses")
@pytest.mark.parametrize("level", [-1.0, 0.0, 0.1])
def test_a_constant_series_never_alarms(declaration, level):
    assert not hw.stream(declaration).update_many(np.full(3000, level)).is_anomaly.any()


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
