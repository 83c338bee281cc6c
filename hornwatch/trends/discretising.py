"""Cutting a continuous measure into labelled intervals."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from anomaly_protocols.contributions import format_distinct
from anomaly_protocols.data.cells import Category, to_category
from anomaly_protocols.data.columns import MISSING_CODE, Coded
from anomaly_protocols.errors import OptionError, quoted
from anomaly_protocols.frozen import Floats

Intervals = dict[Category, list[list[float]]]
# Takes sorted values, and gives a group for each.
Discretizer = Callable[[Floats], Any]

_MOST_VALUES_TO_FIT = 10_000
_EVEN_RANGES = 5


def gaussian_mixture(ordered: Floats) -> Any:
    """The default discretiser: the component of a Bayesian Gaussian mixture."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import BayesianGaussianMixture

    scaled = ordered / np.abs(ordered).max()
    mixture = BayesianGaussianMixture(
        n_components=min(5, len(ordered) // 3 + 1),
        weight_concentration_prior=1e-5,
        max_iter=200,
        random_state=0,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return mixture.fit_predict(((scaled - scaled.mean()) / scaled.std())[:, None])


def derive_intervals(values: Floats, discretizer: Discretizer) -> Intervals:
    """Labels 0, 1, ... from low to high, cut halfway between neighbours of different groups."""
    ordered = np.sort(values[np.isfinite(values)])
    if len(ordered) == 0 or ordered[0] == ordered[-1]:
        return {0: [[-math.inf, math.inf]]}
    ordered = ordered[
        np.linspace(0, len(ordered) - 1, min(len(ordered), _MOST_VALUES_TO_FIT)).round().astype(int)
    ]
    groups = np.asarray(discretizer(ordered))
    if groups.shape != ordered.shape:
        raise OptionError("invalid_option", "the discretizer must give one group for each value")
    distinct, first = np.unique(ordered, return_index=True)
    groups = groups[first]
    changes = np.flatnonzero(groups[1:] != groups[:-1]) + 1
    halfway = np.maximum(
        distinct[changes - 1] / 2 + distinct[changes] / 2, np.nextafter(distinct[changes - 1], math.inf)
    )
    by_group: dict[Any, list[list[float]]] = {}
    for group, bounds in zip(
        groups[[0, *changes]], pairwise([-math.inf, *halfway.tolist(), math.inf]), strict=True
    ):
        by_group.setdefault(group, []).append(list(bounds))
    return dict(enumerate(by_group.values()))


def even_ranges(values: Floats) -> Intervals:
    """Ranges with about as many rows each, named by their bounds, which have as few digits as tell them apart.

    >>> list(even_ranges(np.linspace(0.5, 100.5, 1000)))
    ['under 20', '20 to 40', '40 to 60', '60 to 80', '80 or more']
    """
    exact = np.unique(np.quantile(values[np.isfinite(values)], np.arange(1, _EVEN_RANGES) / _EVEN_RANGES))
    slack = np.diff(exact).min() / 10 if len(exact) > 1 else 0.0
    texts = [
        next(text for digits in range(1, 18) if abs(float(text := _rounded(cut, digits)) - cut) <= slack)
        for cut in exact
    ]
    labels = _spans_between(texts)
    bounds = pairwise([-math.inf, *map(float, texts), math.inf])
    return {label: [list(span)] for label, span in zip(labels, bounds, strict=True)}


def _spans_between(cuts: Sequence[str]) -> list[str]:
    return [f"under {cuts[0]}", *map(" to ".join, pairwise(cuts)), f"{cuts[-1]} or more"] if cuts else ["any"]


def range_names(intervals: Intervals) -> tuple[str, ...]:
    """What each label of `derive_intervals` stands for.

    >>> range_names({0: [[-math.inf, 0.15], [0.5512, math.inf]], 1: [[0.15, 0.5512]]})
    ('under 0.15 or 0.551 or more', '0.15 to 0.551')
    """
    lows = sorted(low for spans in intervals.values() for low, _ in spans)
    names = dict(zip(lows, _spans_between(format_distinct(0.0, *lows[1:])[1:]), strict=True))
    return tuple(" or ".join(names[low] for low, _ in spans) for spans in intervals.values())


def _rounded(value: float, digits: int) -> str:
    return repr(float(f"{value:.{digits}g}")).removesuffix(".0")


def checked_intervals(measure: str, given: Mapping[Any, Any]) -> Intervals:
    try:
        intervals = {
            to_category(label): [[float(a), float(b)] for a, b in spans] for label, spans in given.items()
        }
    except (TypeError, ValueError, AttributeError):
        raise OptionError(
            "invalid_option",
            f"the mapping of {measure!r} must be {{label: [[low, high], ...]}}, not {quoted(given)}",
        ) from None
    spans = sorted(
        ((span, label) for label, spans in intervals.items() for span in spans), key=lambda pair: pair[0]
    )
    for span, label in spans:
        if not span[0] < span[1]:
            raise OptionError(
                "invalid_option", f"in the mapping of {measure!r}, {span} of {label!r} is empty"
            )
    for (span, label), (following, other) in pairwise(spans):
        if following[0] < span[1]:
            raise OptionError(
                "overlapping_intervals",
                f"in the mapping of {measure!r}, {span} of {label!r} overlaps {following} of {other!r}",
            )
    return intervals


def label_values(values: Floats, intervals: Intervals) -> Coded:
    """Low is included and high is not. A missing or uncovered value has no label."""
    codes = np.full(len(values), MISSING_CODE)
    for code, spans in enumerate(intervals.values()):
        for low, high in spans:
            codes[(values >= low) & (values < high)] = code
    return Coded(codes, tuple(intervals))
