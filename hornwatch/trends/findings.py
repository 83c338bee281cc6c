"""Fitted trends as a short list of what happened and where, most important first."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.data.calendars import Calendar
from anomaly_protocols.frozen import Integers
from detectors.series.residuals import ResidualSearch
from hornwatch.causes.finding import Cause
from hornwatch.causes.leaves import RangeNames
from hornwatch.trends import wording
from hornwatch.trends.aggregation import Events
from hornwatch.trends.clusters import FittedCluster
from hornwatch.trends.history import History
from hornwatch.trends.movements import Kind, Movement, movements
from hornwatch.trends.names import SKIPPED, TOTAL, Terms, parse_name
from hornwatch.trends.periods import Span
from hornwatch.trends.thin import is_thin, noise_by_segment, worth_telling

# Changes this many steps apart, in clusters that contain one another, are one event.
_SAME_TIME = 2
# A narrower cluster heads an event if it accounts for this share of the widest one's effect.
_ACCOUNTS_FOR = 0.7
# Gaussian noise of a known size would give an anomaly in this share of tables, however many points they have.
_BY_CHANCE = 0.01
# A shift's causes are sought in so many steps after it, or in a week if that is longer, before other changes mix in.
_SHIFT_STEPS = 14


@dataclass(frozen=True)
class TrendFinding:
    """One event, in the narrowest cluster that accounts for it. It prints as `hornwatch trends` tells it.

    Attributes:
        kind: A "shift" to a new level, a "turn" of the slope, an "episode" that passed, or an "anomaly".
        cluster: The cluster's name.
        segment: The cluster as a value for each measure.
        start: When it began.
        end: When it was over.
        actual: What was seen; for a shift or a turn, the level after.
        expected: What was expected; for a shift or a turn, the level before.
        slopes: The slopes before and after, if they matter.
        effect: What it added to the whole metric while it lasted, by which findings are ranked.
        causes: The causes at that time that lie in or around the cluster.
        also_in: The other clusters that show it.
        text: The event in a sentence.

    >>> import hornwatch as hw
    >>> sales = [{"day": day, "shop": shop, "sold": 20 if shop == "west" and day >= 20 else 50}
    ...          for day in range(30) for shop in ("north", "west")]
    >>> frame = hw.MetricFrame(sales, index_name="day", metric_name="sold", measures_names=["shop"])
    >>> trends = frame.fit_trends("all")
    >>> first = trends.findings()[0]
    >>> first.kind, first.segment, round(first.expected), round(first.actual)
    ('shift', {'shop': 'west'}, 50, 20)
    """

    kind: Kind
    cluster: str
    segment: Terms
    start: Any
    end: Any
    actual: float
    expected: float
    slopes: tuple[float, float] | None
    effect: float
    causes: tuple[Cause, ...]
    also_in: tuple[Terms, ...]
    text: str
    _range_names: RangeNames = field(default_factory=dict, repr=False, compare=False)

    def __str__(self) -> str:
        details = list(wording.causes_in_words(self.causes, self.segment, self._range_names))
        if self.also_in and not details:
            details = [wording.places_in_words(self.also_in, self._range_names)]
        return "\n    ".join([self.text, *details])


class Findings(list[TrendFinding]):
    """A list that prints numbered. `left_out` counts the smaller findings, in any cluster, beyond it."""

    left_out = 0
    _if_none = "No trend change or anomaly was found."

    def of_too_few_steps(self, count: int, needed: int) -> "Findings":
        self._if_none = (
            f"No change could be sought: that takes {needed:,} steps, and the series has {count:,}."
        )
        return self

    def __str__(self) -> str:
        lines = (f"{rank:2}. {finding}" for rank, finding in enumerate(self, start=1))
        return "\n".join(lines) or self._if_none

    __repr__ = __str__


def _nested(one: Terms, other: Terms) -> bool:
    return one.items() <= other.items() or other.items() <= one.items()


class _Sighting(NamedTuple):
    """A movement in one cluster. `weight` turns the cluster's units into the total's."""

    cluster: str
    terms: Terms
    movement: Movement
    weight: float

    @property
    def rate(self) -> float:
        return self.movement.rate * self.weight

    @property
    def onset(self) -> tuple[int, int]:
        """The first and the last position at which the same event could show elsewhere."""
        own = self.movement
        if own.kind in ("anomaly", "episode"):
            return own.start, own.end - 1
        slack = max(own.slack, _SAME_TIME // 2)
        return own.start - slack, own.start + own.ramp + slack

    def overlaps(self, other: "_Sighting") -> bool:
        if (self.movement.kind in ("shift", "turn")) != (other.movement.kind in ("shift", "turn")):
            return False
        near = self.onset[0] <= other.onset[1] and other.onset[0] <= self.onset[1]
        apart = self.cluster != other.cluster
        return near and apart and self.rate * other.rate > 0 and _nested(self.terms, other.terms)


@dataclass
class Finder:
    """What the clusters of one fit have in common. Without `events`, a finding has no causes."""

    calendar: Calendar
    metric: str
    measures: Sequence[str]
    additive: bool
    events: Events | None
    range_names: RangeNames
    _history: History | None = None

    def find(self, clusters: Sequence[FittedCluster], top: int | None) -> Findings:
        left = sorted(self._sightings(clusters), key=lambda seen: -abs(seen.movement.effect * seen.weight))
        findings = Findings()
        while left and (top is None or len(findings) < top):
            head, *echoes = group = _largest_event(left)
            findings.append(self._as_finding(head, echoes, left[0].movement.effect * left[0].weight))
            taken = set(map(id, group))
            left = [seen for seen in left if id(seen) not in taken]
        findings.left_out = len(left)
        return findings

    def _sightings(self, clusters: Sequence[FittedCluster]) -> Iterator[_Sighting]:
        points = sum(len(cluster.values) for cluster in clusters)
        beyond_chance = -NormalDist().inv_cdf(_BY_CHANCE / 2 / max(points, 1))
        search = ResidualSearch(min_z=max(ResidualSearch().min_z, beyond_chance))
        all_rows = max((cluster.rows for cluster in clusters), default=1)
        total = next((cluster for cluster in clusters if cluster.name == TOTAL), None)
        noises = np.zeros(0) if total is None else noise_by_segment(total)
        for cluster in clusters:
            is_pool = cluster.name == SKIPPED
            terms: Terms = {"clusters": SKIPPED} if is_pool else parse_name(cluster.name, self.measures)
            by_rows = 1 if self.additive else cluster.rows / all_rows
            weight = by_rows if cluster.weight is None else cluster.weight
            found = movements(cluster, search)
            if total is not None and terms and is_thin(cluster):
                found = worth_telling(found, cluster, weight, total, noises, search.min_z)
            for movement in found:
                yield _Sighting(cluster.name, terms, movement, weight)

    def _as_finding(self, head: _Sighting, echoes: list[_Sighting], effect: float) -> TrendFinding:
        movement = head.movement
        start, end = self.calendar.python_times(np.array([movement.start, movement.end]))
        return TrendFinding(
            kind=movement.kind,
            cluster=head.cluster,
            segment=head.terms,
            start=start,
            end=end,
            actual=movement.actual,
            expected=movement.expected,
            slopes=movement.slopes,
            effect=effect,
            causes=self._causes(head),
            also_in=tuple(echo.terms for echo in echoes),
            text=wording.sentence(movement, self.metric, head.terms, self.calendar, self.range_names),
            _range_names=self.range_names,
        )

    def _causes(self, head: _Sighting) -> tuple[Cause, ...]:
        """Those that lie in or around the cluster and moved its way; others belong to other events of that time."""
        if (events := self.events) is None or not self.measures or not events.has_causes:
            return ()
        span, against = _spans(head.movement, events.positions, self.calendar)
        self._history = self._history or History(events, self.calendar)
        found, steps = self._history.causes(span, against, is_certain=True), span[1] - span[0]
        return tuple(
            _in_step_with(head, cause, steps)
            for cause in found
            if _nested(cause.segment, head.terms)
            and (cause.segment or not head.terms)
            and (cause.mix_share is not None or (cause.actual - cause.expected) * head.rate > 0)
        )


def _in_step_with(head: _Sighting, cause: Cause, steps: int) -> Cause:
    """Sums are told a step, as the finding's own levels are; and its own segment has those very levels."""
    if cause.segment == head.terms:
        return replace(cause, actual=head.movement.actual, expected=head.movement.expected)
    if cause.mix_share is not None:
        return cause
    return replace(cause, actual=cause.actual / steps, expected=cause.expected / steps)


