"""What any detector promises of rows as users have them: with times, with categories if it takes any, and by key."""

from typing import Any

import numpy as np

from anomaly_protocols.fleets.learning import learn_fleet
from anomaly_protocols.scorer import Memory
from anomaly_protocols.scores import ALARM_LINE
from hornwatch.checking.trial import ROUNDING, SPIKE_ROW, Trial, expect, expect_same, reloaded


def times_and_categories_are_taken(trial: Trial) -> None:
    later = trial.as_frame(trial.spiked(), first_hour=trial.baseline_size)
    scores = trial.frame_model.score_many(later)
    expect(np.median(scores) < ALARM_LINE <= scores[SPIKE_ROW], "with times, only a spike must alarm")
    expect_same(reloaded(trial.frame_model).score_many(later), scores, "loading changes the scores")
    if "kind" in later:
        odd = trial.frame_model.score_many(later | {"kind": ["never seen", None] * (len(scores) // 2)})
        expect(not (odd[SPIKE_ROW : SPIKE_ROW + 1] < ALARM_LINE).any(), "a new category hides a spike")


def a_fleet_member_judges_as_it_would_alone(trial: Trial) -> None:
    history = trial.as_frame(trial.baseline(), first_hour=0) | {"key": ["a"] * trial.baseline_size}
    later = trial.as_frame(trial.spiked(), first_hour=trial.baseline_size)
    scores = learn_fleet(trial.detector, history, "key").score_many(
        later | {"key": ["a"] * len(later["time"])}
    )
    expect_same(scores, trial.frame_model.score_many(later), "a fleet gives other scores", ROUNDING)


def a_row_has_one_band_alone_and_in_any_piece(trial: Trial) -> None:
    model, later = trial.frame_model, trial.as_frame(trial.spiked(), first_hour=trial.baseline_size)
    whole, memory = model.judge_rows(later, ALARM_LINE, explain=True), Memory()

    def rows(chosen: Any) -> dict[str, Any]:
        return {name: column[chosen] for name, column in later.items()}

    pieces = [model.judge_rows(rows(cut), ALARM_LINE, memory=memory) for cut in (slice(7), slice(7, None))]
    scores = np.concatenate([piece.readings.score for piece in pieces])
    expect_same(scores, whole.readings.score, "a row's score depends on its batch", ROUNDING)
    expect_same(model.score(rows(SPIKE_ROW)), scores[SPIKE_ROW], "a row scores differently alone", ROUNDING)
    expect(SPIKE_ROW in whole.reasons, "an alarm has no reason")


CHECKS = (times_and_categories_are_taken, a_fleet_member_judges_as_it_would_alone)
BAND_CHECKS = (a_row_has_one_band_alone_and_in_any_piece,)
