"""Hotelling's T² on the main principal components, plus the residual Q over the mean variance that was left out."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline, stacked
from anomaly_protocols.caps import RATIO_CAP
from anomaly_protocols.frozen import Floats, Matrix, Vector
from anomaly_protocols.options import Search
from detectors.numerics.statistics import column_moments
from detectors.registry import register
from detectors.table.base import TableModel, cross_fitted_raw
from detectors.table.calibration import limit_for_rate, rows_wanted, stacked_folds
from detectors.table.encoding import Encoding, encoded_baseline, indicator_widths
from detectors.table.gaussian import (
    LEAST_VARIANCE,
    Gaussian,
    principal_axes,
    squared_distances,
    validated_gaussian,
)
from detectors.table.multivariate import MultivariateDetector, MultivariateModel, sampled
from detectors.table.validation import OF_ANY_ORDER

# In a larger baseline, the arithmetic outweighs the cost of a model for each fold.
_MOST_STACKED_CELLS = 1 << 15


class Mahalanobis(MultivariateDetector):
    """Distance from the mean, allowing for correlations: catches broken ones, and stores no rows.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> rows = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 120)
    >>> hw.detectors.Mahalanobis().learn(rows).predict_many([[1, 1], [1, -1]]).tolist()
    ['normal', 'anomaly']
    """

    name: ClassVar[str] = "mahalanobis"
    file_holds: ClassVar[str] = "means, covariances and counts of categories"

    variance_kept: Annotated[float, Search(0.5, 1)] = Field(
        default=1.0, gt=0, le=1, description="The share of the variance whose components are kept for T²."
    )

    def fit(self, baseline: Baseline) -> "MahalanobisModel":
        scalers, encoding, z = encoded_baseline(baseline)
        state = principal_axes(_coordinates(encoding, z)[None], self.variance_kept).state(0)
        return MahalanobisModel.learned(self, baseline, limit=1.0, scalers=scalers, **state)

    def fit_with_held_out(self, baseline: Baseline, rate: float) -> tuple[TableModel[Any], Floats]:
        splitter = baseline.split()
        if type(self) is Mahalanobis and splitter.in_time:
            return self._fit_in_blocks(baseline, rate)
        if type(self) is Mahalanobis and _suits_stacking(baseline) and splitter.leaves_one_out:
            held_out = self._cross_fitted(baseline.values[None], rate)[0]
            if not np.isnan(held_out).any():
                return self.fit(baseline), held_out
        return super().fit_with_held_out(baseline, rate)

    def _fit_in_blocks(self, baseline: Baseline, rate: float) -> tuple["MahalanobisModel", Floats]:
        """The formula for the shrinkage is for independent rows, so here the held-out blocks choose it."""
        known = sampled(baseline, None, 0)
        scalers, encoding, z = encoded_baseline(known)
        splitter = known.split()
        folds = splitter.folds(rows_wanted(rate))
        if not folds:
            return self.fit(baseline), cross_fitted_raw(self, baseline, rate)
        gaussian, held_out = validated_gaussian(_coordinates(encoding, z), z, folds, self.variance_kept)
        model = MahalanobisModel.learned(self, baseline, limit=1.0, scalers=scalers, **dict(gaussian))
        return model, encoding.with_surprise(held_out, z, splitter)[~np.isnan(held_out)]

    def learn_stack(self, baselines: Sequence[Baseline]) -> dict[int, "MahalanobisModel"]:
        if not _suits_stacking(baselines[0]):
            return {}
        values, rate = stacked(baselines), self.false_alarm_rate
        held_out = self._cross_fitted(values, rate)
        centers, scales = column_moments(values)
        z = _standardised(values, centers, scales)
        is_plain = ~np.isnan(held_out).any(axis=1) & np.isfinite(z).all(axis=(1, 2))
        plain = np.flatnonzero(is_plain & self.need_no_preparing(baselines, values)).tolist()
        centers, scales, held_out = centers[plain], scales[plain], held_out[plain]
        axes = principal_axes(z[plain], self.variance_kept)
        names, counts = [attribute.name for attribute in baselines[0].schema], (values.shape[1],)

        def state(at: int) -> dict[str, Any]:
            scalers = tuple(
                {"attribute": name, "center": center, "scale": scale, "counts": counts}
                for name, center, scale in zip(names, centers[at].tolist(), scales[at].tolist(), strict=True)
            )
            limit = limit_for_rate(held_out[at], rate)
            return {"limit": limit, "validation": OF_ANY_ORDER, "scalers": scalers, **axes.state(at)}

        models = MahalanobisModel.learned_alike(self, baselines[0], map(state, range(len(plain))))
        return dict(zip(plain, models, strict=True))

    def _cross_fitted(self, values: Floats, rate: float) -> Floats:
        """`cross_fitted_raw` for a stack of baselines, with all folds at once and no model made.

        A baseline that needs more of the encoding than `_standardised` has NaN among its statistics.
        """
        statistics, width = [], values.shape[2]
        complete = np.flatnonzero(~np.isnan(values).any(axis=(1, 2)))
        for learned_from, held_out in stacked_folds(values.shape[1], rate):
            rows, fresh = (
                values[complete].take(part, axis=1).reshape(-1, part.shape[1], width)
                for part in (learned_from, held_out)
            )
            moments = column_moments(rows)
            z, fresh = _standardised(rows, *moments), _standardised(fresh, *moments)
            plain = (np.abs(fresh) < RATIO_CAP).all(axis=(1, 2)) & np.isfinite(z).all(axis=(1, 2))
            axes = principal_axes(z[plain], self.variance_kept)
            squares = np.full(fresh.shape[:2], np.nan)
            squares[plain] = squared_distances(
                fresh[plain] - axes.mean[:, None],
                axes.components,
                axes.variances[:, None],
                axes.residual_variance[:, None],
            )
            statistics.append(np.full((len(values), held_out.size), np.nan))
            statistics[-1][complete] = np.sqrt(squares / width).reshape(-1, held_out.size)
        return np.hstack(statistics)


def _coordinates(encoding: Encoding, z: Floats) -> Floats:
    """What no baseline row knew, such as an id, is at its mean of 0. Working that out for each row would be slow."""
    columns = encoding.indicators(z)
    if encoding.never_known:
        columns[:, np.isin(encoding.owners, encoding.never_known)] = 0.0
    return columns


def _suits_stacking(baseline: Baseline) -> bool:
    rows, width = baseline.values.shape
    is_small = width < rows <= _MOST_STACKED_CELLS // width
    return is_small and all(attribute.is_continuous for attribute in baseline.schema)


def _standardised(values: Floats, centers: Floats, scales: Floats) -> Floats:
    """The encoding of a stack of varying numbers. What is constant or overflows is not finite."""
    with np.errstate(all="ignore"):
        return (values - centers[:, None]) / scales[:, None]


@register
class MahalanobisModel(MultivariateModel[Mahalanobis]):
    """The principal components that were kept, with their variances."""

    mean: Vector
    components: Matrix
    variances: Vector
    residual_variance: float = Field(ge=LEAST_VARIANCE, le=1e12)

    def check_state(self) -> None:
        super().check_state()
        self._gaussian.check(sum(indicator_widths(self.scalers)))

    @cached_property
    def _gaussian(self) -> Gaussian:
        return Gaussian.model_construct(**{field: getattr(self, field) for field in Gaussian.model_fields})

    def statistic(self, z: Floats) -> Floats:
        return self._gaussian.distances(_coordinates(self.encoding, z), z)

    def typical(self, knocked_out: Floats, attributes: list[int]) -> Floats:
        filled = self._gaussian.filled_offsets(self.encoding.indicators(knocked_out)) + self.mean
        return np.array(
            [self.encoding.from_indicators(row, at) for row, at in zip(filled, attributes, strict=True)]
        )