def _largest_event(sightings: list[_Sighting]) -> list[_Sighting]:
    """The sighting that places the first one's event best, and then its echoes."""
    widest = sightings[0]
    enough = [s for s in sightings if s.overlaps(widest) and abs(s.rate) >= _ACCOUNTS_FOR * abs(widest.rate)]
    head = max([widest, *enough], key=lambda seen: len(seen.terms))
    echoes = [s for s in sightings if s is not head and (s is widest or s.overlaps(head))]
    # A cluster that merely contains an echo is one too, such as a device that a country's rows fall under.
    through = [echo for echo in echoes if len(echo.terms) > len(head.terms)]
    direct = {id(head), *map(id, echoes)}
    others = (s for s in sightings if id(s) not in direct and abs(s.rate) <= abs(head.rate))
    return [head, *echoes, *(s for s in others if any(map(s.overlaps, through)))]


def _spans(movement: Movement, positions: Integers, calendar: Calendar) -> tuple[Span, Span | None]:
    """The steps in which a movement shows, and those to judge them against if too few came before."""
    start, end = movement.start, movement.end
    if movement.kind == "shift":
        end = min(end, start + movement.ramp + max([_SHIFT_STEPS, *calendar.axis.calendar_periods()]))
    later = end, min(int(positions[-1]) + 1, 2 * end - start)
    return (start, end), later if start == positions[0] else None
