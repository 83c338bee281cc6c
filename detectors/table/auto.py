"""The default table detector: three neighbour statistics that fail in different ways, added with equal spread.

1. The distance to the nearest baseline row.
2. What is left of the row after rebuilding it from its neighbours: large off the local surface of the data, so it
   sees broken relations between attributes, straight or curved.
3. Its Manhattan distance to its neighbours over theirs to their own, with long tails compressed: large beside a
   tight cluster.

Among many numbers, their linear relations give a second statistic. A number beyond its attribute's fence
alarms whatever the statistics say.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline, stacked
from anomaly_protocols.caps import RATIO_CAP
from anomaly_protocols.frozen import Floats, Integers, Vector, require
from anomaly_protocols.splitter import Splitter
from detectors.numerics.kernels import Kernel, for_each_block
from detectors.numerics.neighbours import QUERY_BLOCK, NeighbourIndex
from detectors.registry import register
from detectors.table.base import TableModel
from detectors.table.calibration import rows_wanted
from detectors.table.encoding import Encoding
from detectors.table.fences import Fences
from detectors.table.multivariate import sampled
from detectors.table.rebuilding import REBUILDING_NEIGHBOURS, residuals
from detectors.table.relations import Relations
from detectors.table.stored_rows import STORED_ROWS, StoringDetector, StoringModel, index_of, neighbour_mean

_DENSITY_NEIGHBOURS = 5
# Added to each row's spacing, as a share of the mean, so that duplicates are not infinitely dense.
_SPACING_FLOOR = 0.1
# The range, in deviations, of an attribute that is neither stretched nor shrunk.
_USUAL_RANGE = 5.0


class Auto(StoringDetector):
    """The default: needs no tuning, and takes any mix of numbers, categories and missing values.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> rows = np.random.default_rng(0).normal(size=(120, 2))
    >>> hw.detectors.Auto().learn(rows).predict_many([[0, 0], [9, 9]]).tolist()
    ['normal', 'anomaly']
    """

    name: ClassVar[str] = "auto"
    file_holds: ClassVar[str] = "whole baseline rows"

    max_baseline_rows: int | None = Field(default=10_000, ge=1, description=STORED_ROWS)

    def learn_stack(self, baselines: Sequence[Baseline]) -> dict[int, TableModel[Any]]:
        stored = [sampled(baseline, self.max_baseline_rows, self.seed) for baseline in baselines]
        size, plain = (
            max(len(rows.values) for rows in stored),
            self.need_no_preparing(baselines, stacked(baselines)),
        )
        alike = [at for at, rows in enumerate(stored) if len(rows.values) == size and plain[at]]
        if not alike:
            return {}
        fitted = self.fit_stack([baselines[at] for at in alike], [stored[at] for at in alike])
        return {
            at: self.with_limit(*fit, baselines[at], self.false_alarm_rate)
            for at, fit in zip(alike, fitted, strict=True)
        }

    def with_limit(self, model: Any, held_out: Floats, baseline: Baseline, rate: float) -> TableModel[Any]:
        """The model with its limit and its fences."""
        encoding = model.encoding
        if len(model.rows) == len(baseline.values) <= rows_wanted(rate):
            z = model.z
        else:
            z = encoding.scaled_at_once(sampled(baseline, rows_wanted(rate), self.seed).values)
        zeros = encoding.scaled_at_once(np.zeros((1, z.shape[1])))[0]
        fences = Fences.around_bulk(z, ~encoding.discrete, rate).clear_of(z).short_of(zeros, z, rate)
        fences.check(z.shape[1])
        fenced = model.model_copy(update={"fences": fences})
        return super().with_limit(fenced, held_out, baseline, rate)

    def fit_rows(
        self, baseline: Baseline, state: dict[str, Any], encoding: Encoding, z: Floats
    ) -> tuple[Any, Floats]:
        views = _Views(z, encoding, baseline.splitter)
        distances, positions = views.compressed_index.nearest_to_own_rows()
        spacings = neighbour_mean(distances, distances)
        usual = _mean_or_one(spacings)
        spacings = np.where(np.isfinite(spacings), spacings, usual) + _SPACING_FLOOR * usual
        parts = np.empty((3, len(z)))
        parts[2] = _density_ratio(distances, positions, spacings)
        distances, positions = views.stretched_index.nearest_to_own_rows()

        def rebuild(block: slice) -> None:
            parts[:2, block] = views.offsets(
                views.stretched_index.rows[block], distances[block], positions[block]
            )

        for_each_block(rebuild, len(z), QUERY_BLOCK, "learning")
        finite = parts.compress(np.isfinite(parts).all(axis=0), axis=1)
        # A part that hardly varies over the baseline must not drown the others.
        floors = [0.05 * _mean_or_one(part) for part in finite]
        spreads = np.maximum(finite.std(axis=1) if finite.size else 0.0, floors)
        relations, held_out = Relations.learned(
            z.compress(~encoding.discrete, axis=1),
            _total(parts, spreads),
            baseline.split(),
            self.false_alarm_rate,
        )
        model = AutoModel.learned(
            self, baseline, spacings=spacings, spreads=spreads, relations=relations, **state
        )
        # Scoring would only build these again.
        vars(model).update(encoding=encoding, z=z, _views=views)
        return model, held_out


def _total(parts: Floats, spreads: Floats) -> Floats:
    total: Floats = (parts / spreads[:, None]).sum(axis=0)
    return total


def _mean_or_one(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    mean = float(finite.sum()) / max(len(finite), 1)
    return mean if mean > 1e-50 else 1.0


def _density_ratio(distances: Floats, positions: Integers, spacings: Floats) -> Floats:
    return neighbour_mean(distances, distances) / np.minimum(
        neighbour_mean(spacings[positions], distances), RATIO_CAP
    )


@Kernel
def _add_up(
    offsets: Floats, distances: Floats, positions: Integers, spacings: Floats, spreads: Floats
) -> Floats:
    """`_density_ratio` and `_total` in one call: on a single row, numpy's calls cost more than the sums."""
    totals = np.empty(len(distances))
    for row in range(len(distances)):
        own, theirs, found = 0.0, 0.0, 0
        for place in range(distances.shape[1]):
            if distances[row, place] < math.inf:
                own += distances[row, place]
                theirs += spacings[positions[row, place]]
                found += 1
        ratio = own / found / min(theirs / found, RATIO_CAP) if found else math.inf
        totals[row] = offsets[0, row] / spreads[0] + offsets[1, row] / spreads[1] + ratio / spreads[2]
    return totals


