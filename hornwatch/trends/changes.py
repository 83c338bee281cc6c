"""A change between two periods, split among segments so that the parts add up."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from anomaly_protocols.data.calendars import Calendar
from anomaly_protocols.data.codes import combinations_of
from anomaly_protocols.errors import DataError, OptionError
from anomaly_protocols.frozen import Floats, Integers
from anomaly_protocols.printable import printable
from hornwatch.trends import wording
from hornwatch.trends.aggregation import Events
from hornwatch.trends.comparing import Period, in_period, pulls
from hornwatch.trends.names import Terms, format_name, in_plain_words
from hornwatch.trends.results import TableKind, result_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REMAINDER = "remainder"


class Part(NamedTuple):
    """The remainder has no `segment`."""

    segment: Terms | None
    words: str
    before: float
    after: float
    contribution: float


@dataclass(frozen=True, repr=False)
class Change:
    """What each segment added to a change, as `MetricFrame.explain_change` gives it. It prints as text.

    Attributes:
        metric: What was measured.
        before: Its value in the first period.
        after: Its value in the second.
        steps: For a sum or a count, how many steps of each period have rows.
        parts: The segments, largest first, and then the remainder. Their contributions add up to `after - before`.

    >>> import hornwatch as hw
    >>> sales = {"day": [0, 0, 1, 1], "shop": ["north", "west"] * 2, "sold": [50, 50, 60, 20]}
    >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
    >>> frame.explain_change((0, 1), (1, 2))
    sold went from 100 to 80: -20 (-20%)
        -30  shop west, from 50 to 20
        +10  shop north, from 50 to 60
    """

    metric: str
    before: float
    after: float
    steps: tuple[int, int] | None
    parts: tuple[Part, ...]
    _kind: TableKind = field(default="polars", compare=False)

    def to_frame(self) -> Any:
        """A row for each part, with its `cluster`, `segment` in words, `before`, `after` and `contribution`.

        >>> import hornwatch as hw
        >>> sales = {"day": [0, 0, 1, 1], "shop": ["north", "west"] * 2, "sold": [50, 50, 60, 20]}
        >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
        >>> frame.explain_change((0, 1), (1, 2), top=1).to_frame().select("cluster", "contribution").rows()
        [('`shop`=="west"', -30.0), ('remainder', 10.0)]
        """
        segments, words, *amounts = zip(*self.parts, strict=True)
        names = [REMAINDER if segment is None else format_name(segment) for segment in segments]
        columns = zip(("cluster", "segment", *Part._fields[2:]), (names, words, *amounts), strict=True)
        return result_table({name: np.array(values) for name, values in columns}, self._kind, None)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a waterfall from the first value to the second. Needs the `plot` extra.

        Args:
            ax: The matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        >>> import hornwatch as hw
        >>> sales = {"day": [0, 0, 1, 1], "shop": ["north", "west"] * 2, "sold": [50, 50, 60, 20]}
        >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
        >>> axes = frame.explain_change((0, 1), (1, 2)).plot()
        """
        from hornwatch.trends.waterfall import draw_waterfall

        bars = [(part.words, part.contribution) for part in self._told]
        return draw_waterfall(self._headline, self.before, bars, self.after, ax)

    @property
    def _told(self) -> list[Part]:
        *segments, rest = self.parts
        return [*segments, rest] if rest.contribution or rest.words != REMAINDER else segments

    @property
    def _headline(self) -> str:
        change = self.after - self.before
        text = f"{printable(self.metric)} went {wording.from_to(self.before, self.after)}: {wording.signed(change)}"
        text += wording.percent(change, self.before)
        if self.steps and self.steps[0] != self.steps[1]:
            first, second = self.before / self.steps[0], self.after / self.steps[1]
            text += f"\nSteps with rows: {self.steps[0]:,} and {self.steps[1]:,}; for each, "
            text += wording.from_to(first, second) + wording.percent(second - first, first)
        return text

    def __str__(self) -> str:
        amounts = [wording.signed(part.contribution) for part in self._told]
        lines, width = [self._headline], max(map(len, amounts), default=0)
        for amount, part in zip(amounts, self._told, strict=True):
            levels = "" if part.segment is None else f", {wording.from_to(part.before, part.after)}"
            lines.append(f"    {amount:>{width}}  {printable(part.words)}{levels}")
        return "\n".join(lines)

    __repr__ = __str__


def explain(
    events: Events,
    calendar: Calendar,
    periods: tuple[Period, Period],
    by: tuple[str, ...],
    top: int | None,
    metric: str,
    kind: TableKind,
) -> Change:
    if callable(events.aggregation):
        raise OptionError("invalid_option", "a change cannot be split when agg_func is a function")
    sides = [in_period(events, calendar, period) for period in periods]
    segment_of_cell, examples = combinations_of([events.cell_codes[name] for name in by], events.cell_count)
    own = [_amounts(side, segment_of_cell, len(examples)) for side in sides]
    wholes = [_amounts(side, np.zeros_like(segment_of_cell), 1) for side in sides]
    before, after = (float(_levels(whole)[0]) for whole in wholes)
    if math.isnan(before + after):
        raise DataError("invalid_value", "the denominator is 0 throughout a period, so it has no ratio")
    if len(own[0]) == 1:
        contributions = own[1][0] - own[0][0]
    else:
        contributions = pulls(own[1], before, wholes[1][1, 0]) - pulls(own[0], before, wholes[0][1, 0])
    present = np.unique(segment_of_cell[np.concatenate([side.cells for side in sides])])
    shown = present[np.argsort(-np.abs(contributions[present]), kind="stable")][:top]
    parts, levels = [], np.array([_levels(each) for each in own])
    for at in shown.tolist():
        terms = events.terms_of(by, int(examples[at]))
        words = in_plain_words(terms, events.range_names)
        parts.append(Part(terms, words, float(levels[0, at]), float(levels[1, at]), float(contributions[at])))
    others = np.setdiff1d(present, shown)
    rest = after - before - math.fsum(part.contribution for part in parts)
    if events.aggregation == "distinct":
        words, rest_levels = f"{REMAINDER}: any others, less the overlap", [math.nan] * 2
    else:
        words = f"{REMAINDER}: {len(others):,} more" if len(others) else REMAINDER
        rest_levels = [float(_levels(each[:, others].sum(axis=1, keepdims=True))[0]) for each in own]
        rest = rest if len(others) else 0.0
    parts.append(Part(None, words, rest_levels[0], rest_levels[1], rest))
    has_steps = events.is_additive and not calendar.axis.pooling_step(events.positions)
    first, second = (len(np.unique(side.moments)) for side in sides)
    return Change(metric, before, after, (first, second) if has_steps else None, tuple(parts), kind)


def _amounts(events: Events, segment_of_cell: Integers, count: int) -> Floats:
    """Each segment's total over the period: one row, or for a ratio or an average its two sides."""
    segments = segment_of_cell[events.cells]
    if events.aggregation == "distinct":
        firsts = combinations_of([segments, events.values.astype(np.int64)], len(segments))[1]
        return np.array([np.bincount(segments[firsts], minlength=count)], dtype=np.float64)
    return np.array([np.bincount(segments, each, count) for each in events.amounts()])


def _levels(amounts: Floats) -> Floats:
    if len(amounts) == 1:
        return np.asarray(amounts[0])
    return np.asarray(amounts[0] / np.where(amounts[1] > 0, amounts[1], math.nan))
