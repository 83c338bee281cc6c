"""What a model says of rows: scores, and bands and reasons if it has any."""

import math
from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.frozen import Floats, Mask, read_only
from anomaly_protocols.observations import Rows
from anomaly_protocols.readings import UNKNOWN_READING, Readings
from anomaly_protocols.scores import ALARM_LINE, HIGHEST_SCORE, score_within, scores_within

# One cell each, which any number of rows can share.
_NO_BAND = [read_only(np.array([blank])) for blank in UNKNOWN_READING[3:]]


class Bands(NamedTuple):
    """What a band model expects. Each field has a row for each time and a column for each attribute.

    Attributes:
        expected: The expected values; NaN where a band is not ready.
        lower: The lower limits; minus infinity where there is none.
        upper: The upper limits; infinity where there is none.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> hw.Bands(expected=np.array([[10.0]]), lower=np.array([[8.0]]), upper=np.array([[12.0]])).upper.shape
    (1, 1)
    """

    expected: Floats
    lower: Floats
    upper: Floats


class Finding(IntEnum):
    """Why a value alarmed: it is outside its band, is stuck, or has been zero for improbably long.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
    >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
    >>> model.explain(60, time="2026-01-09 03:00")[0].finding
    <Finding.OUTSIDE: 1>
    """

    NONE = 0
    OUTSIDE = 1
    STUCK = 2
    ZEROS = 3


class Verdicts(NamedTuple):
    """What bands say of values. Each field has a row for each time and a column for each attribute.

    Attributes:
        value: What was judged: for a running total, its growth.
        score: Its score.
        expected: What was expected.
        lower: The lower limit.
        upper: The upper limit.
        ready: Whether there was a band yet.
        regime_change: Whether the stream saw a lasting change.
        finding: Why it alarmed, as the number of a `Finding`.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> bands = hw.Bands(expected=np.array([[10.0]]), lower=np.array([[8.0]]), upper=np.array([[12.0]]))
    >>> values = np.array([[16.0]])
    >>> hw.Verdicts.against(bands, values, values).score.tolist()
    [[0.75]]
    """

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
    """Rows judged in full, as `update_explained` gives them.

    Attributes:
        attributes: The attributes' names.
        verdicts: The verdict on each attribute of each row.
        readings: The verdict on each row, which is that on its worst attribute.
        reasons: The words for each alarm, by its row's position.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
    >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
    >>> list(model.stream().update_explained([100, 60], ["2026-01-09 00:00", "2026-01-09 01:00"]).reasons)
    [1]
    """

    attributes: tuple[str, ...]
    verdicts: Verdicts
    readings: Readings
    reasons: dict[int, str]

    @classmethod
    def of_scores(cls, scores: Floats, threshold: float) -> Self:
        """For a model that judges a row as a whole, and so no attribute on its own."""
        blanks = (np.ndarray(len(scores), blank.dtype, blank, strides=(0,)) for blank in _NO_BAND)
        nothing = np.empty((len(scores), 0))
        readings = Readings(scores, scores >= threshold, scores == scores, *blanks)
        return cls((), Verdicts._make([nothing] * len(Verdicts._fields)), readings, {})

    @classmethod
    def of_readings(cls, names: tuple[str, ...], values: Floats, readings: Readings) -> Self:
        """For a stream of one attribute."""
        score, is_anomaly, ready, *band, regime_change = (field[:, None] for field in readings)
        verdicts = Verdicts._make([values, score, *band, ready, regime_change, is_anomaly.view(np.int8)])
        return cls(names, verdicts, readings, {})

    @classmethod
    def gathered(cls, names: tuple[str, ...], count: int, parts: Iterable["Part"], threshold: float) -> Self:
        """Each key's verdicts and reasons, put back at its rows."""
        whole, reasons = None, dict[int, str]()
        for rows, verdicts, words in parts:
            if isinstance(rows, slice):
                return cls(names, verdicts, verdicts.readings(threshold), words)
            whole = whole or Verdicts.unknown(count, len(names))
            for field in Verdicts._fields:
                getattr(whole, field)[rows] = getattr(verdicts, field)
            reasons.update((int(rows[at]), text) for at, text in words.items())
        whole = whole or Verdicts.unknown(count, len(names))
        return cls(names, whole, whole.readings(threshold), dict(sorted(reasons.items())))

    def take(self, rows: NDArray[np.int64]) -> Self:
        """Those of some rows, in the order given."""
        return self._replace(
            verdicts=Verdicts._make(field[rows] for field in self.verdicts),
            readings=Readings._make(field[rows] for field in self.readings),
            reasons={at: self.reasons[row] for at, row in enumerate(rows.tolist()) if row in self.reasons},
        )

    def without(self, rows: NDArray[np.int64]) -> Self:
        """With these rows as if no model had judged them."""
        readings, verdicts = (
            Readings._make(map(np.array, self.readings)),
            Verdicts._make(map(np.array, self.verdicts)),
        )
        blanks = (*UNKNOWN_READING, *Verdicts.unknown(1, len(self.attributes)))
        fields: list[Any] = [*readings, *verdicts]
        for field, blank in zip(fields, blanks, strict=True):
            field[rows] = blank
        reasons = {row: words for row, words in self.reasons.items() if readings.is_anomaly[row]}
        return self._replace(verdicts=verdicts, readings=readings, reasons=reasons)

    def alarms(self) -> list[int]:
        rows: list[int] = np.flatnonzero(self.readings.is_anomaly).tolist()
        return rows


# Some rows, their verdicts, and their reasons by position among those rows.
Part = tuple[Rows, Verdicts, dict[int, str]]


def score_in_band(value: float, expected: float, lower: float, upper: float) -> float:
    """The score of a known value."""
    if math.isinf(value):
        return HIGHEST_SCORE
    return score_within(value, expected, lower, upper) if expected == expected else 0.0
