"""A Gaussian as its principal components: fitting it, and the distance from its mean.

The components that are left out share one residual variance. That is probabilistic PCA, so a missing value can be
integrated out exactly.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from anomaly_protocols.frozen import Floats, Frozen, Integers, Matrix, Vector, require
from anomaly_protocols.splitter import Fold
from detectors.numerics.neighbours import row_groups

LEAST_VARIANCE = 1e-6
# From none to all, in steps of √10.
_SHRINKAGES = np.geomspace(LEAST_VARIANCE, 1, 13)


class Gaussian(Frozen):
    """The principal components that were kept, with their variances."""

    mean: Vector
    components: Matrix
    variances: Vector
    residual_variance: float = Field(ge=LEAST_VARIANCE, le=1e12)

    def check(self, width: int) -> None:
        require(
            len(self.mean) == width and (np.abs(self.mean) < 1e6).all(), "mean must have one value a column"
        )
        require(
            self.components.shape == (len(self.variances), width), "components must match variances and mean"
        )
        require(
            ((self.variances >= LEAST_VARIANCE) & (self.variances <= 1e12)).all(), "variances is out of range"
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

    def filled_offsets(self, columns: Floats) -> Floats:
        """Offsets from the mean, with each missing one at its expected value given the others."""
        offsets = columns - self.mean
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

    def distances(self, columns: Floats, z: Floats) -> Floats:
        """The Mahalanobis distance of each row, by attribute that `z` knows."""
        offsets = self.filled_offsets(columns)
        squares = squared_distances(offsets, self.components, self.variances, self.residual_variance)
        return _by_attribute(squares, z)


def _by_attribute(squares: Floats, z: Floats) -> Floats:
    distances: Floats = np.sqrt(squares / np.maximum((z == z).sum(axis=1), 1))
    return distances


def squared_distances(
    offsets: Floats, components: Floats, variances: Floats, residual_variance: Floats | float
) -> Floats:
    """T² plus Q over the residual variance, for one model's rows or a stack of them."""
    along = offsets @ components.swapaxes(-1, -2)
    squares: Floats = (along**2 / variances).sum(axis=-1)
    if components.shape != offsets.shape[-1:] * 2:
        squares += np.square(offsets - along @ components).sum(axis=-1) / residual_variance
    return squares


class Axes(NamedTuple):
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


def principal_axes(columns: Floats, variance_kept: float) -> Axes:
    """For a stack of independent rows. The covariance is shrunk by the oracle of Chen et al. (2010)."""
    (_, rows, width), (mean, covariance) = columns.shape, _moments(columns)
    usual = np.trace(covariance, axis1=1, axis2=2)[:, None, None] / width
    squares = np.square(covariance).mean(axis=(1, 2), keepdims=True)
    distinctness, size = (rows + 1) * (squares - usual**2 / width), squares + usual**2
    shrinkage = np.divide(size, distinctness, out=np.ones_like(size), where=distinctness > size)
    covariance = (1 - shrinkage) * covariance + shrinkage * usual * np.eye(width)
    return _kept(mean, *_spectrum(covariance), variance_kept)


def validated_gaussian(
    columns: Floats, z: Floats, folds: list[Fold], variance_kept: float = 1.0
) -> tuple[Gaussian, Floats]:
    """The Gaussian whose shrinkage makes held-out rows likeliest, and their distances; NaN for other rows."""
    means, covariances = map(np.concatenate, zip(*_moments_by_fold(columns, folds), strict=True))
    variances, axes = _spectrum(covariances)
    shrunk = variances[:, :, None] * (1 - _SHRINKAGES) + _SHRINKAGES
    squares = [
        _squares(_completest(columns[held_out]) - means[at], axes[at], shrunk[at])
        for at, (_, held_out) in enumerate(folds)
    ]
    best = np.argmin(sum(map(_costs, squares, shrunk)))

    def state(at: int) -> dict[str, Any]:
        return _kept(means[at, None], shrunk[at, None, :, best], axes[at, None], variance_kept).state(0)

    distances, missing = np.full(len(columns), math.nan), np.isnan(columns)
    for at, (_, held_out) in enumerate(folds):
        if variance_kept == 1 and not missing[held_out].any():
            distances[held_out] = _by_attribute(squares[at][:, best], z[held_out])
        else:
            distances[held_out] = Gaussian.model_construct(**state(at)).distances(
                columns[held_out], z[held_out]
            )
    return Gaussian(**state(-1)), distances


