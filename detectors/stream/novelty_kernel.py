"""The step of `novelty`: a few views of the recent values, each compared with the points that it remembers."""

import math
from typing import NamedTuple

import numpy as np

from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.scores import clamp_to_verdict, score_from_raw, score_of_non_finite
from detectors.numerics.kernels import Kernel
from detectors.stream.readings import clip_magnitude, record

HISTORY = 4096
CAPACITY = 256
# Each view makes a point of the latest values. The first five have one coordinate, and the others two.
DEVIATION, SHORT_MEAN, MEDIUM_MEAN, LONG_MEAN, ROUGHNESS = range(5)
VALUE_IN_SEASON, MEAN_IN_SEASON, VALUE_IN_CONTEXT = range(5, 8)
# A view ignores points younger than this, which overlap the values that it is looking at.
AGES = (1, 8, 16, 32, 16, 1, 4, 8)
VIEWS = len(AGES)
# Novelty must beat its own fading peak, taken from this many steps ago so that an incident does not hide itself.
DELAY = 32
# A point's coordinates, and the entries of `State.alarm`.
FIRST, SECOND = range(2)
PEAK, INCIDENT_END, INCIDENT_PEAK = range(3)

_FADE = 0.5 ** (1 / 30)
_SHARE_OF_PEAK = 0.75
# Within an incident, only a novelty this many times its peak so far alarms again.
_ESCALATION = 3.0
# Points closer than this share of a view's range count as one, which lets a full memory cover the range.
_RESOLUTIONS = (0.004,) * 5 + (0.02,) * 3
_ROUNDING = 1e-13
# How many earlier values make the context of a value, and the level from which it deviates.
_CONTEXT, _LEVEL = 64, 256


class Memory(NamedTuple):
    """Remembered points by view and slot, with the steps at which each was first and last met.

    `counts` is each view's slots in use. `lows` and `highs` bound its points, by view and coordinate.
    """

    first: Floats
    second: Floats
    born: Floats
    matched: Floats
    counts: Floats
    lows: Floats
    highs: Floats


class State(NamedTuple):
    """What a step changes. `ring` and `novelties` hold the latest values and novelties, by step."""

    ring: Floats
    memory: Memory
    novelties: Floats
    alarm: Floats


class Settings(NamedTuple):
    threshold: float
    warm_up: int
    quiet_steps: int
    lifetime: int


def _mean(ring: Floats, newest: int, length: int) -> float:
    total = 0.0
    for back in range(length):
        total += ring[np.uintp((newest - back) & (HISTORY - 1))]
    return total / length


def _seasonal_mean(ring: Floats, now: int, period: int, length: int) -> float:
    """The median over the last three cycles, or the value one cycle back while there are fewer."""
    a = _mean(ring, now - period, length)
    if 3 * period + length > min(now, HISTORY):
        return a
    b, c = _mean(ring, now - 2 * period, length), _mean(ring, now - 3 * period, length)
    return max(min(a, b), min(max(a, b), c))


def _describe(ring: Floats, now: int, period: int, points: Floats) -> None:
    """Fill in each view's point. A mean is as long as its view's age."""
    value, roughness = _mean(ring, now, 1), 0.0
    for back in range(AGES[ROUGHNESS]):
        roughness += abs(_mean(ring, now - back, 1) - _mean(ring, now - back - 1, 1))
    points[:, SECOND] = 0.0
    points[DEVIATION, FIRST] = value - _mean(ring, now - 1, _LEVEL)
    points[SHORT_MEAN, FIRST] = _mean(ring, now, AGES[SHORT_MEAN])
    points[MEDIUM_MEAN, FIRST] = _mean(ring, now, AGES[MEDIUM_MEAN])
    points[LONG_MEAN, FIRST] = _mean(ring, now, AGES[LONG_MEAN])
    points[ROUGHNESS, FIRST] = roughness / AGES[ROUGHNESS]
    points[VALUE_IN_SEASON, FIRST] = value
    points[VALUE_IN_SEASON, SECOND] = _seasonal_mean(ring, now, period, 1)
    points[MEAN_IN_SEASON, FIRST] = _mean(ring, now, AGES[MEAN_IN_SEASON])
    points[MEAN_IN_SEASON, SECOND] = _seasonal_mean(ring, now, period, AGES[MEAN_IN_SEASON])
    points[VALUE_IN_CONTEXT, FIRST] = value
    points[VALUE_IN_CONTEXT, SECOND] = _mean(ring, now - 1, _CONTEXT)


