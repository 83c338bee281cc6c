"""One channel's oddness at every point, where 1 is the alarm line.

Window distances rank the points. Three checks against the baseline add what a ranking cannot see, because it is
relative to the series: a lone spike, a departure from the cycle, and a shift that lasts.
"""

import numpy as np

from anomaly_protocols.caps import RATIO_CAP
from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.kernels import for_each_block
from detectors.series.windows import Windows
from detectors.statistics import mean_and_deviation, normal_mad

_LENGTHS = (16, 64, 128, 256)
_USUAL_PERIOD = 48
_SMOOTHING = 32
# Beyond this many deviations values are compressed, so that one wild value does not flatten all else.
_LINEAR_RANGE = 50.0
# A curve that varies less than this is flat, and is not stretched.
_FLAT = 0.003
# The alarm lines of the ranking and of the three checks.
_RANKING_LIMIT, _SPIKE_LIMIT, _CYCLE_LIMIT, _SHIFT_LIMIT = 1.45, 1.9, 1.8, 3.8
# A channel whose short means keep this share of its deviation wanders, and has no level to shift from.
_WANDERING = 0.83
# A line through a single step explains at most 0.75 of the variance.
_STEADY = 0.8


def channel_oddness(
    baseline: Floats, rest: Floats, period: int, channels: int, *, continuous: bool
) -> tuple[Floats, Floats]:
    """Oddness and expected values for a baseline followed by the rest; all values must be finite.

    Unless `continuous`, the rest is another recording, and the results that precede it are fewer than the baseline.
    """
    mean, deviation = mean_and_deviation(baseline.copy())
    deviation = deviation or mean_and_deviation(np.append(baseline, rest))[1] or 1.0
    with np.errstate(over="ignore"):
        scaled = np.clip(
            (np.append(baseline, rest) - mean) / deviation / _LINEAR_RANGE, -RATIO_CAP, RATIO_CAP
        )
    series, known = _LINEAR_RANGE * np.arcsinh(scaled), len(baseline)
    if not continuous:
        cut = known - _steps_out_of_phase(series[:known], series[known:], period)
        series, known = np.delete(series, np.s_[cut:known]), cut
    growth = _steady_growth(series, known)
    series -= growth
    spikes = np.abs(series - _median_of_three(series))
    ranking = _ranking(series, spikes, known, period, len(series) if continuous else known)
    cycle = _cycle(series, known, period)
    # More channels give more chances of a false alarm.
    leniency = channels**0.15
    ranking = _above_usual_peaks(ranking, len(series), 0.75) / (_RANKING_LIMIT * leniency)
    checks = [ranking, _shift(series, known) / _SHIFT_LIMIT]
    checks.append(_above_usual_peaks(spikes, known, spikes.mean() + _FLAT) / (_SPIKE_LIMIT * leniency))
    if cycle is not None:
        error = _moving_mean(np.abs(series - cycle), _SMOOTHING)
        floor = 0.01 + 0.2 * float(np.median(error))
        checks.append(_above_usual_peaks(error, known, floor) / (_CYCLE_LIMIT * leniency))
    # A check lifts a point just over the line, so that the ranking still orders the alarms.
    worst = np.max(checks, axis=0)
    lifted = 1 + 0.05 * (np.maximum(ranking, 0) + np.log(np.maximum(worst, 1)))
    oddness = np.where(worst >= 1, np.maximum(ranking, lifted), ranking)
    positive = np.where(oddness >= 1, oddness, np.logaddexp(0, 4 * oddness) / np.logaddexp(0, 4))
    expected = growth + (
        _level(series, known, (checks[2] >= 1) & (checks[1] < 1)) if cycle is None else cycle
    )
    return positive, mean + deviation * _LINEAR_RANGE * np.sinh(expected / _LINEAR_RANGE)


def _steady_growth(series: Floats, known: int) -> Floats:
    """The straight line through the series if it is most of it and fits the baseline too, or else zeros."""
    steps = np.linspace(-1, 1, len(series))
    line: Floats = steps * (steps * series).sum() / (steps * steps).sum()
    return line * bool(
        line.var() > _STEADY * series.var() and (series - line)[:known].var() < series[:known].var()
    )


def _level(series: Floats, known: int, is_spike: Mask) -> Floats:
    """The baseline's median, or beside a spike that of its neighbours."""
    level = np.full(len(series), np.median(series[:known]))
    neighbours = np.lib.stride_tricks.sliding_window_view(np.pad(series, 4, mode="reflect"), 9)
    level[is_spike] = np.median(neighbours[is_spike], axis=1)
    return level


def _steps_out_of_phase(baseline: Floats, rest: Floats, period: int) -> int:
    """How many values to drop from the baseline's end, so that the rest goes on with its cycle."""
    if not 0 < 3 * period <= len(baseline) or len(rest) < 4:
        return 0
    opening = rest[:period]
    ending = baseline[-2 * period :][: period + len(opening)]
    errors = np.convolve(ending**2, np.ones(len(opening)), "valid") - 2 * np.correlate(ending, opening)
    return int(np.argmin(errors[:0:-1]))


