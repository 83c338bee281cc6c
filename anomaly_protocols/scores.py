"""The score rule, and the labels that follow from it."""

import math
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.frozen import Floats

ALARM_LINE = 0.5
HIGHEST_SCORE = math.nextafter(1.0, 0.0)


class Label(StrEnum):
    """A verdict. `UNKNOWN` is only given in a batch, to a row with no known value."""

    NORMAL = "normal"
    ANOMALY = "anomaly"
    UNKNOWN = "unknown"


def score_from_raw(raw: float, limit: float) -> float:
    """r / (1 + r) with r = raw / limit, kept below 1. NaN stays NaN.

    >>> score_from_raw(3.0, 3.0), score_from_raw(0.0, 0.0), score_from_raw(1e300, 3.0) < 1
    (0.5, 0.0, True)
    """
    if raw <= 0.0:
        return 0.0
    if raw >= limit * 2.0**53:
        return HIGHEST_SCORE
    if math.isnan(raw):
        return raw
    ratio = raw / limit
    return ratio / (1.0 + ratio)


def labels_from_scores(scores: Floats, threshold: float) -> NDArray[np.str_]:
    """`anomaly` at or above the threshold, `normal` below it, and `unknown` for NaN."""
    verdicts = np.array([Label.NORMAL.value, Label.ANOMALY.value, Label.UNKNOWN.value])
    labels: NDArray[np.str_] = verdicts.take((scores >= threshold) + 2 * np.isnan(scores))
    return labels
