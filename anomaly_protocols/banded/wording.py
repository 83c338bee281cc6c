"""A value beside its band, in words."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from anomaly_protocols.contributions import MOST_CAUSES, Contribution, format_distinct
from anomaly_protocols.scores import ALARM_LINE
from anomaly_protocols.verdicts import Finding, Verdicts


class BandContribution(Contribution):
    """A `Contribution` of a band model, which prints as a sentence.

    Attributes:
        lower: The band's lower limit.
        upper: Its upper limit.
        when: What the band depends on, in words, as in "on Tuesday 08:00" or "with wind at 11.2".
        score: The attribute's own score.
        finding: Why it alarmed, if it did.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
    >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
    >>> (part,) = model.explain(60, time="2026-01-09 03:00")
    >>> part.value < part.lower, part.finding.name
    (True, 'OUTSIDE')
    """

    lower: float = -math.inf
    upper: float = math.inf
    when: str = ""
    score: float = 0.0
    finding: Finding = Finding.NONE

    @classmethod
    def of(cls, *fields: Any, **details: Any) -> Self:
        new = cls(*fields)
        vars(new).update(details)
        return new

    @staticmethod
    def _reason(parts: Sequence[Any]) -> str:
        """The attributes that alarm, or else the one that comes nearest to it."""
        alarming = [part for part in parts if part.score >= ALARM_LINE] or parts[:1]
        unnamed = len(alarming) - MOST_CAUSES
        return "; ".join(
            [*map(str, alarming[:MOST_CAUSES]), *([f"and {unnamed:,} more"] if unnamed > 0 else [])]
        )

    def __str__(self) -> str:
        expected = self.expected if isinstance(self.expected, float) else math.nan
        value, usual, lower, upper = format_distinct(self.value, expected, self.lower, self.upper)
        seen = {Finding.STUCK: f"stuck at {value}", Finding.ZEROS: "zero for improbably long"}
        words = f"{self.attribute} is {seen.get(self.finding, value)} {self.when}".rstrip()
        if self.expected is None:
            return words
        band = {
            (True, True): f" ({lower} to {upper})",
            (True, False): f" (at least {lower})",
            (False, True): f" (at most {upper})",
        }.get((math.isfinite(self.lower), math.isfinite(self.upper)), "")
        return f"{words}, expected {usual}{band}"


def explanation(
    names: Sequence[str], verdicts: Verdicts, row: int, when: Sequence[str]
) -> list[BandContribution]:
    """A row's known attributes, largest share first. `when` has the circumstances of each."""
    value, score, expected, lower, upper, _, _, finding = (field[row].tolist() for field in verdicts)
    known = np.flatnonzero(~np.isnan(verdicts.value[row]) & ~np.isnan(verdicts.score[row])).tolist()
    # The score rule undone: a weight is the distance from what was expected, over the band's reach on that side.
    weights = {at: score[at] / (1 - score[at]) for at in known}
    total = sum(weights.values())
    return [
        BandContribution.of(
            names[at],
            value[at],
            None if math.isnan(expected[at]) else expected[at],
            weights[at] / total if total else 0.0,
            lower=lower[at],
            upper=upper[at],
            when=when[at],
            score=score[at],
            finding=Finding(finding[at]),
        )
        for at in sorted(known, key=lambda at: -weights[at])
    ]
