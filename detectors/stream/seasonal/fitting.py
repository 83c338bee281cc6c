"""From one attribute's history to its state."""

import math
from statistics import NormalDist

import numpy as np

from anomaly_protocols.data.times import cycles
from anomaly_protocols.data.times.units import DAY
from anomaly_protocols.frozen import Floats, Integers, Mask
from detectors.stream.seasonal import noise, repeats
from detectors.stream.seasonal.decomposition import Decomposition, Timeline, decompose
from detectors.stream.seasonal.noise import ABOVE, BELOW, BLOCKS, SLOW, SUDDEN
from detectors.stream.seasonal.regimes import settling_rows
from detectors.stream.seasonal.scales import LARGEST_VALUE, is_never_negative, quantile
from detectors.stream.seasonal.state import KNOTS, Course, Shape, State, new_record
from detectors.table.calibration import limit_for_rate

# Noise is learned from the latest rows that fill this many blocks.
_BLOCKS_OF_HISTORY = 4 * BLOCKS
# Up to this share of the history may be incidents.
_INCIDENT_SHARE = 0.06
# Residuals that lie this factor beyond all smaller ones are incidents, and no tail.
_DETACHED = 1.5
# A series that seldom moves is a constant, unless it rests at zero and leaves it at least this often.
_FEWEST_BURSTS = 12
# A count passes this many Poisson deviations once in 10,000 rows.
_COUNT_DEVIATIONS = 3.7


def fit_state(timeline: Timeline, values: Floats, rate: float | None) -> np.ndarray:
    """A record for finite values in time order. `rate` is the share of normal rows that may alarm on each side."""
    with np.errstate(all="ignore"):
        values = np.clip(values, -LARGEST_VALUE, LARGEST_VALUE)
        return state_of(decompose(timeline, values), values, rate)


def state_of(parts: Decomposition, values: Floats, rate: float | None) -> np.ndarray:
    timeline = parts.timeline
    shape = _shape(parts, values, rate)
    records = new_record(vars(shape), vars(_course(parts, values)))
    state = records[0]
    for cycle, table in parts.tables.items():
        state[cycle][: len(table)] = table
    knots = np.linspace(0, len(values) - 1, shape.knots).round().astype(np.int64)
    state["knot_times"][: len(knots)], state["knot_levels"][: len(knots)] = (
        timeline.instants[knots],
        parts.level[knots],
    )
    recent = slice(-_BLOCKS_OF_HISTORY * shape.block_rows, None)
    _learn_noise(state, parts, values, recent, rate)
    expected = parts.scale.undo((parts.level + parts.cycles)[recent])
    each = repeats.surprises(state, values[recent], expected, parts.residuals[recent])
    runs = np.cumsum(np.diff(values[recent], prepend=np.nan) != 0)
    state["usual_surprise"] = min(repeats.usual_surprise(np.asarray(np.bincount(runs, each), float)), 1e30)
    return records


