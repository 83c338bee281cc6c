"""The score rule, and the labels that follow from it."""

import math
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.frozen import Floats, Integers

ALARM_LINE = 0.5
HIGHEST_SCORE = math.nextafter(1.0, 0.0)
BELOW_ALARM_LINE = math.nextafter(ALARM_LINE, 0.0)
ROUNDING = 2.0**-50


class Label(StrEnum):
    """A verdict. `UNKNOWN` is for a row that was not judged, such as one with no known value in a batch.

    >>> import hornwatch as hw
    >>> hw.learn([9, 11], "z_score").predict(30) == hw.Label.ANOMALY == "anomaly"
    True
    """

    NORMAL = "normal"
    ANOMALY = "anomaly"
    UNKNOWN = "unknown"


def score_from_raw(raw: float, limit: float) -> float:
    """Turn a detector's statistic into a score: r / (1 + r) with r = raw / limit, kept below 1.

    Args:
        raw: The statistic, from 0 up. NaN stays NaN.
        limit: The statistic that scores 0.5.

    >>> import hornwatch as hw
    >>> hw.score_from_raw(3.0, 3.0), hw.score_from_raw(0.0, 0.0), hw.score_from_raw(1e300, 3.0) < 1
    (0.5, 0.0, True)
    """
    if raw <= 0.0:
        return 0.0
    if raw >= limit * 2.0**52:
        return HIGHEST_SCORE
    # Halving keeps a huge sum finite. With one division, a loop of this is vectorised.
    factor = 1.0 if raw + limit < math.inf else 0.5
    return raw * factor / (raw * factor + limit * factor)


def scores_from_raw(raw: Floats, limit: Floats | float) -> Floats:
    """`score_from_raw` for arrays, to the last bit."""
    with np.errstate(all="ignore"):
        total = raw + limit
        scores = raw / total
        if (overflowed := np.isinf(total) & np.isfinite(limit)).any():
            scores[overflowed] = ((raw / 2) / (raw / 2 + limit / 2))[overflowed]
        scores[raw >= limit * 2.0**52] = HIGHEST_SCORE
    scores[raw <= 0.0] = 0.0
    return scores


def score_of_non_finite(value: float) -> float:
    """A missing value has no score, and an infinite one has the highest."""
    return math.nan if math.isnan(value) else HIGHEST_SCORE


def is_beyond(value: float, expected: float, limit: float) -> bool:
    """Whether a value is above an upper limit by more than the rounding in that limit."""
    return value - limit > ROUNDING * (abs(limit) + abs(expected))


def score_within(value: float, expected: float, lower: float, upper: float) -> float:
    """The score rule between two limits. A tie is no alarm, since counts and saturated gauges sit on limits.

    >>> score_within(16.0, 10.0, 9.0, 12.0), score_within(12.0, 10.0, 9.0, 12.0) < 0.5
    (0.75, True)
    """
    score = score_from_raw(abs(value - expected), upper - expected if value > expected else expected - lower)
    above = value > upper and is_beyond(value, expected, upper)
    return clamp_to_verdict(score, above or (value < lower and is_beyond(-value, expected, -lower)))


def scores_within(values: Floats, expected: Floats, lower: Floats, upper: Floats) -> Floats:
    """`score_within` for arrays, to the last bit."""
    with np.errstate(all="ignore"):
        raw, limit = (
            np.abs(values - expected),
            np.where(values > expected, upper - expected, expected - lower),
        )
        scores = scores_from_raw(raw, limit)
        is_alarm = values - upper > ROUNDING * (np.abs(upper) + np.abs(expected))
        is_alarm |= lower - values > ROUNDING * (np.abs(lower) + np.abs(expected))
    sided: Floats = np.where(is_alarm, np.fmax(scores, ALARM_LINE), np.fmin(scores, BELOW_ALARM_LINE))
    return sided


def clamp_to_verdict(score: float, is_alarm: bool) -> float:
    """A score that a tie or rounding left on the wrong side of the alarm line, moved just across it."""
    if is_alarm:
        return score if score > ALARM_LINE else ALARM_LINE
    return score if score < ALARM_LINE else BELOW_ALARM_LINE


def label_of(score: float, threshold: float) -> Label:
    return Label.ANOMALY if score >= threshold else Label.NORMAL if score == score else Label.UNKNOWN


def label_codes(scores: Floats, threshold: float) -> Integers:
    """Positions in `Label`: `anomaly` at or above the threshold, `normal` below it, and `unknown` for NaN."""
    codes: Integers = (scores >= threshold) + 2 * np.isnan(scores)
    return codes


def labels_from_scores(scores: Floats, threshold: float) -> NDArray[np.str_]:
    labels: NDArray[np.str_] = np.array([label.value for label in Label]).take(label_codes(scores, threshold))
    return labels
