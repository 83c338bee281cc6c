"""The bands of `regression`, step by step as in `detectors.regression.kernel`."""

import math
from typing import Any

import numpy as np

from anomaly_protocols.caps import SINGLE_CAP, SQUARE_CAP
from anomaly_protocols.errors import OptionError
from detectors.numerics.trees import Trees
from detectors.regression.calendar import PARTS, calendar_part
from detectors.regression.kernel import LEAST_REACH, MISSING
from detectors.regression.state import Input, Relation
from serialization.sql.bands import CALENDAR_SHIFT, floored, from_scale, is_unjudged, tolerated
from serialization.sql.exporting import register_sql
from serialization.sql.labels import category
from serialization.sql.query import Query
from serialization.sql.scoring import Banded
from serialization.sql.terms import Term
from serialization.sql.times import Whole, read_times

# Beyond this, an engine takes minutes and gigabytes to plan the query.
_MOST_SPLITS = 50_000


@register_sql("regression")
def regression(query: Query) -> Banded:
    """A fleet's models each have trees of their own, so the query holds them all, and picks one by the key."""
    splits = sum(len(each.trees.columns) for model in query.members for each in model.relations)
    query.engine.check_size(splits, _MOST_SPLITS, "splits")
    local, unjudged = None, False
    if timed := [model for model in query.members if model.clock is not None]:
        if any(model.clock != timed[0].clock for model in timed):
            raise OptionError(
                "unsupported_export",
                "the fleet's models differ in their time's column or zone; give one time_zone",
            )
        history = min(model.period[0] for model in timed), max(model.period[1] for model in timed)
        instant, local = read_times(query, timed[0].clock, history)
        needs_time = query.parameter("timed", lambda model: int(model.clock is not None)) > 0
        unjudged = is_unjudged(query, timed[0].clock, instant, local) & needs_time
    member, bands = query.varying("model", range(len(query.members))), []
    for relations in zip(*(model.relations for model in query.members), strict=True):
        each = [_band(query, relation, local) for relation in relations]
        picked = (
            query.case(*((member < at + 1, own) for at, own in enumerate(parts[:-1])), otherwise=parts[-1])
            for parts in zip(*each, strict=True)
        )
        bands.append(tuple(query.let("band", query.double(query.sql(part))) for part in picked))
    return Banded(unjudged, bands)


def _band(query: Query, relation: Relation, local: Term) -> tuple[Term, Term, Term]:
    seen, effects, below, above = [], [0.0], [0.0], [0.0]
    for own in relation.inputs:
        value = query.let("input", _input(query, own, local))
        seen += [query.let("seen", query.coalesce(value, missing)) for missing in (-MISSING, MISSING)]
        doubt: Term = 0.0
        if own.kind == "category":
            effects.append(query.coalesce(value, 0.0))
        elif own.kind == "number":
            beyond = query.greatest(own.low - value, value - own.high, 0.0)
            share = query.least(beyond / max(own.high - own.low, 1 / SQUARE_CAP), SINGLE_CAP)
            doubt = query.let("doubt", share * (own.doubt_below + own.doubt_above))
        below.append(query.case((value.is_null(), own.doubt_below), otherwise=doubt))
        above.append(query.case((value.is_null(), own.doubt_above), otherwise=doubt))
    leaves = (_leaf(query, relation.trees, seen, tree, 0) for tree in range(relation.trees.count))
    trees = [query.let("tree", query.template(query.engine.bulky, leaf)) for leaf in leaves]
    middle = query.let(
        "middle", query.double(query.sql(relation.base + query.total(effects) + query.total([0.0, *trees])))
    )
    reach = query.let("reach", relation.limit * _spread(query, relation, middle))
    edges = (
        middle,
        middle - query.greatest(reach + query.total(below), LEAST_REACH),
        middle + query.greatest(reach + query.total(above), LEAST_REACH),
    )
    expected, lower, upper = (
        query.let("edge", floored(query, from_scale(query, vars(relation), edge), relation.never_negative))
        for edge in edges
    )
    tolerances = query.options.tolerances_of(relation.target)
    return tolerated(query, tolerances, expected, lower, upper, relation.never_negative)


def _input(query: Query, own: Input, local: Term) -> Term:
    """NULL if it is missing or new."""
    if own.kind == "calendar":
        return query.double(
            calendar_part(list(PARTS).index(own.name), Whole(query, local + CALENDAR_SHIFT)).term
        )
    at = [attribute.name for attribute in query.attributes].index(own.name)
    if own.kind == "number":
        value = query.values[at]
        return query.case(
            (value > SQUARE_CAP, SQUARE_CAP), (value < -SQUARE_CAP, -SQUARE_CAP), otherwise=value
        )
    effects: list[Any] = [None if math.isnan(effect) else effect for effect in own.effects.tolist()]
    return query.double(query.sql(category(query, query.attributes[at], [*effects, None].__getitem__)))


def _leaf(query: Query, trees: Trees, seen: list[Term], tree: int, node: int) -> Term:
    """The leaf that a row reaches from this node. A split whose sides are alike was only padding."""
    splits = 2**trees.depth - 1
    if node >= splits:
        return float(trees.leaves[tree * (splits + 1) + node - splits])
    left, right = (_leaf(query, trees, seen, tree, 2 * node + side) for side in (1, 2))
    if isinstance(left, float) and isinstance(right, float) and left == right:
        return left
    at = tree * splits + node
    return query.case((seen[trees.columns[at]] > float(trees.thresholds[at]), right), otherwise=left)


def _spread(query: Query, relation: Relation, middle: Term) -> Term:
    levels, spreads = relation.levels.tolist(), relation.spreads.tolist()
    widths, rises = np.diff(levels).tolist(), np.diff(spreads).tolist()
    between = (
        (middle < levels[at + 1], spreads[at] + (middle - levels[at]) / widths[at] * rises[at])
        for at in range(len(widths))
    )
    return query.case((middle < levels[0], spreads[0]), *between, otherwise=spreads[-1])
