"""The detectors that look at attributes together, on the encoding of `detectors.table.encoding`."""

import math
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from detectors.table.encoding import MISMATCH, UNSEEN
from detectors.table.forest_growth import LEAF
from detectors.table.isolation_forest import average_path
from serialization.sql.exporting import register_sql
from serialization.sql.labels import category
from serialization.sql.query import Query, in_range
from serialization.sql.terms import Term

# Beyond these, an engine takes minutes and gigabytes to plan the query.
_MOST_SPLIT_TERMS = 50_000
_MOST_COORDINATES, _MOST_COORDINATES_IN_SPARK = 36, 16


def _scaled(query: Query, at: int) -> Term:
    attribute, scaler, value = query.attributes[at], query.model.scalers[at], query.values[at]
    if not scaler.counts:
        return query.double(query.sql(None))
    if not attribute.is_continuous:
        ranks = {code: MISMATCH * rank for rank, code in enumerate(scaler.categories)}
        return category(query, attribute, lambda code: ranks.get(code, UNSEEN))
    if scaler.scale == 0:
        is_same = query.unrounded(at, scaler.center).equals(scaler.center)
        return query.case((value.is_null(), None), (is_same, 0.0), otherwise=UNSEEN)
    return query.capped(query.ratio(value - in_range(scaler.center), in_range(scaler.scale, is_scale=True)))


def _indicators(query: Query, zs: list[Term]) -> Iterator[Term]:
    encoding, lit = query.model.encoding, MISMATCH / math.sqrt(2)
    for at, z in enumerate(zs):
        if not encoding.discrete[at]:
            yield z
            continue
        width = int(np.count_nonzero(encoding.owners == at))
        for rank in range(width):
            matches = z >= MISMATCH * rank if rank == width - 1 else z.equals(MISMATCH * rank)
            on, off = (0.0, -lit) if rank == 0 else (lit, 0.0)
            yield query.let("indicator", query.case((z.is_null(), None), (matches, on), otherwise=off))


def _raw(query: Query, statistic: Callable[[Query, list[Term], Term], Term]) -> Term:
    """`MultivariateModel.raw` around a statistic of the coordinates and of how many attributes are known."""
    model = query.model
    zs = [query.let("z", _scaled(query, at)) for at in range(len(query.attributes))]
    known = query.let("known", query.count_known(zs))
    surprises = []
    for at, scaler in enumerate(model.scalers):
        if scaler.scale == 0 and scaler.counts:
            surprises.append(query.case((zs[at].equals(UNSEEN), scaler.surprise), otherwise=0.0))
    pairs = zip(query.values, query.attributes, strict=True)
    sizes = (query.coalesce(abs(x), 0.0) for x, a in pairs if a.is_continuous)
    is_infinite = query.let("infinite", query.greatest(0.0, *sizes) >= math.inf)
    raw = statistic(query, list(_indicators(query, zs)), known)
    return query.case(
        (known.equals(0) | is_infinite, math.inf),
        otherwise=raw * query.total([1.0, *surprises]) if surprises else raw,
    )


@register_sql("mahalanobis")
def mahalanobis(query: Query) -> Term:
    return _raw(query, _distance)


def _distance(query: Query, columns: list[Term], known: Term) -> Term:
    """Gaussian elimination on the covariance, in which a missing coordinate is no pivot: it is integrated out."""
    model, width = query.model, len(columns)
    most = _MOST_COORDINATES_IN_SPARK if query.engine.name == "spark" else _MOST_COORDINATES
    query.engine.check_size(width, most, "numbers and categories")
    beyond_residual = (model.components.T * (model.variances - model.residual_variance)) @ model.components
    covariance: list[list[Term]] = (beyond_residual + model.residual_variance * np.eye(width)).tolist()
    offsets = [
        query.let("offset", query.coalesce(x - mean, 0.0))
        for x, mean in zip(columns, model.mean, strict=True)
    ]
    squares = []
    for pivot, column in enumerate(columns):
        # Dividing by infinity takes the pivot out. What is left of a variance is never below the least one learned.
        divisor = query.case((column.is_null(), math.inf), otherwise=covariance[pivot][pivot])
        offset = query.flushed(offsets[pivot])
        squares.append(query.let("square", offset * offset / divisor))
        for row in range(pivot + 1, width):
            factor = query.flushed(covariance[row][pivot]) / divisor
            offsets[row] = query.let("offset", offsets[row] - factor * offset)
            for other in range(pivot + 1, row + 1):
                left = covariance[row][other] - factor * query.flushed(covariance[other][pivot])
                covariance[row][other] = query.let("covariance", left)
    return query.sqrt(query.total(squares) / query.greatest(known, 1))


