"""Explanations in words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from anomaly_protocols.banded.wording import BandContribution, format_distinct, reason
from anomaly_protocols.data.tables import Table
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.model import MOST_CAUSES, Contribution, Model

# A cause is named if its share is at least this part of the largest.
_NOTABLE = 0.4


def against(value: Any, expected: Any, when: str = "") -> str:
    """What was seen, and what was expected if that is something else.

    >>> against(2_000_000.4, 2_000_000.0), against(7.0, 7.0), against("open", "shut", " at noon")
    ('2,000,000.4, expected 2,000,000', '7', 'open at noon, expected shut')
    """
    differs = expected is not None and expected == expected and expected != value
    texts = [value, expected] if differs else [value]
    if all(isinstance(each, float) for each in texts):
        texts = format_distinct(*texts)
    return f"{texts[0]}{when}" + (f", expected {texts[1]}" if differs else "")


def notable(weights: Sequence[float] | Floats) -> list[int]:
    """The positions of the few weights that are worth naming, largest first."""
    largest = sorted(range(len(weights)), key=lambda at: -weights[at])[:MOST_CAUSES]
    return [at for at in largest if weights[at] >= _NOTABLE * weights[largest[0]]]


def causes(contributions: Sequence[Contribution]) -> list[Contribution]:
    telling = [part for part in contributions if part.value != part.expected] or contributions
    return [telling[at] for at in notable([part.share for part in telling])]


def in_words(contributions: Sequence[Contribution]) -> str:
    """
    >>> in_words([Contribution("flow", 2.0, 31.5, 0.9), Contribution("valve", "open", "shut", 0.1)])
    'flow is 2, expected 31.5'
    """
    if banded := [part for part in contributions if isinstance(part, BandContribution)]:
        return reason(banded)
    return "; ".join(
        f"{cause.attribute} is {against(cause.value, cause.expected)}" for cause in causes(contributions)
    )


def reasons(model: Model[Any] | Fleet, table: Table, alarms: Mask) -> list[str | None]:
    """The reason for each alarm among the table's rows, and None for the other rows."""
    rows = np.flatnonzero(alarms).tolist()
    words: list[str | None] = [None] * len(alarms)
    for row, explanation in zip(rows, model.explain_many(table, rows), strict=True):
        words[row] = in_words(explanation)
    return words