def _shape(parts: Decomposition, values: Floats, rate: float | None) -> Shape:
    timeline, slots = parts.timeline, parts.timeline.slots
    sample = slice(-_BLOCKS_OF_HISTORY * noise.MOST_BLOCK_ROWS, None)
    ordered = np.sort(values[sample])
    never_negative = is_never_negative(ordered)
    errors = values[sample] - parts.scale.undo((parts.level + parts.held_out)[sample])
    is_count = never_negative and _are_counts(ordered, errors)
    deviations = _COUNT_DEVIATIONS if rate is None else max(1.0, -NormalDist().inv_cdf(rate))
    wanted = len(values) // BLOCKS if timeline.counts_rows else min(DAY // 4 // slots.step, len(values) // 8)
    return Shape(
        **parts.scale._asdict(),
        never_negative=never_negative,
        resolution=0.0 if is_count else _resolution(ordered),
        count_deviations=deviations * is_count,
        count_rate=float(np.clip(ordered, 0, 1).mean()) * (is_count and quantile(ordered, 0.5) == 0),
        step=slots.step,
        day_length=slots.day_length,
        day_slots=slots.day_slots,
        week_slots=slots.week_slots,
        year_slots=slots.year_slots,
        spread_slots=min(slots.day_slots, noise.MOST_SPREAD_SLOTS)
        if slots.day_slots > 1
        else slots.week_slots,
        keeps_a_rate=rate is not None,
        has_dates="month" in parts.tables or "year" in parts.tables,
        knows_holidays="holiday" in parts.tables,
        span=timeline.span,
        block_rows=min(max(wanted, noise.FEWEST_BLOCK_ROWS), noise.MOST_BLOCK_ROWS),
        settling_rows=settling_rows(None if timeline.counts_rows else slots.step),
        knots=min(KNOTS, 2 + 4 * len(values) // timeline.level_rows),
        earliest=int(timeline.instants[0]),
    )


def _are_counts(ordered: Floats, errors: Floats) -> bool:
    """Whole numbers that are mostly zero, or stray about as far as a Poisson law. A steady gauge is no count."""
    median = quantile(ordered, 0.5)
    strays = quantile(np.sort(np.abs(errors)), 0.75) ** 2 >= median / 2
    return bool((ordered % 1 == 0).all() and ordered[-1] > 0 and (median == 0 or strays))


def _resolution(ordered: Floats) -> float:
    """The least gap between readings, unless it is the gap between on and off."""
    gaps = np.diff(ordered)
    gaps = gaps[gaps > 0]
    if len(gaps) == 0 or 2 * len(gaps) > len(ordered):
        return 0.0
    least, median = float(gaps.min()), quantile(ordered, 0.5)
    is_met = np.count_nonzero((ordered != median) & (np.abs(ordered - median) < 1.5 * least)) >= 2
    return least if is_met and (len(gaps) >= 4 or 10 * least <= abs(median)) else 0.0


def _course(parts: Decomposition, values: Floats) -> Course:
    instants = parts.timeline.instants
    changes = np.flatnonzero(
        np.diff(values[-_BLOCKS_OF_HISTORY * noise.MOST_BLOCK_ROWS :], prepend=np.nan, append=np.nan)
    )
    # The longest run may be the very fault to look for.
    repeated = np.diff(changes) - 1
    others = repeated.sum() - (repeated.max() if len(repeated) > 2 else 0)
    return Course(
        latest=int(instants[-1]),
        before_latest=int(instants[-1]),
        level=float(parts.level[-1]),
        slope=parts.growth.lasting,
        horizon=max(1, int(instants[-1] - instants[0])),
        learned=len(values),
        blocks=0,
        last_value=float(values[-1]),
        repeats=int(repeated[-1]),
        repeat_rate=float(others / max(1, others + len(repeated) - 1)),
        usual_surprise=0.0,
    )


def _forecast_errors(parts: Decomposition) -> Floats:
    """Each row's residual from the level half a span away, as a frozen band will have to judge it."""
    count, elapsed = len(parts.scaled), parts.timeline.elapsed
    rows, lag = np.arange(count), min(parts.timeline.level_rows, count) // 2
    source = np.where(rows >= lag, rows - lag, rows + lag)
    level = parts.level[source] + parts.growth.overall * (elapsed - elapsed[source])
    return np.asarray(parts.scaled - parts.held_out - level)


def _learn_noise(
    state: State, parts: Decomposition, values: Floats, recent: slice, rate: float | None
) -> None:
    state["spreads"], state["calibration"] = 1.0, 1.0
    state["spreads"][:, state["spread_slots"] :] = 0.0
    moving = _moving_rows(values[recent])
    if not moving.any():
        return
    clock, slots = parts.timeline.clock[recent], int(state["spread_slots"])
    hours = (
        cycles.slot_of_day(clock, state["day_length"], slots)
        if state["day_slots"] > 1
        else cycles.weekday(clock) % slots
    )
    residuals = np.array([_forecast_errors(parts)[recent], _sudden(state, parts.residuals[recent], moving)])
    residuals, hours = residuals[:, moving], hours[moving]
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


def _moving_rows(values: Floats) -> Mask:
    """The rows that differ from the one before. Only they show the noise: a closed shop or a dead sensor has none."""
    moving = np.diff(values, prepend=values[0]) != 0
    if moving.mean() > 2 * _INCIDENT_SHARE:
        return np.asarray(moving)
    bursts = np.count_nonzero(moving[1:] & (values[:-1] == 0))
    usual = quantile(np.sort(values), 0.5)
    is_constant = np.mean(values == usual) >= 1 - 2 * _INCIDENT_SHARE
    return np.asarray(moving & (not is_constant or (usual == 0 and bursts >= _FEWEST_BURSTS)))


def _sudden(state: State, residuals: Floats, moving: Mask) -> Floats:
    """What the recent offset does not explain. It also leaves that offset in the state."""
    bound = 4 * quantile(np.sort(np.abs(residuals[moving])), 0.75)
    calm = np.where(np.abs(residuals) <= bound, residuals, 0.0)
    weights = (1 - 1 / noise.OFFSET_ROWS) ** np.arange(6 * noise.OFFSET_ROWS) / noise.OFFSET_ROWS
    offsets = np.append(0.0, np.convolve(calm, weights)[: len(calm)])
    product, square = float(np.mean(calm * offsets[:-1])), float(np.mean(offsets[:-1] ** 2))
    state["recent"], state["recent_product"], state["recent_square"] = offsets[-1], product, square
    return np.asarray(residuals - (min(max(product / square, 0.0), 1.0) if square else 0.0) * offsets[:-1])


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
