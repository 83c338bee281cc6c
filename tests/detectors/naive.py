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


def adaptive_ewma(values, alpha=0.2, threshold=2.5, min_data_points=30, mode="robust"):
    """(expected, lower, upper, flag) from index `min_data_points` on."""
    mean, variance, readings = statistics.fmean(values[:10]), statistics.pvariance(values[:10]), []
    for index, x in enumerate(values[10:], start=10):
        if mode == "classic":
            mean = alpha * x + (1 - alpha) * mean
            variance = alpha * (x - mean) ** 2 + (1 - alpha) * variance
        error, reach = x - mean, threshold * math.sqrt(variance)
        flag = index >= min_data_points and abs(error) > reach
        readings.append((mean, mean - reach, mean + reach, flag))
        if mode == "robust":
            error = math.copysign(reach, error) if flag and variance > 0 else error
            mean, variance = mean + alpha * error, alpha * error**2 + (1 - alpha) * variance
    return readings[min_data_points - 10 :]


def xtreme(values, window, nxtrem, gamma=2.5, sma=1, delta=0.99, moutliers=5, side="both", center="median"):
    """(expected, lower, upper, flag, regime change) from index `window` - 1 on."""
    count, readings = 0.0, []
    for end in range(window, len(values) + 1):
        kept = sorted(values[end - window : end])
        middle = statistics.median(kept) if center == "median" else 0.0
        upper = middle + gamma * (kept[-nxtrem] - middle) if side != "lower" else math.inf
        lower = middle + gamma * (kept[nxtrem - 1] - middle) if side != "upper" else -math.inf
        flag = not lower <= statistics.fmean(values[end - sma : end]) <= upper
        count = delta * count + flag
        readings.append((middle, lower, upper, flag, count > moutliers))
        count = 0.0 if count > moutliers else count
    return readings
