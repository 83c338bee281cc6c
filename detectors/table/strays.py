"""Error codes in a baseline, such as 9999: a few values so far out that they would set their column's whole scale."""

import math
from dataclasses import replace

import numpy as np

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.errors import warn
from anomaly_protocols.frozen import Floats, Mask, read_only

# Strays lie this many times as far from the median as every other value.
_APART = 10.0
# They are at most so many different values, in at most this share of the rows. More than that is a second mode.
_MOST_CODES, _LARGEST_SHARE = 5, 0.05
_SAMPLED_ROWS = 1024


def without_strays(baseline: Baseline) -> Baseline:
    """The baseline without the rows that hold strays, and a warning that names them."""
    values, told = baseline.values, []
    for at in np.flatnonzero(may_have_strays(values)).tolist():
        if baseline.schema[at].is_continuous and (strays := _strays(values[:, at])).any():
            codes = " or ".join(f"{code:.6g}" for code in np.unique(values[strays, at]))
            count = np.count_nonzero(strays)
            told.append(
                f"{baseline.schema[at].name} is {codes} in {count:,} {'row' if count == 1 else 'rows'}"
            )
            values = values.copy() if values is baseline.values else values
            values[strays, at] = math.nan
    if not told:
        return baseline
    warn(
        f"in the baseline, {'; '.join(told[:5])}{'; and more' * (len(told) > 5)}. Values so far from all others "
        "are taken for error codes: they are not learned from, and will alarm. If they are normal, set "
        "skip_error_codes to false"
    )
    # A stored row with a gap is near to any value there, so gaps are left only if most rows would go.
    whole = (np.isnan(values) == np.isnan(baseline.values)).all(axis=1)
    return baseline.take(whole) if whole.mean() >= 0.5 else replace(baseline, values=read_only(values))


def may_have_strays(values: Floats) -> Mask:
    """A quick test of each column, in a matrix or a stack of them, that seldom says yes."""
    # Halving keeps distances finite. Missing values sort last.
    ordered = np.sort(values[..., :: 1 + values.shape[-2] // _SAMPLED_ROWS, :], axis=-2) / 2
    known = (ordered == ordered).sum(axis=-2, keepdims=True)
    places = known * np.array([[1], [5], [9]]) // 10
    low, median, high = np.moveaxis(np.take_along_axis(ordered, places, axis=-2), -2, 0)
    furthest = np.fmax(
        np.fmax.reduce(values, axis=-2) / 2 - median, median - np.fmin.reduce(values, axis=-2) / 2
    )
    suspects: Mask = furthest / _APART > np.fmax(high - median, median - low)
    return suspects


def _strays(column: Floats) -> Mask:
    halves = column / 2
    known = halves[halves == halves]
    distances, most = np.abs(halves - np.median(known)), int(_LARGEST_SHARE * len(known))
    outermost = -np.sort(np.partition(-distances, most)[: most + 1])
    gaps = np.flatnonzero(outermost[:-1] / _APART > outermost[1:])
    # A column that is mostly one value has no spread to tell a stray by.
    if outermost[-1] > 0:
        for last in gaps[::-1]:
            strays: Mask = distances >= outermost[last]
            if len(np.unique(column[strays])) <= _MOST_CODES:
                return strays
    return np.zeros(len(column), dtype=bool)
