"""Hotelling's T² on the main principal components, plus the residual Q over the mean variance that was left out.

Together they are the Mahalanobis distance of probabilistic PCA, so a missing value can be integrated out exactly.
"""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline, stacked
from anomaly_protocols.caps import RATIO_CAP
from anomaly_protocols.frozen import Floats, Integers, Matrix, Vector, require
from anomaly_protocols.options import Search
from detectors.neighbours import row_groups
from detectors.registry import register
from detectors.statistics import column_moments
from detectors.table.base import TableModel
from detectors.table.calibration import limit_for_rate, stacked_folds
from detectors.table.encoding import encoded_baseline
from detectors.table.multivariate import MultivariateDetector, MultivariateModel

_LEAST_VARIANCE = 1e-6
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

    variance_kept: Annotated[float, Search(0.5, 1)] = Field(
        default=0.99, gt=0, le=1, description="The share of the variance whose components are kept for T²."
    )

    def fit(self, baseline: Baseline) -> "MahalanobisModel":
        scalers, encoding, z = encoded_baseline(baseline)
        state = _principal_axes(encoding.indicators(z)[None], self.variance_kept).state(0)
        return MahalanobisModel.learned(self, baseline, limit=1.0, scalers=scalers, **state)

    def fit_with_held_out(self, baseline: Baseline, rate: float) -> tuple[TableModel[Any], Floats]:
        if type(self) is Mahalanobis and _suits_stacking(baseline) and baseline.split().leaves_one_out:
            held_out = self._cross_fitted(baseline.values[None], rate)[0]
            if not np.isnan(held_out).any():
                return self.fit(baseline), held_out
        return super().fit_with_held_out(baseline, rate)

    def learn_stack(self, baselines: Sequence[Baseline]) -> dict[int, "MahalanobisModel"]:
        if not _suits_stacking(baselines[0]):
            return {}
        values, rate = stacked(baselines), self.false_alarm_rate
        held_out = self._cross_fitted(values, rate)
        centers, scales = column_moments(values)
        z = _standardised(values, centers, scales)
        plain = np.flatnonzero(~np.isnan(held_out).any(axis=1) & np.isfinite(z).all(axis=(1, 2))).tolist()
        centers, scales, held_out = centers[plain], scales[plain], held_out[plain]
        axes = _principal_axes(z[plain], self.variance_kept)
        names, counts = [attribute.name for attribute in baselines[0].schema], (values.shape[1],)

        def state(at: int) -> dict[str, Any]:
            scalers = tuple(
                {"attribute": name, "center": center, "scale": scale, "counts": counts}
                for name, center, scale in zip(names, centers[at].tolist(), scales[at].tolist(), strict=True)
            )
            return {"limit": limit_for_rate(held_out[at], rate), "scalers": scalers, **axes.state(at)}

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
            axes = _principal_axes(z[plain], self.variance_kept)
            squares = np.full(fresh.shape[:2], np.nan)
            squares[plain] = _squared_distances(
                fresh[plain] - axes.mean[:, None],
                axes.components,
                axes.variances[:, None],
                axes.residual_variance[:, None],
            )
            statistics.append(np.full((len(values), held_out.size), np.nan))
            statistics[-1][complete] = np.sqrt(squares / width).reshape(-1, held_out.size)
        return np.hstack(statistics)


def _suits_stacking(baseline: Baseline) -> bool:
    rows, width = baseline.values.shape
    is_small = width < rows <= _MOST_STACKED_CELLS // width
    return is_small and all(attribute.is_continuous for attribute in baseline.schema)


def _standardised(values: Floats, centers: Floats, scales: Floats) -> Floats:
    """The encoding of a stack of varying numbers. What is constant or overflows is not finite."""
    with np.errstate(all="ignore"):
        return (values - centers[:, None]) / scales[:, None]


class _Axes(NamedTuple):
    """The principal components of each matrix of a stack. Those after the first `kept` are zero."""

    mean: Floats
    components: Floats
    variances: Floats
    residual_variance: Floats
    kept: Integers

    def state(self, at: int) -> dict[str, Any]:
        return {
            "mean": self.mean[at],
            "components": self.components[at, : self.kept[at]],
            "variances": self.variances[at, : self.kept[at]],
            "residual_variance": float(self.residual_variance[at]),
        }


def _principal_axes(columns: Floats, variance_kept: float) -> _Axes:
    mean, covariance = _shrunk_moments(columns)
    variances, axes = np.linalg.eigh(covariance)
    variances, axes = np.maximum(variances[:, ::-1], _LEAST_VARIANCE), axes.swapaxes(1, 2)[:, ::-1]
    width, shares = columns.shape[2], np.cumsum(variances, axis=1) / variances.sum(axis=1, keepdims=True)
    kept = np.minimum(width, 1 + (shares < variance_kept).sum(axis=1))
    is_kept = np.arange(width) < kept[:, None]
    # If all are kept, the last stands for the residual.
    is_residual = ~is_kept | (np.arange(width) == width - 1)
    residual = np.maximum(_LEAST_VARIANCE, (variances * is_residual).sum(axis=1) / is_residual.sum(axis=1))
    return _Axes(mean, axes * is_kept[:, :, None], variances, residual, kept)