def _moments_by_fold(columns: Floats, folds: list[Fold]) -> Iterator[tuple[Floats, Floats]]:
    """The `_moments` of each fold's judges, and then those of all rows."""
    (mean, covariance), has_gaps = _moments(columns[None]), np.isnan(columns).any()
    for judges, _ in folds:
        if has_gaps or 2 * len(judges) <= len(columns):
            yield _moments(columns.take(judges, axis=0)[None])
            continue
        # Taking the few other rows out of the sums is quicker than adding up the judges.
        others = np.delete(columns, judges, axis=0) - mean
        shift = others.sum(axis=0) / len(judges)
        products = len(columns) * covariance - others.T @ others
        yield mean - shift, products / len(judges) - np.outer(shift, shift)
    yield mean, covariance


def _completest(columns: Floats) -> Floats:
    """A gap filled with the mean would look like a broken relation."""
    gaps = np.isnan(columns).sum(axis=1)
    rows: Floats = columns[gaps == gaps.min()]
    return rows


def _squares(offsets: Floats, axes: Floats, shrunk: Floats) -> Floats:
    """Each row's squared distance under each shrinkage, whose variances are a column of `shrunk`."""
    squares: Floats = np.square(np.where(np.isnan(offsets), 0.0, offsets) @ axes.T) @ (1 / shrunk)
    return squares


def _costs(squares: Floats, shrunk: Floats) -> Floats:
    """Minus twice the log-likelihood of each shrinkage, of the rows' directions alone (Tyler, 1987).

    With their lengths, one incident in the baseline would decide, and would blur every relation.
    """
    logs = np.log(squares[squares[:, -1] > 0])
    costs: Floats = len(shrunk) * logs.sum(axis=0) + len(logs) * np.log(shrunk).sum(axis=0)
    return costs


def _moments(columns: Floats) -> tuple[Floats, Floats]:
    """Each matrix's mean and covariance, from the pairs of values that are known."""
    rows, missing = columns.shape[1], np.isnan(columns)
    if missing.any():
        known = (~missing).astype(np.float64)
        mean = np.nansum(columns, axis=1) / np.maximum(known.sum(axis=1), 1)
        centred = np.where(missing, 0.0, columns - mean[:, None])
        return mean, centred.swapaxes(1, 2) @ centred / np.maximum(known.swapaxes(1, 2) @ known, 1)
    mean = np.einsum("brc->bc", columns) / rows
    centred = columns - mean[:, None]
    return mean, centred.swapaxes(1, 2) @ centred / rows


def _spectrum(covariance: Floats) -> tuple[Floats, Floats]:
    """The variances, largest first, and an axis a row."""
    variances, axes = np.linalg.eigh(covariance)
    # Covariances from different rows need not fit together; a negative variance shows by how much.
    variances -= 2 * np.minimum(0.0, variances[:, :1])
    return variances[:, ::-1], axes.swapaxes(1, 2)[:, ::-1]


def _kept(mean: Floats, variances: Floats, axes: Floats, variance_kept: float) -> Axes:
    variances, width = np.maximum(variances, LEAST_VARIANCE), variances.shape[1]
    shares = np.cumsum(variances, axis=1) / variances.sum(axis=1, keepdims=True)
    kept = np.minimum(width, 1 + ((shares < variance_kept) | (variance_kept == 1)).sum(axis=1))
    is_kept = np.arange(width) < kept[:, None]
    # If all are kept, the last stands for the residual.
    is_residual = ~is_kept | (np.arange(width) == width - 1)
    residual = np.maximum(LEAST_VARIANCE, (variances * is_residual).sum(axis=1) / is_residual.sum(axis=1))
    return Axes(mean, axes * is_kept[:, :, None], variances, residual, kept)
