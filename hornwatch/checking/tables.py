"""What a table detector promises about rows."""

import numpy as np

from hornwatch.checking.trial import ROUNDING, Trial, expect, expect_refusal, expect_same


def a_row_scores_the_same_alone_and_in_any_batch(trial: Trial) -> None:
    model = trial.model
    for rows in (3 * trial.noise(8, seed=1), *trial.awkward_batches()):
        scores = model.score_many(rows)
        among_others = model.score_many(np.vstack([rows[::-1]] * 3))[: len(rows)]
        expect_same(among_others, scores[::-1], "a row's score depends on its batch", ROUNDING)
        known = ~np.isnan(rows).all(axis=1)
        alone = [model.score(row) for row in rows[known]]
        expect_same(alone, scores[known], "a row scores differently alone", ROUNDING)


def an_empty_row_is_never_a_silent_normal(trial: Trial) -> None:
    model, rows = trial.model, [[0.0] * trial.width, [None] * trial.width]
    expect(model.predict_many(rows)[1] == "unknown", "an empty row in a batch must be 'unknown'")
    for call in (model.score, model.predict, model.explain):
        with expect_refusal("non_empty_known_values"):
            call(rows[1])
    with expect_refusal("non_empty_known_values", "row 1"):
        model.score_all(rows)


def a_missing_value_is_no_alarm(trial: Trial) -> None:
    rows = np.where(np.eye(trial.width), np.nan, 0.0)
    expect(
        "anomaly" not in trial.model.predict_many(rows, 0.5), "a typical row alarms once a value is missing"
    )


def a_constant_baseline_is_normal_to_itself_only(trial: Trial) -> None:
    labels = trial.detector.learn(np.ones(100)).predict_many([1, 1000], 0.5).tolist()
    expect(labels == ["normal", "anomaly"], f"after a baseline of ones, 1 and 1000 are {labels}")


ROW_CHECKS = (
    a_row_scores_the_same_alone_and_in_any_batch,
    an_empty_row_is_never_a_silent_normal,
    a_missing_value_is_no_alarm,
)
CHECKS = (*ROW_CHECKS, a_constant_baseline_is_normal_to_itself_only)
