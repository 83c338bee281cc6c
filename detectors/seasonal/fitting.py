"""From one attribute's history to its state."""

from statistics import NormalDist

import numpy as np

from anomaly_protocols.caps import SINGLE_SQUARE_CAP, SQUARE_CAP
from anomaly_protocols.data.times.units import DAY
from anomaly_protocols.frozen import Floats
from detectors.alarms import noise, repeats
from detectors.alarms.first_rule.learning import learn_noise as learn_first_noise
from detectors.alarms.noise import BLOCKS
from detectors.alarms.residual_scale import History, learn_noise
from detectors.alarms.weights import Judge
from detectors.numerics.runs import equal_runs
from detectors.numerics.scales import are_whole, is_never_negative, quantile
from detectors.seasonal.decomposition import Decomposition, Timeline, decompose
from detectors.seasonal.regimes import settling_rows
from detectors.seasonal.state import KNOTS, Course, Shape, new_record, weights_of

# Noise is learned from the latest rows that fill this many blocks.
_BLOCKS_OF_HISTORY = 4 * BLOCKS
# The rows that show what kind of values a series has.
_SHAPING = slice(-_BLOCKS_OF_HISTORY * noise.MOST_BLOCK_ROWS, None)
# A count passes this many Poisson deviations once in 10,000 rows.
_COUNT_DEVIATIONS = 3.7


@np.errstate(all="ignore")
def fit_state(
    timeline: Timeline,
    values: Floats,
    rate: float | None,
    judge: Judge | None,
    parts: Decomposition | None = None,
) -> np.ndarray:
    """A record for finite values in time order. `rate` is the share of normal rows that may alarm on each side.

    `parts` saves decomposing them again.
    """
    values = np.clip(values, -SQUARE_CAP, SQUARE_CAP)
    parts = parts or decompose(timeline, values)
    timeline, records = parts.timeline, bare_state(parts, values, rate, judge)
    state = records[0]
    periods = timeline.periods
    for cycle, table in parts.tables.items():
        own = state["periods"][periods[cycle].first :] if cycle in periods else state[cycle]
        own[: len(table)] = table
    for at, period in enumerate(period for name, period in periods.items() if name in parts.tables):
        state["period_layout"][at] = period
    knots = np.linspace(0, len(values) - 1, state["knots"]).round().astype(np.int64)
    state["knot_times"][: len(knots)], state["knot_levels"][: len(knots)] = (
        timeline.instants[knots],
        parts.level[knots],
    )
    recent = slice(-_BLOCKS_OF_HISTORY * state["block_rows"], None)
    values, heights = values[recent], parts.scaled[recent] - parts.level[recent]
    residuals, errors = heights - parts.held_out[recent], _forecast_errors(parts, len(values))
    history = History(values, timeline.clock[recent], heights, residuals, errors)
    (learn_noise if judge else learn_first_noise)(state, history, rate)
    if not values.all() or (values[1:] == values[:-1]).any():
        expected = parts.scale.undo(parts.level[recent] + parts.cycles[recent])
        totals = np.add.reduceat(repeats.surprises(state, values, expected, residuals), equal_runs(values)[0])
        state["usual_surprise"] = min(repeats.usual_surprise(totals), SINGLE_SQUARE_CAP)
    return records


def bare_state(parts: Decomposition, values: Floats, rate: float | None, judge: Judge | None) -> np.ndarray:
    """A record with no tables and no noise yet."""
    return new_record(vars(_shape(parts, values, rate)), vars(_course(parts, values)), weights_of(judge))


def _shape(parts: Decomposition, values: Floats, rate: float | None) -> Shape:
    timeline, slots = parts.timeline, parts.timeline.slots
    ordered = np.sort(values[_SHAPING])
    never_negative = is_never_negative(ordered)
    is_count = never_negative and _are_counts(parts, values, ordered)
    deviations = _COUNT_DEVIATIONS if rate is None else max(1.0, -NormalDist().inv_cdf(rate))
    wanted = len(values) // BLOCKS if timeline.counts_rows else min(DAY // 4 // slots.step, len(values) // 8)
    return Shape(
        **parts.scale._asdict(),
        never_negative=never_negative,
        resolution=0.0 if is_count else _resolution(ordered),
        count_deviations=deviations * is_count,
        count_rate=float(np.clip(ordered, 0, 1).mean()) if is_count and quantile(ordered, 0.5) == 0 else 0.0,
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


def _are_counts(parts: Decomposition, values: Floats, ordered: Floats) -> bool:
    """Whole numbers that are mostly zero, or stray about as far as a Poisson law. A steady gauge is no count."""
    if ordered[-1] <= 0 or not are_whole(ordered):
        return False
    errors = values[_SHAPING] - parts.scale.undo(parts.level[_SHAPING] + parts.held_out[_SHAPING])
    median = quantile(ordered, 0.5)
    return median == 0 or quantile(np.sort(np.abs(errors)), 0.75) ** 2 >= median / 2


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
    starts, stops = equal_runs(values[_SHAPING])
    # The longest run may be the very fault to look for.
    repeated = stops - starts - 1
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


def _forecast_errors(parts: Decomposition, latest: int) -> Floats:
    """Each of the latest rows' residual from the level half a span away, as a frozen band will have to judge it."""
    count, elapsed, rows = len(parts.scaled), parts.timeline.elapsed, slice(-latest, None)
    lag = min(parts.timeline.level_rows, count) // 2
    source = np.arange(count - latest - lag, count - lag)
    source[source < 0] += 2 * lag
    level = parts.level[source] + parts.growth.overall * (elapsed[rows] - elapsed[source])
    return np.asarray(parts.scaled[rows] - parts.held_out[rows] - level)
