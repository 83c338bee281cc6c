"""A baseline out of unlabelled rows: those that other rows do not find grossly odd."""

import math

import numpy as np

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.frozen import Floats, Integers, read_only
from detectors.table.auto import Auto
from detectors.table.base import TableDetector
from detectors.table.fences import Fences
from detectors.table.stored_rows import StoringDetector

_MOST_ROWS = 20_000
# A small sample seldom holds enough of a clump of anomalies for them to vouch for each other.
_SMALL_SAMPLE = 128
# With so few numbers, the distance between neighbours has a power-law tail, however light the numbers' own.
_FEW_NUMBERS = 3
# A rare category is expected less than once in the small sample, and has at most this share of a typical one's rows.
_RARE = 0.1


def ordinary_rows(detector: TableDetector, baseline: Baseline) -> Integers:
    """Each half of the rows is judged by the other: first by a small sample of it, then by all that passed."""
    known = np.flatnonzero(~np.isnan(baseline.values).all(axis=1))
    rows = np.random.default_rng(0).permutation(known)[:_MOST_ROWS]
    if isinstance(detector, Auto):
        rows = _without_gross_values(baseline, rows, detector.false_alarm_rate)
    numbers = sum(attribute.is_continuous for attribute in baseline.schema)
    has_long_tail = isinstance(detector, StoringDetector) and numbers <= _FEW_NUMBERS
    ordinary = _ordinary_categories(baseline)
    in_first_half, passed = np.arange(len(rows)) % 2 == 0, np.ones(len(rows), dtype=bool)
    for sample in (_SMALL_SAMPLE, len(rows)):
        for half in (in_first_half, ~in_first_half):
            judges, values = baseline.take(rows[~half & passed][:sample]), baseline.values[rows[half]]
            for at, codes in ordinary.items():
                values[np.isin(values[:, at], np.setdiff1d(codes, judges.values[:, at])), at] = math.nan
            raw = np.nan_to_num(detector.fit(judges).raw_encoded(read_only(values)), posinf=math.inf)
            passed[half] = raw <= _fence(raw, has_long_tail)
    return np.sort(rows[passed])


def _ordinary_categories(baseline: Baseline) -> dict[int, Floats]:
    """For each categorical attribute, the categories that are not odd merely because a sample lacks them."""
    ordinary = {}
    for at, attribute in enumerate(baseline.schema):
        if not attribute.is_continuous and len(
            column := baseline.values[:, at][~np.isnan(baseline.values[:, at])]
        ):
            codes, of_row, counts = np.unique(column, return_inverse=True, return_counts=True)
            rare = min(len(column) / _SMALL_SAMPLE, _RARE * float(np.median(counts[of_row])))
            ordinary[at] = codes[counts > max(1, rare)]
    return ordinary


def _without_gross_values(baseline: Baseline, rows: Integers, rate: float) -> Integers:
    """Other attributes may hide a gross value from the statistic, and in the baseline it would widen its own fence."""
    # Halving keeps the distances between values finite.
    columns = baseline.values[rows] / 2
    numeric = np.array([attribute.is_continuous for attribute in baseline.schema])
    return rows[~Fences.around_bulk(columns, numeric, rate).rows_beyond(columns)]


def _fence(raw: Floats, has_long_tail: bool) -> float:
    """Where a tail through the 60th and 90th percentiles, exponential or long, leaves a tenth of a row beyond."""
    low, high = np.quantile(raw, [0.6, 0.9], method="lower")
    strides = math.log(len(raw)) / math.log(4)
    return float(
        high * (high / low) ** strides if has_long_tail and low > 0 else high + (high - low) * strides
    )