@register_sql("isolation_forest")
def isolation_forest(query: Query) -> Term:
    return _raw(query, _isolation)


def _isolation(query: Query, columns: list[Term], _: Term) -> Term:
    model = query.model
    terms = int(np.count_nonzero(model.children != LEAF)) * (model.options.extension_level + 1)
    query.engine.check_size(terms, _MOST_SPLIT_TERMS, "terms of splits")
    trees = _Trees(query, columns)
    paths = query.total(
        query.let("tree", query.template(query.engine.bulky, trees.path(root, 0)[0]))
        for root in model.roots.tolist()
    )
    outside = (
        query.coalesce(query.case((x < low, low - x), (x > high, x - high)) * (1 / max(high - low, 1.0)), 0.0)
        for x, low, high in zip(columns, model.low.tolist(), model.high.tolist(), strict=True)
    )
    usual = max(1.0, float(average_path(model.sizes[model.roots[0]])))
    return query.total([1.0, *outside]) * query.call("POWER", 2.0, paths / float(len(model.roots)) / -usual)


class _Trees:
    """A row that a split cannot place takes both branches. Even so, each subtree is written once."""

    def __init__(self, query: Query, columns: list[Term]) -> None:
        self._query, self._model, self._columns = query, query.model, columns
        self._ones = [query.let("one", query.case((x.is_null(), None), otherwise=1.0)) for x in columns]
        self._beyond_leaf = average_path(self._model.sizes).tolist()

    def _split(self, node: int) -> tuple[Term, float, Term]:
        """The row's position, the threshold, and 1 if the position is known. It is NULL otherwise."""
        model, query, terms = self._model, self._query, self._model.options.extension_level + 1
        if terms == 1:
            at = model.columns[node]
            return self._columns[at], _in_double(model.thresholds[node]), self._ones[at]
        own = slice(node * terms, (node + 1) * terms)
        used = [
            (at, weight) for at, weight in zip(model.columns[own], model.weights[own], strict=True) if weight
        ]
        one = query.first_known([self._ones[at] for at, _ in used] or [query.double(query.sql(None))])
        products = [query.coalesce(weight * self._columns[at], 0.0) for at, weight in used] or [0.0]
        return reduce(operator.add, products) * one, float(model.thresholds[node]), one

    def path(self, node: int, depth: int) -> tuple[Term, int]:
        """The mean path length below a node, and how deeply its expression is nested."""
        query, first = self._query, int(self._model.children[node])
        if first == LEAF:
            return depth + self._beyond_leaf[node], 0
        (left, left_nesting), (right, right_nesting) = (self.path(first + side, depth + 1) for side in (0, 1))
        position, threshold, one = self._split(node)
        share = float(self._model.sizes[first] / self._model.sizes[first : first + 2].sum())
        above, below = position > threshold, position <= threshold
        nesting = 1 + max(left_nesting, right_nesting)
        if nesting == 1 and isinstance(left, float) and isinstance(right, float):
            return query.case((above, right), (below, left), otherwise=share * left + (1 - share) * right), 1

        def side(path: Term, taken: Term, passed: Term, part: float) -> Term:
            if isinstance(path, float):
                return query.case((passed, 0.0), (taken, path), otherwise=part * path)
            return query.case((passed, 0.0), otherwise=path * query.coalesce(one, part))

        path = side(left, below, above, share) + side(right, above, below, 1 - share)
        return (query.let("branch", path), 0) if nesting >= query.engine.most_nesting else (path, nesting)


def _in_double(threshold: Any) -> float:
    """The largest double that does not exceed the threshold once both are rounded to single precision."""
    single = np.float32(threshold)
    middle = (float(single) + float(np.nextafter(single, np.float32(np.inf)))) / 2
    return math.nextafter(middle, -math.inf) if np.float32(middle) > single else middle
