"""The one-class support vector machine (Schölkopf et al., 2001). scikit-learn solves it; scoring needs only numpy.

With weights that add up to 1, let f(x) be the weighted kernel sum over the support vectors: the decision function,
up to a shift and a factor. The statistic is -ln f for the RBF kernel, which never saturates, and 1 - f for the others.
"""

import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.frozen import Floats, Matrix, Vector, require
from anomaly_protocols.options import Search
from detectors.registry import register
from detectors.table.encoding import encoded_baseline
from detectors.table.multivariate import MultivariateDetector, MultivariateModel, Seed, sampled

_KERNEL_CELLS = 1 << 18
# Below this, a statistic is rounding noise.
_RESOLUTION = 1e-9


class OneClassSvm(MultivariateDetector):
    """A boundary drawn around the baseline, through a few of its rows.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> rows = np.random.default_rng(0).normal(size=(120, 2))
    >>> hw.detectors.OneClassSvm().learn(rows).predict_many([[0, 0], [9, 9]]).tolist()
    ['normal', 'anomaly']
    """

    name: ClassVar[str] = "one_class_svm"
    file_holds: ClassVar[str] = "whole baseline rows, as support vectors"

    kernel: Literal["rbf", "linear", "polynomial"] = Field(
        default="rbf", description="The measure of likeness."
    )
    nu: Annotated[float, Search(0.02, 0.5, log=True)] = Field(
        default=0.1, ge=1e-4, le=1, description="The least share of rows that become support vectors."
    )
    gamma: Annotated[float | None, Search(0.003, 3, log=True)] = Field(
        default=None, ge=1e-12, le=1e12, description="The kernel's scale; None for 1 / the total variance."
    )
    degree: int = Field(default=3, ge=1, le=100, description="The polynomial kernel's degree.")
    coef0: float = Field(
        default=1.0, ge=1e-12, le=1e12, description="The linear and polynomial kernels' constant."
    )
    max_baseline_rows: int | None = Field(
        default=5_000,
        ge=1,
        description="How many baseline rows the solver sees, and so may store; None for all.",
    )
    seed: Seed = 0

    def unused_options(self) -> dict[str, str]:
        unused = {"rbf": ("degree", "coef0"), "linear": ("degree",), "polynomial": ()}[self.kernel]
        return dict.fromkeys(unused, f"with the {self.kernel} kernel")

    @property
    def power(self) -> int:
        return self.degree if self.kernel == "polynomial" else 1

    def on_sphere(self, columns: Floats, gamma: float) -> Floats:
        """Unit vectors whose dot product is the normalised kernel γ x·y + coef0.

        Without this, a linear one-class SVM on centred data has nothing to separate from the origin.
        """
        lifted = np.column_stack(
            [np.nan_to_num(columns) * math.sqrt(gamma), np.full(len(columns), self.coef0**0.5)]
        )
        unit: Floats = lifted / np.linalg.norm(lifted, axis=1, keepdims=True)
        return unit

    def fit(self, baseline: Baseline) -> "OneClassSvmModel":
        from sklearn.svm import OneClassSVM

        scalers, encoding, z = encoded_baseline(sampled(baseline, self.max_baseline_rows, self.seed))
        columns = np.nan_to_num(encoding.indicators(z))
        gamma = self.gamma or 1 / max(1.0, float(columns.var(axis=0).sum()))
        support, weights = np.arange(len(columns)), np.ones(len(columns))
        if self.nu < 1:  # At 1 every row has the same weight, and the solver fails.
            kernel: dict[str, Any] = {"kernel": "poly", "degree": self.power, "gamma": 1.0}
            solver = OneClassSVM(nu=self.nu, tol=1e-6, **{"gamma": gamma} if self.kernel == "rbf" else kernel)
            solver.fit(columns if self.kernel == "rbf" else self.on_sphere(columns, gamma))
            support, weights = solver.support_, solver.dual_coef_[0]
        state = {"support_vectors": columns[support], "weights": weights / weights.sum(), "gamma": gamma}
        return OneClassSvmModel.learned(self, baseline, limit=1.0, scalers=scalers, **state)


@register
class OneClassSvmModel(MultivariateModel[OneClassSvm]):
    """The support vectors, standardised, and their weights."""

    support_vectors: Matrix
    weights: Vector
    gamma: float = Field(gt=0, le=1e12)

    def check_state(self) -> None:
        super().check_state()
        shape = (len(self.weights), len(self.encoding.owners))
        require(
            self.support_vectors.shape == shape, "support_vectors must match the weights and the attributes"
        )
        require((np.abs(self.support_vectors) < 1e6).all(), "support_vectors is out of range")
        require(((self.weights > 0) & (self.weights <= 1)).all(), "weights must be in (0, 1]")

    def block_rows(self) -> int:
        return max(1, _KERNEL_CELLS // len(self.weights))

    def statistic(self, z: Floats) -> Floats:
        columns, options = self.encoding.indicators(z), self.options
        if options.kernel == "rbf":
            raw = self._rbf_statistic(columns)
        else:
            cosines = (
                options.on_sphere(columns, self.gamma) @ options.on_sphere(self.support_vectors, self.gamma).T
            )
            raw = 1 - (cosines**options.power * self.weights).sum(axis=1)
        return np.where(raw > _RESOLUTION, raw, 0.0)

    def _rbf_statistic(self, columns: Floats) -> Floats:
        """Missing columns are left out of the distance, which is scaled up to the full width."""
        known, filled = ~np.isnan(columns), np.nan_to_num(columns)
        support = self.support_vectors
        squares = (
            np.square(filled).sum(axis=1, keepdims=True)
            - 2 * filled @ support.T
            + known @ np.square(support).T
        )
        squares *= self.gamma * columns.shape[1] / np.maximum(known.sum(axis=1, keepdims=True), 1)
        nearest = squares.min(axis=1)
        raw: Floats = nearest - np.log((np.exp(nearest[:, None] - squares) * self.weights).sum(axis=1))
        return raw
