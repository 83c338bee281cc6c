"""How a stream's day and week go on learning: from what several rounds in a row agree on.

Only `_next_round` may read a round that has ended: `resting` leaves those out of a record until then.
"""

from anomaly_protocols.caps import SINGLE_SQUARE_CAP
from anomaly_protocols.data.times.cycles import slot_of_day, slot_of_week, week_number
from anomaly_protocols.data.times.units import WEEK
from anomaly_protocols.frozen import Floats
from detectors.alarms.noise import ABOVE, BELOW, SUDDEN, entry
from detectors.numerics.kernels import State
from detectors.numerics.ranks import at_rank
from detectors.seasonal.state import ROUNDS_TO_AGREE

# What three rounds agree on enters a table at once if it is this share of a limit, and otherwise at this rate.
_PLAIN, _TABLE_RATE = 0.6, 0.2
_NOTHING = 1e-12


def note_round(state: State, clock: int, rest: float) -> None:
    """Keep what the cycles leave of each slot, alarm or not: only a pattern that recurs will change them."""
    age, slots, length = state["latest"] - state["earliest"], state["day_slots"], state["day_length"]
    if slots > 1:
        if clock // length != state["day_round"]:
            state["day_round"], state["days"], state["day_slot_rows"] = clock // length, state["days"] + 1, 0
            _next_round(state, state["day"], state["past_days"], slots, state["days"], age / length)
        slot = slot_of_day(clock, length, slots)
        count = state["day_slot_rows"] + 1 if slot == state["day_slot"] else 1
        state["day_slot"], state["day_slot_rows"] = slot, count
        _add_to_mean(state["past_days"][state["days"] % ROUNDS_TO_AGREE], slot, count, rest)
    slots = state["week_slots"]
    if slots > 1:
        if week_number(clock) != state["week_round"]:
            state["week_round"], state["weeks"], state["week_slot_rows"] = (
                week_number(clock),
                state["weeks"] + 1,
                0,
            )
            _next_round(state, state["week"], state["past_weeks"], slots, state["weeks"], age / WEEK)
        slot = slot_of_week(clock, slots)
        count = state["week_slot_rows"] + 1 if slot == state["week_slot"] else 1
        state["week_slot"], state["week_slot_rows"] = slot, count
        _add_to_mean(state["past_weeks"][state["weeks"] % ROUNDS_TO_AGREE], slot, count, rest)


def _add_to_mean(means: Floats, slot: int, count: int, value: float) -> None:
    mean = value if count == 1 else entry(means, slot) + (value - entry(means, slot)) / count
    # Zero marks an empty slot.
    means[slot] = mean if abs(mean) > 1e-30 else 1e-30


def _next_round(state: State, table: Floats, past: Floats, slots: int, begun: int, age: float) -> None:
    """Centre the round that ended, and move the table by what the last rounds agree on. `age` is in rounds."""
    ended, oldest = past[(begun - 1) % ROUNDS_TO_AGREE], past[begun % ROUNDS_TO_AGREE]
    filled = ended[:slots][ended[:slots] != 0]
    middle = at_rank(filled, len(filled) // 2) if len(filled) else 0.0
    plain = _PLAIN * max(state["limits"][SUDDEN, ABOVE], state["limits"][SUDDEN, BELOW])
    for slot in range(slots):
        if ended[slot] != 0:
            _add_to_mean(ended, slot, 1, entry(ended, slot) - middle)
        change = _agreed_change(past, slot, plain, age)
        if abs(change) > _NOTHING:
            table[slot] = min(
                max(entry(table, slot) + change / max(state["gain"], 0.25), -SINGLE_SQUARE_CAP),
                SINGLE_SQUARE_CAP,
            )
            for round_ in range(ROUNDS_TO_AGREE):
                if past[round_, slot] != 0:
                    _add_to_mean(past[round_], slot, 1, entry(past[round_], slot) - change)
        oldest[slot] = 0.0


def _agreed_change(past: Floats, slot: int, plain: float, age: float) -> float:
    first, second, third = entry(past[0], slot), entry(past[1], slot), entry(past[2], slot)
    # An empty round counts as 0. A young series has no more than two to go by, and the median is the lesser of those.
    empty = int(first == 0) + int(second == 0) + int(third == 0)
    if empty > (0 if age > ROUNDS_TO_AGREE else 1):
        return 0.0
    low, high = min(first, second, third), max(first, second, third)
    median = max(min(first, second), min(max(first, second), third))
    least = median if empty else min(max(0.0, low), high)
    return least if abs(least) > plain else _TABLE_RATE * min(max(median, -plain), plain)