class _Views:
    """The stored rows seen in two ways, each with its index."""

    def __init__(self, z: Floats, encoding: Encoding, splitter: Splitter | None = None) -> None:
        self._discrete, self._has_discrete = encoding.discrete, bool(encoding.discrete.any())
        # Missing values sort last. One sort is far quicker than `nanmedian` on the small models of a fleet.
        ordered = np.sort(z, axis=0)
        if (unused := np.isnan(ordered[0]) | self._discrete).any():
            ordered[:, unused] = 0.0
        known = np.count_nonzero(ordered == ordered, axis=0) if np.isnan(ordered[-1]).any() else len(z)
        columns = np.arange(z.shape[1])
        ranges = ordered[known - 1, columns] - ordered[0]
        # Halfway between scaling by deviation and by range: a rarely non-zero attribute would otherwise dominate.
        self._stretch = np.where(ranges > 1, np.sqrt(_USUAL_RANGE / np.maximum(ranges, 1)), 1.0)
        self._median = (ordered[(known - 1) // 2, columns] + ordered[known // 2, columns]) / 2
        self.stretched_index = index_of(self.stretched(z), encoding, REBUILDING_NEIGHBOURS, 2.0, splitter)
        self.compressed_index = index_of(self.compressed(z), encoding, _DENSITY_NEIGHBOURS, 1.0, splitter)

    def stretched(self, z: Floats) -> Floats:
        return z * self._stretch

    def compressed(self, z: Floats) -> Floats:
        compressed: Floats = z - self._median
        np.arcsinh(compressed, out=compressed)
        return np.where(self._discrete, z, compressed) if self._has_discrete else compressed

    def offsets(self, stretched: Floats, distances: Floats, positions: Integers) -> Floats:
        """The first two statistics."""
        rows = self.stretched_index.rows
        return np.array([distances[:, 0], residuals(stretched, rows, self._discrete, distances, positions)])


@register
class AutoModel(StoringModel[Auto]):
    """Baseline rows, each one's distance to its neighbours, the spread of the three statistics, and the fences."""

    spacings: Vector
    spreads: Vector
    # The files of the first release have none.
    fences: Fences | None = None
    relations: Relations | None = None

    def check_state(self) -> None:
        super().check_state()
        require(
            len(self.spacings) == len(self.rows) and len(self.spreads) == 3,
            "spacings or spreads is too short or long",
        )
        for vector in (self.spacings, self.spreads):
            require(
                ((vector > 1 / RATIO_CAP) & (vector < RATIO_CAP)).all(),
                "spacings and spreads must be positive",
            )
        if self.fences is not None:
            self.fences.check(len(self.scalers))
        if self.relations is not None:
            self.relations.check(sum(scaler.scale > 0 for scaler in self.scalers))

    @cached_property
    def _views(self) -> _Views:
        return _Views(self.z, self.encoding)

    def build_index(self, z: Floats) -> NeighbourIndex:
        return index_of(z, self.encoding, REBUILDING_NEIGHBOURS, 2.0)

    def statistic(self, z: Floats) -> Floats:
        neighbours = self._neighbour_statistic(z)
        if self.relations is None:
            return neighbours
        return self.relations.statistic(z.take(self._numbers, axis=1), neighbours)

    @cached_property
    def _numbers(self) -> Integers:
        return np.flatnonzero(~self.encoding.discrete)

    def _neighbour_statistic(self, z: Floats) -> Floats:
        views, stretched = self._views, self._views.stretched(z)
        offsets = views.offsets(stretched, *views.stretched_index.nearest(stretched))
        distances, positions = views.compressed_index.nearest(views.compressed(z))
        if add_up := _add_up.compiled_if_worth_it(len(z)):
            return add_up(offsets, distances, positions, self.spacings, self.spreads)
        return _total(np.array([*offsets, _density_ratio(distances, positions, self.spacings)]), self.spreads)

    def raw(self, values: Floats) -> Floats:
        raw = super().raw(values)
        if self.fences is not None:
            self.fences.raise_to_grossness(raw, self.encoding.scaled(values)[0], self.limit)
        return raw

    def blame(self, row: Floats) -> tuple[Floats, Floats]:
        """A gross value outweighs all that are not, together."""
        expected, weights = super().blame(row)
        if self.fences is not None and (total := weights[weights > 0].sum()) < math.inf:
            grossness = self.fences.grossness(self.encoding.scaled_at_once(row[None])[0])
            weights = np.where(grossness > 1, grossness * (total or 1.0), weights)
        return expected, weights
