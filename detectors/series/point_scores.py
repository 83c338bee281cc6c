"""One channel's raw score at every point, where 1 is the alarm line.

Window distances rank the points. Three checks against the baseline add what a ranking cannot see, because it is
relative to the series: a lone spike, a departure from the cycle, and a shift that lasts.
"""

from typing import NamedTuple

import numpy as np

from anomaly_protocols.caps import RATIO_CAP
from anomaly_protocols.frozen import Floats, Mask
from detectors.numerics.statistics import mean_and_deviation, median_of_three
from detectors.series.curves import FLAT, above_usual_peaks, moving_mean
from detectors.series.window_ranking import SMOOTHING, rank_points

# These are empirical, and follow from no formula. Saved models' scores depend on every one.
# Beyond this many deviations values are compressed, so that one wild value does not flatten all else.
_LINEAR_RANGE = 50.0
# The alarm lines of the ranking and of the three checks.
_RANKING_LIMIT, _SPIKE_LIMIT, _CYCLE_LIMIT, _SHIFT_LIMIT = 1.45, 1.9, 1.8, 3.8
# More channels give more chances of a false alarm, so limits grow with this power of their number.
_CHANNEL_EXPONENT = 0.15
# Added to the usual peak of the ranking, and of a cycle's error, so that a very calm series is not magnified.
_RANKING_FLOOR, _CYCLE_FLOOR, _CYCLE_FLOOR_PER_ERROR = 0.75, 0.01, 0.2
# A check lifts a point just over the line, at this slope, so that the ranking still orders the alarms.
_LIFT = 0.05
# Below the line, a softplus of this sharpness keeps scores positive and in order.
_SOFTPLUS = 4
# A line through a single step explains at most 0.75 of the variance.
_STEADY = 0.8
# A cycle is used if its error is below this share of the spread around the median.
_CYCLE_FIT = 0.6
# A point is compared with so many cycles on either side, and a spike with so many neighbours.
_CYCLES_A_SIDE, _NEIGHBOURS_A_SIDE = 3, 4
# A shift is sought in means of so many values, and must last about so many. Their spread has this floor.
_SHORT_MEAN, _LASTING, _SHIFT_FLOOR = 16, 24, 0.02
# The share of its deviation that independent noise keeps in such means.
_NOISE_PERSISTENCE = _SHORT_MEAN**-0.5
# A channel whose short means keep this share of its deviation wanders, and has no level to shift from.
_WANDERING = 0.83
_TINY = 1e-12


class Checks(NamedTuple):
    """Each point's evidence over its alarm line. `cycle` is None if the series has none."""

    ranking: Floats
    shift: Floats
    spike: Floats
    cycle: Floats | None

    @property
    def is_lone_spike(self) -> Mask:
        return (self.spike >= 1) & (self.shift < 1)

    def combined(self) -> Floats:
        worst = np.max([check for check in self if check is not None], axis=0)
        lifted = 1 + _LIFT * (np.maximum(self.ranking, 0) + np.log(np.maximum(worst, 1)))
        scores = np.where(worst >= 1, np.maximum(self.ranking, lifted), self.ranking)
        softened = np.logaddexp(0, _SOFTPLUS * scores) / np.logaddexp(0, _SOFTPLUS)
        return np.where(scores >= 1, scores, softened)


def score_points(
    baseline: Floats, rest: Floats, period: int, channels: int, *, continuous: bool
) -> tuple[Floats, Floats]:
    """Raw scores and expected values for a baseline followed by the rest; all values must be finite.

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
    # Each end is continued in a straight line, so that a slope is no spike.
    spikes = np.abs(series - median_of_three(series, 2 * series[1] - series[2], 2 * series[-2] - series[-3]))
    ranking = rank_points(series, spikes, known, period, len(series) if continuous else known)
    cycle = _cycle(series, known, period)
    leniency = channels**_CHANNEL_EXPONENT
    checks = Checks(
        ranking=above_usual_peaks(ranking, len(series), _RANKING_FLOOR) / (_RANKING_LIMIT * leniency),
        shift=_shift(series, known) / _SHIFT_LIMIT,
        spike=above_usual_peaks(spikes, known, spikes.mean() + FLAT) / (_SPIKE_LIMIT * leniency),
        cycle=None if cycle is None else _departure(series, cycle, known) / (_CYCLE_LIMIT * leniency),
    )
    expected = growth + (_level(series, known, checks.is_lone_spike) if cycle is None else cycle)
    return checks.combined(), mean + deviation * _LINEAR_RANGE * np.sinh(expected / _LINEAR_RANGE)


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
    padded = np.pad(series, _NEIGHBOURS_A_SIDE, mode="reflect")
    neighbours = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS_A_SIDE + 1)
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


def _cycle(series: Floats, known: int, period: int) -> Floats | None:
    """Each point's median over the cycles on either side, if that explains much of the baseline."""
    if not 0 < 2 * period <= len(series):
        return None
    padded = np.pad(series, _CYCLES_A_SIDE * period, constant_values=np.nan)
    lags = [lag for lag in range(2 * _CYCLES_A_SIDE + 1) if lag != _CYCLES_A_SIDE]
    others = np.sort([padded[lag * period :][: len(series)] for lag in lags], axis=0)
    count, points = np.count_nonzero(others == others, axis=0), np.arange(len(series))
    cycle: Floats = (others[(count - 1) // 2, points] + others[count // 2, points]) / 2
    error, spread = (np.abs(series - center)[:known].mean() for center in (cycle, np.median(series[:known])))
    return cycle if error < _CYCLE_FIT * spread else None


def _shift(series: Floats, known: int) -> Floats:
    """How far the level, or the roughness, stays from the baseline's, in the deviations of its short means."""
    shift = np.zeros(len(series))
    for signal in (series, np.abs(np.diff(series, prepend=series[1]))):
        means = moving_mean(signal, _SHORT_MEAN)
        spread = means[:known].std()
        # A constant baseline counts as noise.
        persistence = (spread + _TINY) / (signal[:known].std() + _TINY / _NOISE_PERSISTENCE)
        if persistence <= _WANDERING:
            distance = moving_mean(np.abs(means - np.median(means[:known])), _LASTING) / (
                spread + _SHIFT_FLOOR
            )
            shift = np.maximum(shift, distance * min(1, _NOISE_PERSISTENCE / persistence) ** 0.5)
    return shift


def _departure(series: Floats, cycle: Floats, known: int) -> Floats:
    """How far the series stays from its cycle, against how far the baseline does."""
    error = moving_mean(np.abs(series - cycle), SMOOTHING)
    return above_usual_peaks(error, known, _CYCLE_FLOOR + _CYCLE_FLOOR_PER_ERROR * float(np.median(error)))
