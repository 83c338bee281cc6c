"""Slow, obvious twins of the kernels, written from the formulas. None is a missing value."""

import math
import statistics


def _pairs(baseline, row):
    for column, value in zip(zip(*baseline, strict=True), row, strict=True):
        if value is not None:
            yield value, sorted(x for x in column if x is not None)


def _z(baseline, row):
    return [(x - statistics.fmean(c)) / (statistics.pstdev(c) or 1.0) for x, c in _pairs(baseline, row)]


def _combine(sizes, score_mode):
    if score_mode == "any_feature_extreme":
        return max(map(abs, sizes), default=0.0)
    return math.sqrt(sum(size**2 for size in sizes) / len(sizes)) if sizes else 0.0


def z_score(baseline, row, score_mode="root_mean_square", z_limit=7 / 3):
    return _combine(_z(baseline, row), score_mode) / z_limit


def modified_z_score(baseline, row, score_mode="root_mean_square", z_limit=3.5):
    sizes = []
    for x, column in _pairs(baseline, row):
        median = statistics.median(column)
        sizes.append(0.6745 * (x - median) / (statistics.median(abs(v - median) for v in column) or 1.0))
    return _combine(sizes, score_mode) / z_limit


def iqr(baseline, row, score_mode="root_mean_square", fence_multiplier=1.5):
    sizes = []
    for x, column in _pairs(baseline, row):
        half = len(column) // 2 or 1
        q1, q3 = statistics.median(column[:half]), statistics.median(column[-half:])
        spread = (q3 - q1) or 1.0
        sizes.append(max(0, (q1 - x) / spread, (x - q3) / spread) / fence_multiplier)
    return _combine([size for size in sizes if size > 0], score_mode)


def ewma(baseline, row, smoothing_factor=0.2, control_limit_multiplier=3.0):
    weight, average, ratios = smoothing_factor, 0.0, []
    for t, z in enumerate(_z(baseline, row), start=1):
        average = weight * z + (1 - weight) * average
        width = math.sqrt(weight / (2 - weight) * (1 - (1 - weight) ** (2 * t)))
        ratios.append(abs(average) / (control_limit_multiplier * width))
    return max(ratios)


def cusum(baseline, row, allowance=0.5, decision_interval=5.0):
    up, down = [0.0], [0.0]
    for z in _z(baseline, row):
        up.append(max(0, up[-1] + z - allowance))
        down.append(max(0, down[-1] - z - allowance))
    return max(up + down) / decision_interval
