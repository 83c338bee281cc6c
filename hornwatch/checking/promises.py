"""The five promises, for a detector of any family."""

import gc
import math
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.scores import ALARM_LINE
from detectors.registry import declare
from hornwatch.checking.trial import (
    SPIKE,
    SPIKE_ROW,
    Trial,
    expect,
    expect_refusal,
    expect_same,
    expect_scale,
    reloaded,
)
from serialization.files import export_to_bytes


def options_are_described_and_stored(trial: Trial) -> None:
    detector = trial.detector
    for option, field in type(detector).model_fields.items():
        expect(field.description, f"the option {option} needs Field(description=...)")
    expect(declare(detector.declaration()) == detector, "its name and options declare another detector")
    expect(trial.model.options == detector, "the model holds other options than it was learned with")
    expect(detector.name in str(trial.model), "the printed model does not name its detector")


def both_baseline_policies_work(trial: Trial) -> None:
    size = trial.baseline_size
    rows = np.vstack([trial.baseline(), np.full((2, trial.width), SPIKE)])
    data = Dataset.from_array(rows, ["normal"] * size + ["anomaly"] * 2)
    detector = trial.detector.replace(baseline_class_values=["normal"])
    with expect_refusal("baseline_only_training_data", f"row {size}"):
        detector.replace(baseline_selection_policy="reject").learn(data)
    model = detector.replace(baseline_selection_policy="filter").learn(data)
    expect(model.diagnostics.example_count == size, "filtered examples are counted")
    expect_same(
        model.score_many(rows[-400:]),
        trial.model.score_many(rows[-400:]),
        "the scores differ from those learned without the filtered examples",
    )


def a_baseline_may_have_gaps(trial: Trial) -> None:
    rows = trial.noise(trial.baseline_size + 2, seed=0)
    rows[7, -1] = rows[100] = np.nan
    scores = trial.detector.learn(rows).score_many(trial.spiked())
    expect(
        np.median(scores) < ALARM_LINE <= scores[SPIKE_ROW], "missing values in the baseline spoil the model"
    )


def scores_are_in_range(trial: Trial) -> None:
    expect(trial.model.score_many(trial.noise(0, seed=0)).shape == (0,), "no rows must give no scores")
    for rows in trial.awkward_batches():
        scores = trial.model.score_many(rows)
        expect_scale(scores, rows)
        expect((scores[np.isinf(rows).any(axis=1)] >= ALARM_LINE).all(), "an infinite value is no anomaly")


def a_half_is_the_alarm_line(trial: Trial) -> None:
    model, rows = trial.model, trial.spiked()
    scores = model.score_many(rows)
    expect(np.median(scores) < ALARM_LINE, "most rows like the baseline's raise an alarm")
    expect(
        scores[SPIKE_ROW] >= ALARM_LINE, f"a value {SPIKE:g} deviations out scores {scores[SPIKE_ROW]:.3g}"
    )
    labels = np.where(scores >= model.threshold(), "anomaly", "normal")
    expect((model.predict_many(rows) == labels).all(), "the predictions do not follow from the scores")


def scoring_changes_nothing(trial: Trial) -> None:
    model, rows = trial.model, 5 * trial.noise(60, seed=1)
    before, scores = export_to_bytes(model), model.score_many(rows)
    model.score(rows[0]), model.explain(rows[0]), model.score_all(rows)
    with ThreadPoolExecutor(4) as pool:
        for again in pool.map(model.score_many, [rows] * 8):
            expect_same(again, scores, "the same rows score differently a second time, or in another thread")
    expect(export_to_bytes(model) == before, "the model's file is different after scoring")
    expect(model.model_config.get("frozen"), "the model's fields can be assigned to")


def a_model_can_go_to_another_process(trial: Trial) -> None:
    expect(pickle.loads(pickle.dumps(trial.model)) == trial.model, "the model is different after pickling")


def learning_repeats_and_leaves_its_input_alone(trial: Trial) -> None:
    rows = trial.baseline()
    model = trial.detector.learn(rows)
    expect(
        export_to_bytes(model) == export_to_bytes(trial.model),
        "the same data gave another model; fix the seed",
    )
    model.score_many(rows[:400])
    expect(np.array_equal(rows, trial.baseline()) and rows.flags.writeable, "the caller's array was changed")
    reference = weakref.ref(rows)
    del rows
    if reference() is not None:
        gc.collect()
    expect(reference() is None, "the caller's array is kept; copy what the model needs")


def a_reloaded_model_is_the_same(trial: Trial) -> None:
    model, again = trial.model, reloaded(trial.model)
    expect(again == model and export_to_bytes(again) == export_to_bytes(model), "loading changes the model")
    for rows in (trial.spiked(), np.vstack(list(trial.awkward_batches()))):
        expect_same(
            again.score_many(rows), model.score_many(rows), "the scores differ; keep all state in fields"
        )


def an_explanation_shares_out_the_blame(trial: Trial) -> None:
    for batch in trial.awkward_batches():
        row = batch[min(1, len(batch) - 1)].tolist()
        if known := {f"x{at}": value for at, value in enumerate(row) if not math.isnan(value)}:
            parts = trial.model.explain(row)
            shares = [part.share for part in parts]
            expect({part.attribute: part.value for part in parts} == known, f"{row} is explained as {parts}")
            expect(
                all(isinstance(part.expected, float) and math.isfinite(part.expected) for part in parts),
                f"the explanation of {row} lacks an expected value",
            )
            expect(shares == sorted(shares, reverse=True), "the largest share must come first")
            expect(
                math.isclose(sum(shares), 1) or (not any(shares) and trial.model.score(row) < ALARM_LINE),
                f"the shares of {row} add up to {sum(shares):g}",
            )


def an_alarm_names_its_cause(trial: Trial) -> None:
    ((first, *_),) = reloaded(trial.model).explain_many(trial.spiked(), [SPIKE_ROW])
    expect(
        (first.attribute, first.value) == (f"x{trial.width - 1}", trial.spike),
        f"a spike in x{trial.width - 1} is blamed on {first.attribute}",
    )
    expect(abs(first.expected) < 4, f"{first.expected:g} was expected of standard normal values")


CHECKS = (
    options_are_described_and_stored,
    both_baseline_policies_work,
    a_baseline_may_have_gaps,
    scores_are_in_range,
    a_half_is_the_alarm_line,
    scoring_changes_nothing,
    a_model_can_go_to_another_process,
    learning_repeats_and_leaves_its_input_alone,
    a_reloaded_model_is_the_same,
    an_explanation_shares_out_the_blame,
    an_alarm_names_its_cause,
)
