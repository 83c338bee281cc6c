"""An attribute's part in a score, and such parts in words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from anomaly_protocols.data.cells import Category
from anomaly_protocols.frozen import Floats

# The most attributes that a reason names.
MOST_CAUSES = 3
# A cause is named if its share is at least this part of the largest.
_NOTABLE = 0.4
# Significant digits: the fewest for an estimate, the fewest for what was seen, and enough for any two floats.
_ESTIMATE_DIGITS, _SEEN_DIGITS, _ALL_DIGITS = 3, 6, 17
# Numbers of this size are written with all their whole digits, and no exponent.
_WRITTEN_OUT = (100, 1e15)
# Below this, a number is written with an exponent.
_DUST = 1e-4


class Contribution(NamedTuple):
    """One attribute's part in a score, as `explain` gives it. It prints as a sentence.

    Attributes:
        attribute: Its name.
        value: What was seen.
        expected: What was expected, or None if nothing was.
        share: Its share of the blame, from 0 to 1.

    >>> import hornwatch as hw
    >>> hw.learn({"heat": [19, 21]}, "z_score").explain(35)
    [Contribution(attribute='heat', value=35.0, expected=20.0, share=1.0)]
    """

    attribute: str
    value: Any
    expected: Category | None
    share: float

    @staticmethod
    def _reason(parts: Sequence[Any]) -> str:
        words = "; ".join(map(str, causes(parts)))
        return f"it resembles known anomalies: {words}" if getattr(parts[0], "resembles", False) else words

    def __str__(self) -> str:
        return f"{self.attribute} is {against(self.value, self.expected)}"


class Remarked(Contribution):
    """With a `remark` in place of what was expected, or of a row that `resembles` known anomalies."""

    remark: str = ""
    resembles: bool = False

    @classmethod
    def of(cls, part: Contribution, **details: Any) -> "Remarked":
        new = cls(*part)
        vars(new).update(getattr(part, "__dict__", {}), **details)
        return new

    def __str__(self) -> str:
        return (
            f"{self.attribute} is {self.value}, which is {self.remark}" if self.remark else super().__str__()
        )

    def __repr__(self) -> str:
        return repr(Contribution(*self))


def without_dust(estimate: float, *beside: float) -> float:
    """0 for what rounding or a fit left of it. It must be tiny itself: 5 is no dust beside an error code of 1e30.

    >>> without_dust(2e-19, 0.3), without_dust(2e-19, 3e-19), without_dust(5.0, 1e30)
    (0.0, 2e-19, 5.0)
    """
    return 0.0 if any(abs(estimate) < _DUST * min(abs(other), 1.0) for other in beside) else estimate


def format_distinct(seen: float, *estimates: float) -> list[str]:
    """Rounded, but no further than keeps the numbers in their order, and so different ones apart.

    >>> format_distinct(5.0, 640.27, 410.4, 12900.2), format_distinct(20.02, 20.0, 19.99, 20.01)
    (['5', '640', '410', '12,900'], ['20.02', '20', '19.99', '20.01'])
    """
    estimates = tuple(without_dust(each, seen) for each in estimates)
    numbers = (seen, *estimates)
    for digits in range(_ESTIMATE_DIGITS, _ALL_DIGITS + 1):
        texts = [_rounded(seen, max(digits, _SEEN_DIGITS)), *(_rounded(each, digits) for each in estimates)]
        pairs = [(number, float(text.replace(",", ""))) for number, text in zip(numbers, texts, strict=True)]
        if all((a < b) == (a_shown < b_shown) for a, a_shown in pairs for b, b_shown in pairs):
            break
    return texts


def _rounded(number: float, digits: int) -> str:
    if _WRITTEN_OUT[0] <= abs(number) < _WRITTEN_OUT[1]:
        digits = max(digits, len(f"{abs(number):.0f}"))
    return f"{number + 0.0:,.{digits}g}"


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
    return contributions[0]._reason(contributions) if contributions else ""
