"""Any table detector as a scikit-learn outlier detector."""

import math
from contextlib import suppress
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from anomaly_protocols.describing import described
from anomaly_protocols.errors import OptionError
from anomaly_protocols.frozen import Floats, Integers
from anomaly_protocols.scores import score_from_raw
from detectors.registry import Declaration, declare
from detectors.table.base import TableDetector
from detectors.table.stored_rows import StoringModel

# scikit-learn's checks expect a default to flag some of 300 clean rows, which a classical limit does not.
_DEFAULT_RATE = 0.05


class OutlierDetector(OutlierMixin, BaseEstimator):  # type: ignore[misc]
    """A table detector as a scikit-learn outlier detector, for pipelines and searches.

    After `fit`, `model_` is the Hornwatch model, ready to export.

    Args:
        detector: A table detector, its name, or a mapping that declares it.
        **options: The detector's options. Each is a parameter and an attribute of the estimator.

    >>> import numpy as np
    >>> from hornwatch.sklearn import OutlierDetector
    >>> rows = np.random.default_rng(0).normal(size=(120, 2))
    >>> OutlierDetector("knn_distance", k=3).fit(rows).predict([[0, 0], [9, 9]]).tolist()
    [1, -1]
    """

    def __init__(self, detector: Declaration = "auto", **options: Any) -> None:
        self.detector = detector
        # scikit-learn lets `__init__` set only the public attributes that its signature names.
        self._initial = options
        self._given: tuple[str, ...] = ()

    def __getattr__(self, name: str) -> Any:
        """An option that was given at the start, and not assigned since."""
        try:
            return vars(self)["_initial"][name]
        except KeyError:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}") from None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {"detector": self.detector, **self._options()}

    def set_params(self, **params: Any) -> Self:
        """As scikit-learn asks, nothing is checked before `fit`."""
        for name, value in params.items():
            setattr(self, name, value)
        self._given = tuple(name for name in dict.fromkeys([*self._given, *params]) if name != "detector")
        return self

    def _options(self) -> dict[str, Any]:
        """The attributes that were given as parameters, or were assigned under the name of an option."""
        initial = getattr(self, "_initial", {})
        names = {*initial, *self._given}
        with suppress(OptionError):
            names.update(type(declare(self.detector)).model_fields)
        return {name: value for name, value in (initial | vars(self)).items() if name in names}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _declared(self) -> TableDetector:
        declared = declare(self.detector, **self._options())
        if not isinstance(declared, TableDetector):
            raise OptionError(
                "invalid_option",
                f"scikit-learn needs a table detector, and {declared.name} is a {declared.family} detector",
            )
        has_limit = declared.false_alarm_rate or declared.model_fields_set & {
            "false_alarm_rate",
            declared.limit_option,
        }
        return declared if has_limit else declared.replace(false_alarm_rate=_DEFAULT_RATE)

    def _checked(self, data: Any, *, reset: bool) -> Any:
        """A frame keeps its categories; anything else becomes an array of numbers."""
        if not hasattr(data, "columns"):
            return validate_data(self, data, reset=reset, ensure_all_finite=False)
        validate_data(self, data, reset=reset, skip_check_array=True)
        # Unless both sides have names, scikit-learn matches columns by position.
        has_names = hasattr(self, "feature_names_in_") and all(isinstance(name, str) for name in data.columns)
        return data if reset or has_names else np.asarray(data)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn what is normal, and return the estimator.

        Args:
            X: An array or a frame. Every row is taken as normal.
            y: Ignored.

        >>> from hornwatch.sklearn import OutlierDetector
        >>> detector = OutlierDetector("z_score", z_limit=3).fit([[9], [11]])
        >>> detector.model_.diagnostics.example_count
        2
        """
        declared = self._declared()
        baseline = declared.select_baseline(self._checked(X, reset=True))
        model, held_out = declared.calibrated(baseline)
        self.model_ = described(model, baseline)
        # An outlier's decision is below 0, whereas a score at the threshold is already an anomaly.
        self.offset_ = -math.nextafter(self.model_.threshold(), -1)
        # A stored row is its own nearest neighbour, and `fit_predict` would never find anything.
        stored = zip(self.model_.rows, held_out, strict=True) if isinstance(self.model_, StoringModel) else ()
        self._own_scores = {row.tobytes(): score_from_raw(raw, self.model_.limit) for row, raw in stored}
        return self

    def score_samples(self, X: Any) -> Floats:
        """Minus the score, so lower is odder. A row that the model stores is judged by the other rows.

        A row with no known value gets -1, which is below every other, since scikit-learn's scorers refuse NaN.

        Args:
            X: An array or a frame.

        >>> from hornwatch.sklearn import OutlierDetector
        >>> detector = OutlierDetector("z_score", z_limit=3).fit([[9], [11]])
        >>> detector.score_samples([[13], [19]]).tolist()
        [-0.5, -0.75]
        """
        check_is_fitted(self)
        values = self.model_.encode(self._checked(X, reset=False))
        scores = self.model_.score_encoded(values)
        if self._own_scores:
            scores = np.array(
                [
                    self._own_scores.get(row.tobytes(), score)
                    for row, score in zip(values, scores, strict=True)
                ]
            )
        return -np.nan_to_num(scores, nan=1.0)

    def decision_function(self, X: Any) -> Floats:
        """How far each row's score is below the threshold, which is negative for an outlier.

        Args:
            X: An array or a frame.

        >>> from hornwatch.sklearn import OutlierDetector
        >>> detector = OutlierDetector("z_score", z_limit=3).fit([[9], [11]])
        >>> detector.decision_function([[10], [19]]).round(2).tolist()
        [0.5, -0.25]
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Integers:
        """1 for an inlier; -1 for an outlier, or a row with no known value.

        Args:
            X: An array or a frame.

        >>> from hornwatch.sklearn import OutlierDetector
        >>> detector = OutlierDetector("z_score", z_limit=3).fit([[9], [11]])
        >>> detector.predict([[10], [19]]).tolist()
        [1, -1]
        """
        return np.where(self.decision_function(X) >= 0, 1, -1)
