"""The detectors that keep a few numbers for each attribute. Each follows its kernel, operation by operation."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from detectors.numerics.statistics import MAD_OF_STANDARD_NORMAL
from serialization.sql.exporting import register_sql
from serialization.sql.query import Query, in_range
from serialization.sql.terms import Sql, Term


def _weighted(query: Query, each: Iterable[Any]) -> list[Any]:
    """Of one thing an attribute. An unweighted one is always missing, and so has no part in a formula."""
    return [thing for thing, attribute in zip(each, query.attributes, strict=True) if attribute.has_weight]


def _learned(query: Query, field: str) -> Iterator[Term]:
    """One number of each weighted attribute's encoder."""
    for encoders in _weighted(query, zip(*(model.encoders for model in query.members), strict=True)):
        numbers = [in_range(getattr(each, field), is_scale=field == "scale") for each in encoders]
        yield query.varying(field, numbers)


def _standardised(query: Query, cells: list[Sql], center: str) -> list[Any]:
    parts = zip(_weighted(query, cells), _learned(query, center), _learned(query, "scale"), strict=True)
    return [query.let("z", query.ratio(cell - middle, scale)) for cell, middle, scale in parts]


def _combined(query: Query, center: str) -> Term:
    zs = _standardised(query, query.numbers, center)
    known = list(map(query.known, zs))
    if query.options.takes_largest:
        return query.greatest(*(query.coalesce(abs(z), 0.0) for z in known))
    # Only rows with gaps pay for the test of each value.
    whole = query.known(query.let("squares", query.total(z * z for z in zs))) / float(len(zs))
    squares = query.total(query.coalesce(query.known(z * z), 0.0) for z in zs)
    return query.sqrt(query.coalesce(whole, squares / query.greatest(query.count_known(known), 1)))


@register_sql("z_score")
def z_score(query: Query) -> Term:
    return _combined(query, "mean")


@register_sql("modified_z_score")
def modified_z_score(query: Query) -> Term:
    return _combined(query, "median") * MAD_OF_STANDARD_NORMAL


@register_sql("iqr")
def iqr(query: Query) -> Term:
    fields = (_learned(query, field) for field in ("q1", "q3", "scale"))
    excesses = []
    for at, q1, q3, scale in zip(_weighted(query, range(len(query.attributes))), *fields, strict=True):
        x = query.unrounded(at, q1, q3)
        excess = query.case((x < q1, q1 - x), (x > q3, x - q3), otherwise=0.0)
        excesses.append(query.let("excess", query.ratio(excess, scale)))
    if query.options.takes_largest:
        return query.greatest(*excesses) / query.options.fence_multiplier
    outside = query.total(query.case((each > 0.0, 1), otherwise=0) for each in excesses)
    mean_square = query.total(each * each for each in excesses) / query.greatest(outside, 1)
    return query.sqrt(mean_square) / query.options.fence_multiplier


@register_sql("ewma")
def ewma(query: Query) -> Term:
    decay = 1 - query.options.smoothing_factor
    weight = query.table("weights", [np.append(0.0, query.members[0].step_weights)] * len(query.members))
    level: Term = 0.0
    steps: Term = 0
    largest: Term = 0.0
    for at, ratio in enumerate(_standardised(query, query.values, "mean"), 1):
        z, (before, earlier) = query.let("z", query.capped(ratio)), (level, steps)
        level = query.let(
            "level", query.case((z.is_null(), before), otherwise=z + decay * query.flushed(before))
        )
        steps = query.let("steps", earlier + query.count_known([z]))
        step_weight = query.case((steps.equals(at), weight(at)), otherwise=weight(steps))
        largest = query.let("largest", query.greatest(largest, abs(level) * step_weight))
    return largest / query.options.control_limit_multiplier


@register_sql("cusum")
def cusum(query: Query) -> Term:
    allowance = query.options.allowance
    up: Term = 0.0
    down: Term = 0.0
    largest: Term = 0.0
    for ratio in _standardised(query, query.values, "mean"):
        z = query.let("z", query.capped(ratio))
        up = query.let("up", query.greatest(query.coalesce(up + z - allowance, up), 0.0))
        down = query.let("down", query.greatest(query.coalesce(down - z - allowance, down), 0.0))
        largest = query.let("largest", query.greatest(largest, up, down))
    return largest