def _ranking(series: Floats, spikes: Floats, known: int, period: int, seam: int) -> Floats:
    cycle = period or _USUAL_PERIOD
    lengths = sorted({max(4, min(length, known // 3)) for length in (*_LENGTHS, cycle, 2 * cycle)})
    curves = np.empty((len(lengths), 3, len(series)), dtype=np.float32)

    def measure(block: slice) -> None:
        for at in range(block.start, block.stop):
            curves[at] = _window_curves(series, lengths[at], known, seam)

    for_each_block(measure, len(lengths), 1 if len(series) > 5000 else len(lengths))
    blend = (0.8 * curves.max(axis=0) + 0.2 * curves.mean(axis=0)).mean(axis=0, dtype=np.float64)
    windows = _moving_mean(blend, _SMOOTHING)
    extremes = 0.5 * _standardised(np.abs(series - np.median(series)))
    sharpening = 0.15 * np.maximum(windows, 0) * np.clip(_standardised(spikes) - 4, 0, 10)
    ranking: Floats = np.maximum(windows, extremes) + sharpening
    return ranking


def _window_curves(series: Floats, length: int, known: int, seam: int) -> Floats:
    """Statistics against the baseline's windows; shape and values against those of the whole series."""
    windows, count = Windows(series, length), len(series)
    starts = _starts(count, length, max(1, length // 6, min(length // 3, count // 15_000)), seam)
    everywhere = _starts(count, length, 1, seam)
    distances = (
        windows.distances(starts, np.arange(known - length + 1), windows.statistics, rescale=True),
        windows.distances(starts, everywhere, windows.shape),
        windows.distances(starts, everywhere, windows.values),
    )
    curves = (np.interp(np.arange(count), starts + (length - 1) / 2, each) for each in distances)
    return np.array([_standardised(_moving_mean(curve, length // 2)) for curve in curves])


def _starts(count: int, length: int, stride: int, seam: int) -> Integers:
    """Window starts at a stride, without those that straddle the seam if both sides can do without them."""
    last = count - length
    chosen = np.zeros(last + 1, dtype=bool)
    chosen[::stride] = chosen[[last, max(0, seam - length), min(seam, last)]] = True
    if seam <= last:
        chosen[seam - length + 1 : seam] = False
    return np.flatnonzero(chosen)


def _cycle(series: Floats, known: int, period: int) -> Floats | None:
    """Each point's median over the three cycles on either side, if that explains much of the baseline."""
    if not 0 < 2 * period <= len(series):
        return None
    padded = np.pad(series, 3 * period, constant_values=np.nan)
    others = np.sort([padded[lag * period :][: len(series)] for lag in (0, 1, 2, 4, 5, 6)], axis=0)
    count, points = np.count_nonzero(others == others, axis=0), np.arange(len(series))
    cycle: Floats = (others[(count - 1) // 2, points] + others[count // 2, points]) / 2
    error, spread = (np.abs(series - center)[:known].mean() for center in (cycle, np.median(series[:known])))
    return cycle if error < 0.6 * spread else None


def _shift(series: Floats, known: int) -> Floats:
    """How far the level, or the roughness, stays from the baseline's, in the deviations of its short means."""
    shift = np.zeros(len(series))
    for signal in (series, np.abs(np.diff(series, prepend=series[1]))):
        means = _moving_mean(signal, 16)
        spread = means[:known].std()
        persistence = (spread + 1e-12) / (signal[:known].std() + 4e-12)
        if persistence <= _WANDERING:
            distance = _moving_mean(np.abs(means - np.median(means[:known])), 24) / (spread + 0.02)
            shift = np.maximum(shift, distance * min(1, 0.25 / persistence) ** 0.5)
    return shift


def _above_usual_peaks(curve: Floats, rows: int, floor: float) -> Floats:
    """A curve measured by the peaks that its first rows reach in any case: a bursty series needs more to alarm."""
    median = np.median(curve[:rows])
    peaks = np.array([block.max() for block in np.array_split(curve[:rows], max(1, min(16, rows // 8)))])
    scaled: Floats = (curve - median) / (np.median(peaks) - median + floor + 1.5 * normal_mad(peaks))
    return scaled


def _median_of_three(series: Floats) -> Floats:
    # Each end is continued in a straight line, so that a slope is no spike.
    padded = np.r_[2 * series[1] - series[2], series, 2 * series[-2] - series[-3]]
    median: Floats = np.clip(series, np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:]))
    return median


def _standardised(curve: Floats) -> Floats:
    result: Floats = (curve - curve.mean()) / (curve.std() + _FLAT)
    return result


def _moving_mean(curve: Floats, length: int) -> Floats:
    sums = np.cumsum(np.pad(curve, (length // 2 + 1, (length - 1) // 2), mode="symmetric"))
    return (sums[length:] - sums[:-length]) / length
