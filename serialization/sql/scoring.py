"""The score rule, the labels and a fleet's policy for unseen keys, around a detector's formula."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

from anomaly_protocols import scores
from anomaly_protocols.banded import Bands
from anomaly_protocols.scores import ALARM_LINE, HIGHEST_SCORE, Label
from anomaly_protocols.scoring_columns import PREDICTION, SCORE, band_column_name
from serialization.sql.query import Query, in_range
from serialization.sql.terms import Sql, Term


class Banded(NamedTuple):
    """What a band detector's formula gives. `bands` has each judged attribute's (expected, lower, upper).

    `expected` is NULL while an attribute is not ready, and an absent limit is infinite.
    """

    is_unjudged: Term
    bands: list[tuple[Term, Term, Term]]


def added_columns(query: Query, formula: Callable[[Query], Any], threshold: float) -> dict[str, Sql]:
    result = formula(query)
    cells = (
        value
        if attribute.is_continuous
        else query.case((query.column(attribute.name).is_null(), None), otherwise=0.0)
        for attribute, value in zip(query.attributes, query.values, strict=True)
        if attribute.has_weight
    )
    is_empty, unjudged, limits = query.first_known(cells).is_null(), _without_model(query), {}
    if query.options.has_bands:
        unjudged.append((result.is_unjudged, None))
        names = query.members[0].judged_attributes
        numbers = {
            a.name: value for a, value in zip(query.attributes, query.values, strict=True) if a.is_continuous
        }
        values = [numbers.pop(name) for name in names]
        score = query.greatest(
            *(_in_band(query, value, *band) for value, band in zip(values, result.bands, strict=True))
        )
        if len(names) < len(query.attributes):
            is_empty = query.first_known(values).is_null()
            score = query.case(
                *((abs(each).equals(math.inf), HIGHEST_SCORE) for each in numbers.values()), otherwise=score
            )
        for attribute, band in zip(names, result.bands, strict=True):
            for part, limit in zip(Bands._fields, band, strict=True):
                name = band_column_name(part, attribute, is_alone=len(names) == 1)
                finite = query.case((abs(query.double(query.sql(limit))) < math.inf, limit))
                limits[name] = query.double(query.sql(query.case(*unjudged, otherwise=finite)))
    else:
        limit = query.parameter("limit", lambda model: in_range(model.limit))
        score = _from_raw(query, query.let("raw", result), limit)
    score = query.let("score", query.case(*unjudged, (is_empty, None), otherwise=score))
    label = query.case(
        (score >= threshold, Label.ANOMALY.value),
        (score < threshold, Label.NORMAL.value),
        otherwise=Label.UNKNOWN.value,
    )
    return {SCORE: score, PREDICTION: label, **limits}


def _without_model(query: Query) -> list[tuple[Term, Term]]:
    """The branch for a row whose key has no model."""
    if (fleet := query.fleet) is None:
        return []
    keys = list(map(query.column, fleet.by))
    if query.has_fallback:
        return [(reduce(operator.or_, (key.is_null() for key in keys)), None)]
    is_unseen = query.keyed("member", [1] * len(fleet)).is_null()
    if fleet.unseen_keys != "error":
        return [(is_unseen, None)]
    shown = (query.coalesce(query.cast(key, query.engine.text), "NULL").text() for key in keys)
    key = Sql.verbatim(query.engine, " || ', ' || ".join(shown))
    return [(is_unseen, query.failure("no model for the key ", key, query.engine.double))]


def _from_raw(query: Query, raw: Sql, limit: Term) -> Term:
    """`scores.score_from_raw`."""
    share = raw / (raw + limit)
    # A share that would underflow is 0 by the first branch, for an engine that would otherwise stop.
    nothing = query.least(limit, 1.0) * 1e-150 if query.engine.traps else 0.0
    return query.case((raw <= nothing, 0.0), (raw >= limit * 2.0**52, HIGHEST_SCORE), otherwise=share)


def _in_band(query: Query, value: Sql, expected: Term, lower: Term, upper: Term) -> Term:
    """`scores.score_within`; 0 for a value that is missing or has no band."""
    if expected is None:
        return query.case((abs(value).equals(math.inf), HIGHEST_SCORE), otherwise=0.0)
    raw = query.let("distance", abs(value - expected))
    reach = query.let("reach", query.case((value > expected, upper - expected), otherwise=expected - lower))
    score = query.let(
        "share", query.case((reach.equals(math.inf), 0.0), otherwise=_from_raw(query, raw, reach))
    )
    above = value - upper > scores.ROUNDING * (abs(upper) + abs(expected))
    below = lower - value > scores.ROUNDING * (abs(lower) + abs(expected))
    return query.case(
        (abs(value).equals(math.inf), HIGHEST_SCORE),
        (raw.is_null(), 0.0),
        (above | below, query.greatest(score, ALARM_LINE)),
        otherwise=query.least(score, scores.BELOW_ALARM_LINE),
    )
