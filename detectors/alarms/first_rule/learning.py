"""Its noise, learned from a history at once. A stream in its opening still does that."""

import math

import numpy as np

from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.alarms.first_rule.noise import renew_limits
from detectors.alarms.noise import BLOCKS, SLOW, SUDDEN, spread_slot
from detectors.alarms.residual_scale import History, calibrate, learn_spreads, sudden_part
from detectors.numerics.kernels import State
from detectors.numerics.scales import quantile

# Up to this share of the history may be incidents.
_INCIDENT_SHARE = 0.06
# Residuals that lie this factor beyond all smaller ones are incidents, and no tail.
_DETACHED = 1.5
# A series that seldom moves is a constant, unless it rests at zero and leaves it at least this often.
_FEWEST_BURSTS = 12


def learn_noise(state: State, history: History, rate: float | None) -> None:
    moving = _moving_rows(history.values)
    residuals = np.array([history.forecast_errors, sudden_part(state, history.residuals, moving)])[:, moving]
    hours = spread_slot(state, history.clock[moving])
    state["spreads"][:, : state["spread_slots"]], state["calibration"] = 1.0, 1.0
    if not moving.any():
        return
    counts = np.bincount(hours, minlength=state["spread_slots"])
    learn_spreads(state, [_mean_squares(residuals[kind], hours, counts) for kind in (SLOW, SUDDEN)], counts)
    even = residuals / state["spreads"][:, hours]
    even = even[:, _attached(np.abs(even[SLOW]))]
    _learn_extremes(state, even)
    if rate is not None:
        calibrate(state, even, min(0.5, rate * len(moving) / even.shape[1]))
        renew_limits(state)


def _moving_rows(values: Floats) -> Mask:
    """The rows that differ from the one before. Only they show the noise: a closed shop or a dead sensor has none."""
    moving = np.diff(values, prepend=values[0]) != 0
    if moving.mean() > 2 * _INCIDENT_SHARE:
        return np.asarray(moving)
    bursts = np.count_nonzero(moving[1:] & (values[:-1] == 0))
    usual = quantile(np.sort(values), 0.5)
    is_constant = np.mean(values == usual) >= 1 - 2 * _INCIDENT_SHARE
    return np.asarray(moving & (not is_constant or (usual == 0 and bursts >= _FEWEST_BURSTS)))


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
    renew_limits(state)
