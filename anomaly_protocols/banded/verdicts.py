"""Bands, and what they say of each value."""

import math
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.scores import ALARM_LINE, HIGHEST_SCORE, score_within, scores_within
from anomaly_protocols.stream import Readings


class Bands(NamedTuple):
    """Each is (rows, attributes). A band that is not ready is (NaN, -inf, inf)."""

    expected: Floats
    lower: Floats
    upper: Floats


class Finding(IntEnum):
    """Why a value alarmed."""

    NONE = 0
    OUTSIDE = 1
    STUCK = 2
    ZEROS = 3


class Verdicts(NamedTuple):
    """Each is (rows, attributes). `value` is what was judged: for a running total, its increment."""

    value: Floats
    score: Floats
    expected: Floats
    lower: Floats
    upper: Floats
    ready: Mask
    regime_change: Mask
    finding: NDArray[np.int8]

    @classmethod
    def against(cls, bands: Bands, judged: Floats, given: Floats) -> Self:
        """`score_in_band` for many values. One that was given but cannot be judged, as a first total, scores 0."""
        ready = ~np.isnan(bands.expected)
        score = scores_within(judged, *bands)
        score[~ready | np.isnan(judged)] = 0.0
        score[np.isinf(given) | np.isinf(judged)] = HIGHEST_SCORE
        score[np.isnan(given)] = np.nan
        outside = (score >= ALARM_LINE).astype(np.int8)
        return cls(judged, score, *bands, ready, np.zeros_like(ready), outside)

    @classmethod
    def unknown(cls, rows: int, attributes: int) -> Self:
        """For rows that no model judges."""
        missing = np.full((rows, attributes), np.nan)
        bands = Bands(missing.copy(), np.full_like(missing, -np.inf), np.full_like(missing, np.inf))
        return cls.against(bands, missing, missing)

    def worst(self) -> NDArray[np.intp]:
        """Each row's attribute with the highest score. Of those that score 0, one that is ready goes first."""
        rank = np.where(self.ready | (self.score > 0), self.score, -1.0)
        places: NDArray[np.intp] = np.where(np.isnan(self.score), -2.0, rank).argmax(axis=1)
        return places

    def each(self, threshold: float) -> Readings:
        """Readings with a column for each attribute."""
        band = self.expected, self.lower, self.upper
        return Readings(self.score, self.score >= threshold, self.ready, *band, self.regime_change)

    def readings(self, threshold: float) -> Readings:
        """Those of each row's worst attribute. A regime change of any attribute is the row's."""
        if self.score.shape[1] == 1:
            return Readings._make(field[:, 0] for field in self.each(threshold))
        worst = np.arange(len(self.score)), self.worst()
        readings = Readings._make(field[worst] for field in self.each(threshold))
        return readings._replace(regime_change=np.asarray(self.regime_change.any(axis=1)))


class Explained(NamedTuple):
    """Rows judged in full. `reasons` has the words for each alarm, by its row's position."""

    attributes: tuple[str, ...]
    verdicts: Verdicts
    readings: Readings
    reasons: dict[int, str]


def score_in_band(value: float, expected: float, lower: float, upper: float) -> float:
    """The score of a known value."""
    if math.isinf(value):
        return HIGHEST_SCORE
    return score_within(value, expected, lower, upper) if expected == expected else 0.0
