"""What a stream detector promises about the order of values, and about its checkpoints."""

from typing import Any

import numpy as np

from anomaly_protocols.frozen import Floats
from anomaly_protocols.scores import ALARM_LINE
from anomaly_protocols.stream import Stream, StreamDetector
from hornwatch.checking.trial import (
    AWKWARD,
    WARM_UP,
    Trial,
    expect,
    expect_refusal,
    expect_same,
    expect_scale,
    reloaded,
)
from serialization.files import export_to_bytes


def eventful(count: int) -> Floats:
    """Heavy-tailed values with a level shift, a gap and both infinities."""
    values = np.random.RandomState(1).standard_t(3, count)
    values[count * 9 // 10 :] += 15
    values[[3, count // 2, count - 20]] = np.nan, np.inf, -np.inf
    return values


def _cold(trial: Trial) -> Stream[Any]:
    assert isinstance(trial.detector, StreamDetector)
    return trial.detector.stream()


def any_cut_through_a_checkpoint_gives_the_same_readings(trial: Trial) -> None:
    values, whole = eventful(1200), _cold(trial)
    readings, random = np.array(whole.update_many(values)), np.random.RandomState(5)
    for cuts in ([0, 1, 3, 4, 600, 1200], *np.sort(random.randint(0, [[100], [1200], [1200]], (3, 6)))):
        stream, parts = _cold(trial), []
        for chunk in np.split(values, cuts):
            parts.append(np.array(stream.update_many(chunk)))
            stream = reloaded(stream.snapshot()).stream()
        expect_same(np.hstack(parts), readings, "the readings differ; a checkpoint must hold all the state")
        expect(stream.snapshot() == whole.snapshot(), "the last checkpoint depends on the cuts")


def single_updates_equal_a_batch(trial: Trial) -> None:
    values, stream = eventful(100), trial.model.stream()
    singly = np.array([tuple(stream.update(value)) for value in values.tolist()])
    expect_same(singly.T, np.array(trial.model.stream().update_many(values)), "update and update_many differ")


def scores_do_not_depend_on_later_values(trial: Trial) -> None:
    model, values = trial.model, eventful(500)
    expect_same(model.score_many(values[:50]), model.score_many(values)[:50], "a later value changed a score")


def no_value_can_corrupt_the_state(trial: Trial) -> None:
    random = np.random.RandomState(6)
    for start in (0, 1100):
        for wild in (AWKWARD, *random.choice(AWKWARD, (3, 4))):
            stream, values = _cold(trial), np.insert(trial.noise(1200, seed=0), start, np.tile(wild, 3))
            expect_scale(stream.update_many(values).score, values[:, None])
            seen = reloaded(stream.snapshot()).values_seen
            expect(seen == np.isfinite(values).sum(), "values_seen must count the finite values")


def missing_infinite_and_bad_values_change_nothing(trial: Trial) -> None:
    for count in (0, 1, WARM_UP):
        stream = _cold(trial)
        stream.update_many(trial.noise(count, seed=0)[:, 0])
        before = export_to_bytes(stream.snapshot())
        for reading in map(stream.update, (None, np.nan)):
            expect(np.isnan(reading.score) and not reading.is_anomaly, "a missing value must score NaN")
        for reading in map(stream.update, (np.inf, -np.inf)):
            expect(reading.is_anomaly, "an infinite value is no anomaly")
        with expect_refusal("type_number", "row 2"):
            stream.update_many([1.0, 2.0, "three"])
        with expect_refusal("type_number"):
            stream.update("3")
        expect(export_to_bytes(stream.snapshot()) == before, "the checkpoint changed")


def warm_up_scores_zero_and_ends(trial: Trial) -> None:
    readings = _cold(trial).update_many(trial.noise(WARM_UP, seed=0)[:, 0])
    first = int(np.argmax(readings.ready))
    expect(readings.ready[first:].all(), f"the stream must get ready within {WARM_UP:,} values, and stay so")
    expect(not readings.score[:first].any(), "a stream that is not ready must score 0")


def a_learned_model_judges_the_next_value(trial: Trial) -> None:
    model, spike = trial.model, trial.spike
    reading, score = model.stream().update(spike), model.score(spike)
    expect(
        reading.ready and min(reading.score, score) >= ALARM_LINE, "a spike after the history raises no alarm"
    )
    # A band model judges by the time alone, while its stream also follows the level.
    if not model.options.has_bands:
        expect(reading.score == score, "the model and its stream give different scores")


def a_constant_series_never_alarms(trial: Trial) -> None:
    for level in (-1.0, 0.0, 0.1):
        scores = _cold(trial).update_many(np.full(2 * WARM_UP, level)).score
        expect((scores < ALARM_LINE).all(), f"a series that stays at {level:g} raises an alarm")


CHECKS = (
    any_cut_through_a_checkpoint_gives_the_same_readings,
    single_updates_equal_a_batch,
    scores_do_not_depend_on_later_values,
    no_value_can_corrupt_the_state,
    missing_infinite_and_bad_values_change_nothing,
    warm_up_scores_zero_and_ends,
    a_learned_model_judges_the_next_value,
    a_constant_series_never_alarms,
)
