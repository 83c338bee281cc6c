"""The step of `novelty`: a few views of the recent values, each compared with the points that it remembers."""

import math

import numpy as np

from anomaly_protocols.frozen import Floats, Mask
from anomaly_protocols.scores import on_its_side, score_from_raw, score_of_non_finite
from detectors.kernels import Kernel
from detectors.stream.readings import record, tame

HISTORY = 4096
CAPACITY = 256
# A view ignores points younger than this, which overlap the values that it is looking at.
AGES = (1, 8, 16, 32, 16, 1, 4, 8)
VIEWS = len(AGES)
# Novelty must beat its own fading peak, taken from this many steps ago so that an incident does not hide itself.
DELAY = 32
# Rows of a view's memory, and entries of the alarm state.
FIRST, SECOND, BORN, MATCHED = range(4)
PEAK, INCIDENT_END, INCIDENT_PEAK = range(3)

_FADE = 0.5 ** (1 / 30)
_SHARE_OF_PEAK = 0.75
# Within an incident, only a novelty this many times its peak so far alarms again.
_ESCALATION = 3.0
# Points closer than this share of a view's range count as one, which lets a full memory cover the range.
_RESOLUTIONS = (0.004,) * 5 + (0.02,) * 3
_ROUNDING = 1e-13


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
    """Each view's point: a deviation, three means, a roughness, two seasonal pairs, and a value in context."""
    value, context, roughness = _mean(ring, now, 1), _mean(ring, now - 1, 64), 0.0
    for back in range(16):
        roughness += abs(_mean(ring, now - back, 1) - _mean(ring, now - back - 1, 1))
    points[:, SECOND] = 0.0
    points[0, FIRST] = value - _mean(ring, now - 1, 256)
    points[1, FIRST], points[2, FIRST], points[3, FIRST] = (
        _mean(ring, now, 8),
        _mean(ring, now, 16),
        _mean(ring, now, 32),
    )
    points[4, FIRST] = roughness / 16
    points[5, FIRST], points[5, SECOND] = value, _seasonal_mean(ring, now, period, 1)
    points[6, FIRST], points[6, SECOND] = _mean(ring, now, 4), _seasonal_mean(ring, now, period, 4)
    points[7, FIRST], points[7, SECOND] = value, context


def _measure_extent(memory: Floats, view: int, count: int, extents: Floats) -> None:
    for axis in range(2):
        low, high = math.inf, -math.inf
        for slot in range(count):
            low, high = min(low, memory[view, axis, slot]), max(high, memory[view, axis, slot])
        extents[view, axis, 0], extents[view, axis, 1] = low, high


def _visit(
    memory: Floats,
    counts: Floats,
    extents: Floats,
    view: int,
    x: float,
    y: float,
    now: int,
    lifetime: int,
    noise: float,
) -> float:
    """The distance to the nearest remembered point over the view's range. A point unlike all is remembered."""
    count, old_enough = int(counts[view]), now - AGES[view]
    nearest, nearest_old, match = math.inf, math.inf, 0
    for slot in range(count):
        distance = abs(memory[view, FIRST, slot] - x) + abs(memory[view, SECOND, slot] - y)
        if distance < nearest_old:
            if distance < nearest:
                nearest, match = distance, slot
            if memory[view, BORN, slot] <= old_enough:
                nearest_old = distance
    span = (
        max(extents[view, 0, 1], x)
        - min(extents[view, 0, 0], x)
        + max(extents[view, 1, 1], y)
        - min(extents[view, 1, 0], y)
    )
    changed = nearest > _RESOLUTIONS[view] * span
    if changed:
        match = count if count < CAPACITY else int(np.argmin(memory[view, MATCHED]))
        count = max(count, match + 1)
        memory[view, FIRST, match], memory[view, SECOND, match], memory[view, BORN, match] = x, y, now
    memory[view, MATCHED, match] = now
    # One slot a step is checked for age, so an old spike does not stretch the range for ever.
    stale = now % CAPACITY
    if stale < count and now - memory[view, MATCHED, stale] > lifetime:
        count, changed = count - 1, True
        memory[view, :, stale] = memory[view, :, count]
    if changed:
        counts[view] = count
        _measure_extent(memory, view, count, extents)
    return nearest_old / span if span > noise and nearest_old < math.inf else 0.0


@Kernel
def run(
    values: Floats,
    start: int,
    seen: int,
    until: int,
    period: int,
    ring: Floats,
    memory: Floats,
    counts: Floats,
    extents: Floats,
    recent: Floats,
    alarm: Floats,
    settings: tuple[float, int, int, int],
    numbers: Floats,
    flags: Mask,
) -> tuple[int, int]:
    """Take values from `start` until `until` have been seen; returns the next position and the count seen."""
    limit, warm_up, quiet_steps, lifetime = settings
    points, at = np.empty((VIEWS, 2)), start
    while at < len(values) and seen < until:
        ready = seen >= warm_up
        lower, upper = (extents[-1, 0, 0], extents[-1, 0, 1]) if ready else (-math.inf, math.inf)
        expected = _seasonal_mean(ring, seen, period, 1) if period else _mean(ring, seen - 1, 64)
        expected = expected if seen else math.nan
        if not math.isfinite(values[at]):
            record(numbers, flags, at, score_of_non_finite(values[at]), expected, lower, upper, ready)
            at += 1
            continue
        value = tame(values[at])
        if seen == 0:
            ring[:] = value
        ring[seen % HISTORY] = value
        _describe(ring, seen, period, points)
        novelty = 0.0
        for view in range(VIEWS):
            novelty += _visit(
                memory,
                counts,
                extents,
                view,
                points[view, FIRST],
                points[view, SECOND],
                seen,
                lifetime,
                _ROUNDING * abs(value),
            )
        novelty /= VIEWS
        alarm[PEAK], recent[seen % DELAY] = max(alarm[PEAK] * _FADE, recent[seen % DELAY]), novelty
        raw = max(0.0, novelty - _SHARE_OF_PEAK * alarm[PEAK]) if ready else 0.0
        score = score_from_raw(raw, limit)
        if raw >= limit:
            ongoing = seen < alarm[INCIDENT_END]
            if ongoing and raw < _ESCALATION * alarm[INCIDENT_PEAK]:
                score = on_its_side(score, False)
            alarm[INCIDENT_END], alarm[INCIDENT_PEAK] = (
                seen + 1 + quiet_steps,
                max(raw, alarm[INCIDENT_PEAK] * ongoing),
            )
        record(numbers, flags, at, score, expected, lower, upper, ready)
        at, seen = at + 1, seen + 1
    return at, seen
