"""Hotelling's T² on the main principal components, plus the residual Q over the mean variance that was left out.

Together they are the Mahalanobis distance of probabilistic PCA, so a missing value can be integrated out exactly.
"""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.frozen import Floats, Matrix, Vector, require
from anomaly_protocols.options import Search
from detectors.neighbours import row_groups
from detectors.registry import register
from detectors.table.encoding import encoded_baseline
from detectors.table.multivariate import MultivariateDetector, MultivariateModel

_LEAST_VARIANCE = 1e-6


class Mahalanobis(MultivariateDetector):
    """Distance from the mean, allowing for correlations: catches broken ones, and stores no rows."""

    name: ClassVar[str] = "mahalanobis"

    variance_kept: Annotated[float, Search(0.5, 1)] = Field(
        default=0.99, gt=0, le=1, description="The share of the variance whose components are kept for T²."
    )

    def fit(self, baseline: Baseline) -> "MahalanobisModel":
        scalers, encoding, z = encoded_baseline(baseline)
        mean, covariance = _shrunk_moments(encoding.indicators(z))
        variances, axes = np.linalg.eigh(covariance)
        variances, axes = np.maximum(variances[::-1], _LEAST_VARIANCE), axes.T[::-1]
        kept = min(
            len(mean), 1 + int(np.searchsorted(np.cumsum(variances) / variances.sum(), self.variance_kept))
        )
        return MahalanobisModel.learned(
            self,
            baseline,
            limit=1.0,
            scalers=scalers,
            mean=mean,
            components=axes[:kept],
            variances=variances[:kept],
            residual_variance=max(_LEAST_VARIANCE, variances[min(kept, len(mean) - 1) :].mean()),
        )


def _shrunk_moments(columns: Floats) -> tuple[Floats, Floats]:
    """The mean, and the covariance shrunk by the oracle approximation of Chen et al. (2010)."""
    known = ~np.isnan(columns)
    mean = np.nansum(columns, axis=0) / np.maximum(known.sum(axis=0), 1)
    centred = np.where(known, columns - mean, 0.0)
    pairs = len(columns) if known.all() else np.maximum(known.T @ known.astype(np.float64), 1)
    covariance = centred.T @ centred / pairs
    width, usual, squares = len(mean), np.trace(covariance) / len(mean), np.mean(covariance**2)
    distinctness = (len(columns) + 1) * (squares - usual**2 / width)
    shrinkage = min(1.0, (squares + usual**2) / distinctness) if distinctness > 0 else 1.0
    covariance = (1 - shrinkage) * covariance + shrinkage * usual * np.eye(width)
    if not known.all():
        # Covariances from different rows need not fit together; a negative variance shows by how much.
        covariance -= 2 * min(0.0, np.linalg.eigvalsh(covariance)[0]) * np.eye(width)
    return mean, covariance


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
        gappy = np.flatnonzero(missing.any(axis=1))
        if len(gappy):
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
        offsets = self._filled(z)
        along = offsets @ self.components.T
        t_squared = (along**2 / self.variances).sum(axis=1)
        q = np.square(offsets - along @ self.components).sum(axis=1)
        known = np.maximum(np.count_nonzero(~np.isnan(z), axis=1), 1)
        raw: Floats = np.sqrt((t_squared + q / self.residual_variance) / known)
        return raw

    def typical(self, knocked_out: Floats, attributes: list[int]) -> Floats:
        filled = self._filled(knocked_out) + self.mean
        return np.array(
            [self.encoding.from_indicators(row, at) for row, at in zip(filled, attributes, strict=True)]
        )
