"""Fitted trends as a short list of what happened, most important first, in an analyst's words."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from anomaly_protocols.printable import printable
from anomaly_protocols.scores import ALARM_LINE
from detectors.series.residuals import ResidualSearch
from detectors.statistics import normal_mad
from hornwatch.trends.fitted import FittedCluster, Trends
from hornwatch.trends.names import TOTAL, Terms, in_plain_words, parse_name

# Changes this many steps apart, in clusters that contain one another, are one event.
_SAME_TIME = 2
_EPISODE_STEPS = 10
# A narrower cluster heads an event if it accounts for this share of the widest one's effect.
_ACCOUNTS_FOR = 0.7


def number(value: float) -> str:
    """
    >>> number(12345.678), number(-0.012345)
    ('12,346', '-0.0123')
    """
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _percent(change: float, base: float) -> str:
    return f" ({change / abs(base):+.0%})" if abs(base) > abs(change) / 100 else ""


@dataclass(frozen=True)
class Finding:
    """`effect` is what the event added to the whole metric, over the steps in which it can be measured."""

    cluster: str
    terms: Terms
    position: int
    lasting: bool
    effect: float
    rate: float
    text: str

    def overlaps(self, other: "Finding") -> bool:
        nested = self.terms.items() <= other.terms.items() or other.terms.items() <= self.terms.items()
        near = abs(self.position - other.position) <= _SAME_TIME * self.lasting
        return near and nested and self.lasting == other.lasting and self.rate * other.rate > 0


def _changes(cluster: FittedCluster, step: str) -> Iterator[tuple[int, float, float, str]]:
    """Changes from one long segment to the next. The short ones between them are told as one episode."""
    lines, positions = cluster.lines, cluster.positions
    lengths = np.diff(lines.starts, append=positions[-1] + 1)
    ends = lines.intercepts + lines.slopes * lengths
    long = np.flatnonzero(lengths >= min(_EPISODE_STEPS, lengths.sum() / 10, lengths.max())).tolist()
    straight = lines.straight_at(positions.astype(np.float64))
    noise = normal_mad(cluster.values - cluster.trend)
    for before, at in pairwise([-1, *long, len(lengths)]):
        if at > before + 1:
            start, length = lines.starts[before + 1], lengths[before + 1 : at].sum()
            usual = ends[before] if before >= 0 else lines.intercepts[at]
            level = straight[(positions >= start) & (positions < start + length)].mean()
            steps = "steps" if " " in step else f"{step}s"
            text = f"averaged {number(level)} for {length:.0f} {steps}, against a usual {number(usual)}"
            yield int(start), (level - usual) * length, level - usual, text + _percent(level - usual, usual)
        if before < 0 or at == len(lengths):
            continue
        jump, bend = lines.intercepts[at] - ends[before], lines.slopes[at] - lines.slopes[before]
        horizon, parts = min(lengths[before], lengths[at]), []
        if abs(jump) >= abs(bend) * horizon / 4:
            levels = f"from {number(ends[before])} to {number(lines.intercepts[at])}"
            parts.append(f"{'rose' if jump > 0 else 'fell'} {levels}{_percent(jump, ends[before])}")
        if abs(bend) * horizon > abs(jump):
            slopes = " to ".join(
                ("+" if slope > 0 else "") + number(slope) for slope in lines.slopes[[before, at]]
            )
            parts.append(f"turned from {slopes} per {step}")
        rate = jump + bend * horizon / 2
        if at == before + 1 or abs(rate) > 3 * noise:
            yield int(lines.starts[at]), rate * lengths[at], rate, " and ".join(parts)


def _anomalies(cluster: FittedCluster) -> Iterator[tuple[int, float, float, str]]:
    trend = cluster.trend
    for at in np.flatnonzero(cluster.scores(ResidualSearch()) >= ALARM_LINE):
        value, miss = cluster.values[at], cluster.values[at] - trend[at]
        text = f"was {number(value)} where {number(trend[at])} was expected{_percent(miss, trend[at])}"
        yield int(cluster.positions[at]), miss, miss, text


def events(trends: Trends, *, additive: bool, most: int) -> tuple[list[list[Finding]], int]:
    """The largest events, each as the finding that places it best and then its echoes; and how many findings remain."""
    step, all_rows = (
        str(trends.calendar.axis).removeprefix("1 "),
        max((c.rows for c in trends.clusters), default=1),
    )
    step = "step" if trends.calendar.axis.unit == "integer" else step
    findings = []
    for cluster in trends.clusters:
        terms, weight = (
            parse_name(cluster.name, trends.measures_names),
            1 if additive else cluster.rows / all_rows,
        )
        for lasting, found in ((True, _changes(cluster, step)), (False, _anomalies(cluster))):
            findings += [
                Finding(cluster.name, terms, at, lasting, e * weight, r * weight, text)
                for at, e, r, text in found
            ]
    findings.sort(key=lambda finding: -abs(finding.effect))
    groups: list[list[Finding]] = []
    while findings and len(groups) < most:
        widest = findings[0]
        enough = [
            f
            for f in findings
            if f is widest or (f.overlaps(widest) and abs(f.rate) >= _ACCOUNTS_FOR * abs(widest.rate))
        ]
        head = max(enough, key=lambda finding: len(finding.terms))
        echoes = [f for f in findings if f is not head and (f is widest or f.overlaps(head))]
        # A cluster that merely contains an echo is one too, such as a device that a country's rows fall under.
        through = [e for e in echoes if len(e.terms) > len(head.terms)]
        direct = {id(head), *map(id, echoes)}
        echoes += [
            f
            for f in findings
            if id(f) not in direct and abs(f.rate) <= abs(head.rate) and any(map(f.overlaps, through))
        ]
        groups.append([head, *echoes])
        taken = set(map(id, groups[-1]))
        findings = [finding for finding in findings if id(finding) not in taken]
    return groups, len(findings)


def describe(group: list[Finding], trends: Trends) -> str:
    head, *echoes = group
    when = f"{'From' if head.lasting else 'On'} {trends.calendar.label(head.position)}"
    where = "overall" if head.cluster == TOTAL else f"in {in_plain_words(head.terms)}"
    text = printable(f"{when}, {trends.metric_name} {where} {head.text}.")
    if echoes:
        more = f"; and {len(echoes) - 4} more" if len(echoes) > 4 else ""
        places = "; ".join(in_plain_words(echo.terms) for echo in echoes[:4])
        text += f"\n    It also shows in: {printable(places)}{more}."
    return text


def describe_comparison(
    rows: list[dict[str, Any]], measures: tuple[str, ...], *, additive: bool
) -> Iterator[str]:
    figure = "sum" if additive else "mean"
    for row in rows:
        before, after = (row[f"{figure}_{side}"] for side in "xy")
        levels = " to ".join("nothing" if level is None else number(level) for level in (before, after))
        where = in_plain_words(parse_name(row["cluster"], measures))
        text = f"{where}: {levels}{_percent(row['change'] or 0, before or 0)}"
        if row["cluster"] == TOTAL:
            yield text + (
                f", over {row['cnt_x']:,} and {row['cnt_y']:,} steps" if row["cnt_x"] != row["cnt_y"] else ""
            )
        else:
            yield text + (
                "" if row["share_of_change"] is None else f", {row['share_of_change']:.0%} of the change"
            )
