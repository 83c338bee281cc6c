"""Learning a history's noise at once: each slot's spread, the blocks' extremes, and so the limits."""

import math

import numpy as np

from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.alarms import noise
from detectors.alarms.noise import ABOVE, BELOW, BLOCKS, SLOW, SUDDEN
from detectors.numerics.kernels import State
from detectors.numerics.scales import quantile
from detectors.table.calibration import limit_for_rate

# Up to this share of the history may be incidents.
_INCIDENT_SHARE = 0.06
# Residuals that lie this factor beyond all smaller ones are incidents, and no tail.
_DETACHED = 1.5
# A series that seldom moves is a constant, unless it rests at zero and leaves it at least this often.
_FEWEST_BURSTS = 12


def learn_noise(state: State, residuals: Floats, clock: Integers, moving: Mask, rate: float | None) -> None:
    """`residuals` has a row of slow ones and a row of sudden ones. Only those of the `moving` rows count."""
    slots = int(state["spread_slots"])
    state["spreads"][:, :slots], state["calibration"], state["limits"] = 1.0, 1.0, 0.0
    if not moving.any():
        return
    residuals, hours = residuals[:, moving], noise.spread_slot(state, clock[moving])
    counts = np.bincount(hours, minlength=slots)
    state["evidence"][:slots] = np.minimum(counts * noise.evidence_of_a_row(state), noise.SPREAD_MEMORY)
    for kind in (SLOW, SUDDEN):
        state["squares"][kind, :slots] = _mean_squares(residuals[kind], hours, counts)
    noise.renew_spreads(state)
    even = residuals / state["spreads"][:, hours]
    even = even[:, _attached(np.abs(even[SLOW]))]
    _learn_extremes(state, even)
    if rate is not None:
        _calibrate(state, even, min(0.5, rate * len(moving) / even.shape[1]))


def moving_rows(values: Floats) -> Mask:
    """The rows that differ from the one before. Only they show the noise: a closed shop or a dead sensor has none."""
    moving = np.diff(values, prepend=values[0]) != 0
    if moving.mean() > 2 * _INCIDENT_SHARE:
        return np.asarray(moving)
    bursts = np.count_nonzero(moving[1:] & (values[:-1] == 0))
    usual = quantile(np.sort(values), 0.5)
    is_constant = np.mean(values == usual) >= 1 - 2 * _INCIDENT_SHARE
    return np.asarray(moving & (not is_constant or (usual == 0 and bursts >= _FEWEST_BURSTS)))


def sudden_part(state: State, residuals: Floats, moving: Mask) -> Floats:
    """What the recent offset does not explain. It also leaves that offset in the state."""
    if not moving.any():
        return residuals
    bound = 4 * quantile(np.sort(np.abs(residuals[moving])), 0.75)
    calm = np.where(np.abs(residuals) <= bound, residuals, 0.0)
    weights = (1 - 1 / noise.OFFSET_ROWS) ** np.arange(6 * noise.OFFSET_ROWS) / noise.OFFSET_ROWS
    offsets = np.append(0.0, np.convolve(calm, weights)[: len(calm)])
    state["recent"] = offsets[-1]
    state["recent_product"], state["recent_square"] = np.mean(calm * offsets[:-1]), np.mean(offsets[:-1] ** 2)
    return np.asarray(residuals - noise.persistence(state) * offsets[:-1])


def _mean_squares(residuals: Floats, hours: Integers, counts: Integers) -> Floats:
    """Each slot's mean square, without what is far beyond the residuals that come in one row of seven."""
    sizes = np.abs(residuals)
    ordered = sizes[np.lexsort((sizes, hours))]
    ranks = np.cumsum(counts) - counts + (0.85 * np.maximum(counts - 1, 0)).astype(np.int64)
    usual = np.maximum(ordered[np.minimum(ranks, len(sizes) - 1)], quantile(np.sort(sizes), 0.5))
    calm = sizes <= 3 * usual[hours]
    return np.asarray(
        np.bincount(hours, calm * sizes**2, len(counts))
        / np.maximum(np.bincount(hours, calm, len(counts)), 1)
    )


def _attached(sizes: Floats) -> Mask:
    """All but the largest residuals, if a wide gap parts those from the rest."""
    ordered = np.sort(sizes)
    # Each incident's row has a neighbour that moved back, and the rows that did not move are not counted.
    top = ordered[math.floor((1 - 2 * _INCIDENT_SHARE) * (len(sizes) - 1)) :]
    gaps = np.flatnonzero((top[1:] > _DETACHED * top[:-1]) & (top[1:] > 4 * quantile(ordered, 0.75)))
    return np.asarray(sizes <= (top[gaps[0]] if len(gaps) and top[0] > 0 else math.inf))


def _learn_extremes(state: State, even: Floats) -> None:
    size = int(min(state["block_rows"], even.shape[1]))
    count = even.shape[1] // size
    blocks = even[:, -count * size :].reshape(2, count, size)
    extremes = np.maximum(np.stack([blocks.max(axis=2), -blocks.min(axis=2)], axis=1), 0.0)
    if count > BLOCKS:
        # Evenly spaced ranks stand for them all, in their order of time.
        ranks = np.linspace(0, count - 1, BLOCKS).round().astype(np.int64)
        extremes = np.take_along_axis(extremes, np.sort(np.argsort(extremes)[..., ranks]), axis=2)
    state["blocks"] = extremes.shape[2]
    state["extremes"][..., : extremes.shape[2]] = extremes
    noise.renew_limits(state)


def _calibrate(state: State, even: Floats, rate: float) -> None:
    """Factors that bring the limits to a rate. Rows far beyond the default limits are incidents, and do not count."""
    for kind in (SLOW, SUDDEN):
        for side, sign in ((ABOVE, 1), (BELOW, -1)):
            if (default := state["limits"][kind, side]) > 0:
                calm = even[kind, np.abs(even[kind]) <= 2 * state["limits"][kind].max()]
                wanted = limit_for_rate(np.maximum(sign * calm, 0.0), rate)
                state["calibration"][kind, side] = min(wanted / default, 1e3)
    noise.renew_limits(state)