def _extent(coordinates: Floats, view: int, count: int) -> tuple[float, float]:
    low, high = math.inf, -math.inf
    for slot in range(count):
        low, high = min(low, coordinates[view, slot]), max(high, coordinates[view, slot])
    return low, high


def _visit(memory: Memory, view: int, x: float, y: float, now: int, lifetime: int, noise: float) -> float:
    """The distance to the nearest remembered point over the view's range. A point unlike all is remembered."""
    first, second, born, matched, counts, lows, highs = memory
    count, old_enough = int(counts[view]), now - AGES[view]
    nearest, nearest_old, match = math.inf, math.inf, 0
    for slot in range(count):
        distance = abs(first[view, slot] - x) + abs(second[view, slot] - y)
        if distance < nearest_old:
            if distance < nearest:
                nearest, match = distance, slot
            if born[view, slot] <= old_enough:
                nearest_old = distance
    width = max(highs[view, FIRST], x) - min(lows[view, FIRST], x)
    span = width + max(highs[view, SECOND], y) - min(lows[view, SECOND], y)
    changed = nearest > _RESOLUTIONS[view] * span
    if changed:
        match = count if count < CAPACITY else int(np.argmin(matched[view]))
        count = max(count, match + 1)
        first[view, match], second[view, match], born[view, match] = x, y, now
    matched[view, match] = now
    # One slot a step is checked for age, so an old spike does not stretch the range for ever.
    stale = now % CAPACITY
    if stale < count and now - matched[view, stale] > lifetime:
        count, changed = count - 1, True
        first[view, stale], second[view, stale] = first[view, count], second[view, count]
        born[view, stale], matched[view, stale] = born[view, count], matched[view, count]
    if changed:
        counts[view] = count
        lows[view, FIRST], highs[view, FIRST] = _extent(first, view, count)
        lows[view, SECOND], highs[view, SECOND] = _extent(second, view, count)
    return nearest_old / span if span > noise and nearest_old < math.inf else 0.0


def _score_once_an_incident(raw: float, now: int, alarm: Floats, settings: Settings) -> float:
    score = score_from_raw(raw, settings.threshold)
    if raw >= settings.threshold:
        ongoing = now < alarm[INCIDENT_END]
        if ongoing and raw < _ESCALATION * alarm[INCIDENT_PEAK]:
            score = clamp_to_verdict(score, False)
        alarm[INCIDENT_END] = now + 1 + settings.quiet_steps
        alarm[INCIDENT_PEAK] = max(raw, alarm[INCIDENT_PEAK] * ongoing)
    return score


@Kernel
def run(
    values: Floats,
    start: int,
    seen: int,
    until: int,
    period: int,
    state: State,
    settings: Settings,
    numbers: Floats,
    flags: Mask,
) -> tuple[int, int]:
    """Take values from `start` until `until` have been seen; returns the next position and the count seen."""
    ring, memory, novelties, alarm = state
    points, at = np.empty((VIEWS, 2)), start
    while at < len(values) and seen < until:
        ready = seen >= settings.warm_up
        lower = memory.lows[VALUE_IN_CONTEXT, FIRST] if ready else -math.inf
        upper = memory.highs[VALUE_IN_CONTEXT, FIRST] if ready else math.inf
        expected = _seasonal_mean(ring, seen, period, 1) if period else _mean(ring, seen - 1, _CONTEXT)
        expected = expected if seen else math.nan
        if not math.isfinite(values[at]):
            record(numbers, flags, at, score_of_non_finite(values[at]), expected, lower, upper, ready)
            at += 1
            continue
        value = clip_magnitude(values[at])
        if seen == 0:
            ring[:] = value
        ring[seen % HISTORY] = value
        _describe(ring, seen, period, points)
        novelty, noise = 0.0, _ROUNDING * abs(value)
        for view in range(VIEWS):
            x, y = points[view, FIRST], points[view, SECOND]
            novelty += _visit(memory, view, x, y, seen, settings.lifetime, noise)
        novelty /= VIEWS
        alarm[PEAK] = max(alarm[PEAK] * _FADE, novelties[seen % DELAY])
        novelties[seen % DELAY] = novelty
        raw = max(0.0, novelty - _SHARE_OF_PEAK * alarm[PEAK]) if ready else 0.0
        score = _score_once_an_incident(raw, seen, alarm, settings)
        record(numbers, flags, at, score, expected, lower, upper, ready)
        at, seen = at + 1, seen + 1
    return at, seen