def _shrunk_moments(columns: Floats) -> tuple[Floats, Floats]:
    """Each matrix's mean, and its covariance shrunk by the oracle approximation of Chen et al. (2010)."""
    (_, rows, width), missing = columns.shape, np.isnan(columns)
    if has_gaps := missing.any():
        known = (~missing).astype(np.float64)
        mean = np.nansum(columns, axis=1) / np.maximum(known.sum(axis=1), 1)
        centred = np.where(missing, 0.0, columns - mean[:, None])
        pairs = np.maximum(known.swapaxes(1, 2) @ known, 1)
    else:
        mean = np.einsum("brc->bc", columns) / rows
        centred, pairs = columns - mean[:, None], rows
    covariance = centred.swapaxes(1, 2) @ centred / pairs
    usual = np.trace(covariance, axis1=1, axis2=2)[:, None, None] / width
    squares = np.square(covariance).mean(axis=(1, 2), keepdims=True)
    distinctness, size = (rows + 1) * (squares - usual**2 / width), squares + usual**2
    shrinkage = np.divide(size, distinctness, out=np.ones_like(size), where=distinctness > size)
    covariance = (1 - shrinkage) * covariance + shrinkage * usual * np.eye(width)
    if has_gaps:
        # Covariances from different rows need not fit together; a negative variance shows by how much.
        covariance -= 2 * np.minimum(0.0, np.linalg.eigvalsh(covariance)[:, :1, None]) * np.eye(width)
    return mean, covariance


def _squared_distances(
    offsets: Floats, components: Floats, variances: Floats, residual_variance: Floats | float
) -> Floats:
    """T² plus Q over the residual variance, for one model's rows or a stack of them."""
    along = offsets @ components.swapaxes(-1, -2)
    t_squared = (along**2 / variances).sum(axis=-1)
    squares: Floats = t_squared + np.square(offsets - along @ components).sum(axis=-1) / residual_variance
    return squares


@register
class MahalanobisModel(MultivariateModel[Mahalanobis]):
    """The principal components that were kept, with their variances."""

    mean: Vector
    components: Matrix
    variances: Vector
    residual_variance: float = Field(ge=_LEAST_VARIANCE, le=1e12)

    def check_state(self) -> None:
        super().check_state()
        width = len(self.encoding.owners)
        require(
            len(self.mean) == width and (np.abs(self.mean) < 1e6).all(), "mean must have one value a column"
        )
        require(
            self.components.shape == (len(self.variances), width), "components must match variances and mean"
        )
        require(
            ((self.variances >= _LEAST_VARIANCE) & (self.variances <= 1e12)).all(),
            "variances is out of range",
        )
        require(
            len(self.variances) <= width and (np.abs(self.components) < 2).all(), "components is out of range"
        )
        products = self.components @ self.components.T
        require((np.abs(products - np.eye(len(products))) <= 1e-10).all(), "components must be orthonormal")

    def _times_precision(self, offsets: Floats) -> Floats:
        along = offsets @ self.components.T
        residual = offsets - along @ self.components
        product: Floats = (along / self.variances) @ self.components + residual / self.residual_variance
        return product

    def _filled(self, z: Floats) -> Floats:
        """Offsets from the mean, with each missing one at its expected value given the others."""
        offsets = self.encoding.indicators(z) - self.mean
        missing = np.isnan(offsets)
        if missing.any():
            gappy = np.flatnonzero(missing.any(axis=1))
            offsets[missing] = 0.0
            patterns = row_groups(missing[gappy].astype(np.float64))
            order = np.argsort(patterns, kind="stable")
            for rows in np.split(gappy[order], np.flatnonzero(np.diff(patterns[order])) + 1):
                gaps = np.flatnonzero(missing[rows[0]])
                precision = self._times_precision(
                    (gaps[:, None] == np.arange(len(self.mean))).astype(np.float64)
                )
                offsets[np.ix_(rows, gaps)] = (
                    -offsets[rows] @ np.linalg.solve(precision[:, gaps], precision).T
                )
        return offsets

    def statistic(self, z: Floats) -> Floats:
        squares = _squared_distances(self._filled(z), self.components, self.variances, self.residual_variance)
        raw: Floats = np.sqrt(squares / np.maximum((z == z).sum(axis=1), 1))
        return raw

    def typical(self, knocked_out: Floats, attributes: list[int]) -> Floats:
        filled = self._filled(knocked_out) + self.mean
        return np.array(
            [self.encoding.from_indicators(row, at) for row, at in zip(filled, attributes, strict=True)]
        )
