"""All that is known of one attribute: as a frozen value for a model file, and as one record for the kernels."""

import binascii
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.caps import SINGLE_STATE_CAP, SQUARE_CAP
from anomaly_protocols.data.times import cycles
from anomaly_protocols.data.times.units import DAY
from anomaly_protocols.frozen import Floats, Frozen, require
from detectors.alarms.noise import BLOCKS, HIGH, MOST_BLOCK_ROWS, MOST_SPREAD_SLOTS
from detectors.alarms.weights import Judge
from detectors.numerics.kernels import State
from detectors.seasonal import periods
from detectors.seasonal.holidays import KINDS

KNOTS = 48
# A cycle's table changes when this many rounds in a row agree that it is off.
ROUNDS_TO_AGREE = 3
# With its fit, an opening of so many minutes stays under 60 kB.
MOST_OPENING_ROWS = 3200

_FARTHEST_TIME = 2**61
Time = Annotated[int, Field(ge=-_FARTHEST_TIME, le=_FARTHEST_TIME)]
Duration = Annotated[int, Field(ge=1, le=2 * _FARTHEST_TIME)]
Count = Annotated[int, Field(ge=0, lt=2**53)]
Number = Annotated[float, Field(ge=-SINGLE_STATE_CAP, le=SINGLE_STATE_CAP)]
Size = Annotated[float, Field(ge=0, le=SINGLE_STATE_CAP)]
Value = Annotated[float, Field(ge=-2 * SQUARE_CAP, le=2 * SQUARE_CAP)]


class Shape(Frozen):
    """What a fit settles and a stream leaves alone. Times are in microseconds, or in rows where those are counted."""

    power: Literal[0.0, 0.5, 1.0]  # type: ignore[valid-type]
    offset: Annotated[Value, Field(ge=0)]
    centre: Value
    unit: Annotated[Value, Field(ge=1 / SQUARE_CAP)]
    never_negative: bool
    # The gap between neighbouring readings of a coarse gauge, or 0.
    resolution: Annotated[Value, Field(ge=0)]
    # Counts stray at least as far as this many deviations of a Poisson law, at no less than this rate. 0 for others.
    count_deviations: Size
    count_rate: Annotated[Value, Field(ge=0)]
    step: Duration
    day_length: int = Field(ge=1, le=DAY)
    day_slots: int = Field(ge=1, le=cycles.MOST_DAY_SLOTS)
    week_slots: int = Field(ge=1, le=cycles.MOST_WEEK_SLOTS)
    year_slots: int = Field(ge=1, le=cycles.YEAR_DAYS)
    spread_slots: int = Field(ge=1, le=MOST_SPREAD_SLOTS)
    keeps_a_rate: bool
    has_dates: bool
    knows_holidays: bool
    span: Duration
    block_rows: int = Field(ge=1, le=MOST_BLOCK_ROWS)
    settling_rows: int = Field(ge=1, lt=2**53)
    knots: int = Field(ge=1, le=KNOTS)
    earliest: Time


class Course(Frozen):
    """What a stream moves with every value."""

    latest: Time
    level: Number
    # The slope fades with time, and has added half of all that it ever will after `horizon`.
    slope: Number
    horizon: Duration
    # All that the slope has added, which is no part of any cycle.
    grown: Number = 0.0
    gain: Size = 1.0
    # The recent offset from the level, and the two moments that say how much of it the next value shares.
    recent: Number = 0.0
    recent_product: Number = 0.0
    recent_square: Size = 0.0
    # The latest value's signed share of the way to a limit.
    lean: float = Field(default=0.0, ge=-1, le=1)
    learned: Count
    blocks: Count
    rows_in_block: Count = 0
    # The rounds that are being summed up, how many of each went before, and the slots being filled.
    day_round: Time = 0
    days: Count = 0
    day_slot: Count = 0
    day_slot_rows: Count = 0
    week_round: Time = 0
    weeks: Count = 0
    week_slot: Count = 0
    week_slot_rows: Count = 0
    # A run of alarms. Under the first rule, nothing is learned while it is `held`.
    run: Count = 0
    held: bool = False
    negatives: Size = 0.0
    # The regime before the latest change, to which the series may return in silence until then.
    former_level: Number = 0.0
    former_gain: Size = 1.0
    former_until: Time = -_FARTHEST_TIME
    # Until then, the latest change or return is too recent for a fit to see.
    changed_until: Time = -_FARTHEST_TIME
    # A run of equal values, the evidence that it is no chance, and the most evidence that such runs usually give.
    last_value: Value
    repeats: Count = 0
    repeat_rate: float = Field(ge=0, le=1)
    surprise: Number = 0.0
    usual_surprise: Size
    # The time before the latest, in case that one was wrong.
    before_latest: Time


# Each array's largest shape. Only the part in use is stored.
ARRAYS: dict[str, tuple[str, tuple[int, ...]]] = {
    "day": ("<f4", (cycles.MOST_DAY_SLOTS,)),
    "week": ("<f4", (cycles.MOST_WEEK_SLOTS,)),
    "month": ("<f4", (cycles.MONTH_SLOTS,)),
    "year": ("<f4", (cycles.YEAR_DAYS,)),
    "holiday": ("<f4", (cycles.MOST_WEEK_SLOTS // 7,)),
    "named_holiday": ("<f4", (KINDS,)),
    "periods": ("<f4", (periods.SLOTS,)),
    "period_layout": ("<f8", (periods.MOST_PERIODS, len(periods.Period._fields))),
    "knot_times": ("<f8", (KNOTS,)),
    "knot_levels": ("<f4", (KNOTS,)),
    "limits": ("<f8", (2, 2)),
    "calibration": ("<f8", (2, 2)),
    "spreads": ("<f4", (2, MOST_SPREAD_SLOTS)),
    "squares": ("<f4", (2, MOST_SPREAD_SLOTS)),
    "evidence": ("<f4", (MOST_SPREAD_SLOTS,)),
    "range": ("<f8", (2,)),
    "block_extremes": ("<f4", (4, BLOCKS)),
    "open_block": ("<f8", (4,)),
    # The first rule has these two in the place of the three above.
    "extremes": ("<f4", (2, 2, BLOCKS)),
    "block": ("<f8", (2, 2)),
    "run_moments": ("<f8", (6,)),
    "past_days": ("<f4", (ROUNDS_TO_AGREE, cycles.MOST_DAY_SLOTS)),
    "past_weeks": ("<f4", (ROUNDS_TO_AGREE, cycles.MOST_WEEK_SLOTS)),
}
_SIZES = {"limits", "calibration", "spreads", "squares", "evidence", "range", "extremes", "block"}


def pack(array: np.ndarray, kind: str) -> str:
    """Base64 of the numbers, last axis first, without the zeros at the end."""
    flat = np.asarray(array, dtype=kind).T.ravel()
    used = np.flatnonzero(flat)
    return binascii.b2a_base64(flat[: used[-1] + 1 if len(used) else 0].tobytes(), newline=False).decode()


def unpack(text: str, kind: str, shape: tuple[int, ...]) -> np.ndarray:
    """Raises ValueError unless the text holds at most so many numbers."""
    stored, flat = (
        np.frombuffer(binascii.a2b_base64(text, strict_mode=True), kind),
        np.zeros(shape, kind).ravel(),
    )
    require(len(stored) <= len(flat), "an array is too long")
    flat[: len(stored)] = stored
    return flat.reshape(shape[::-1]).T


def _pack_bytes(numbers: Any, kind: str) -> str:
    """Each number's first byte, then each one's second, and so on: small and round numbers end early."""
    return pack(np.array(numbers, dtype=kind).view(np.uint8).reshape(-1, 8), "u1")


def _unpack_bytes(text: str, kind: str, count: int) -> np.ndarray:
    return unpack(text, "u1", (count, 8)).ravel().view(kind)


@cache
def record_type() -> np.dtype[np.void]:
    scalars = Shape.model_fields | Course.model_fields | Judge.model_fields
    kinds: dict[Any, str] = {int: "i8", bool: "?"}
    return np.dtype(
        [(name, kinds.get(field.annotation, "f8")) for name, field in scalars.items()]
        + [(name, kind, shape) for name, (kind, shape) in ARRAYS.items()],
        align=True,
    )


def weights_of(judge: Judge | None) -> dict[str, float]:
    """With no judge they are zero, which tells a kernel to follow the first rule."""
    return dict.fromkeys(Judge.model_fields, 0.0) if judge is None else vars(judge)


def new_record(*parts: Mapping[str, Any]) -> np.ndarray:
    """An array of one record, as a kernel takes it."""
    records = np.zeros(1, record_type())
    for part in parts:
        for name, value in part.items():
            records[0][name] = value
    return records


class Fit(Frozen):
    """A record as a value. `arrays` holds those that are not all zero, packed."""

    shape: Shape
    course: Course
    arrays: dict[str, str]

    @classmethod
    def of(cls, state: State) -> Self:
        shape, course = ({name: state[name].item() for name in part.model_fields} for part in (Shape, Course))
        packed = {name: pack(state[name], kind) for name, (kind, _) in ARRAYS.items()}
        arrays = {name: text for name, text in packed.items() if text}
        return cls(shape=Shape(**shape), course=Course(**course), arrays=arrays)

    @model_validator(mode="after")
    def _check_arrays(self) -> Self:
        require(self.arrays.keys() <= ARRAYS.keys(), "an array is unknown")
        for name, text in self.arrays.items():
            array = unpack(text, *ARRAYS[name])
            require((np.abs(array) <= SINGLE_STATE_CAP).all(), f"{name} is out of range")
            require(name not in _SIZES or (array >= 0).all(), f"{name} is negative")
        if "period_layout" in self.arrays:
            require(periods.is_valid_layout(self.array("period_layout")), "a period is out of range")
        require((self.array("block_extremes")[:HIGH] >= 0).all(), "block_extremes is negative")
        shape = self.shape
        require((self.array("spreads")[:, : shape.spread_slots] > 0).all(), "a spread is zero")
        require(shape.power == 1 or shape.offset > 0, "a root or logarithm needs an offset")
        require(shape.week_slots == 1 or shape.week_slots % 7 == 0, "a week has seven days")
        return self

    def array(self, name: str) -> np.ndarray:
        return unpack(self.arrays.get(name, ""), *ARRAYS[name])

    def numbers(self, judge: Judge | None) -> dict[str, Any]:
        """A record's fields, but for the arrays."""
        return vars(self.shape) | vars(self.course) | weights_of(judge)

    def record(self, judge: Judge | None) -> np.ndarray:
        return new_record(self.numbers(judge), {name: self.array(name) for name in self.arrays})


class Opening(Frozen):
    """A stream's first values with their times, packed. It is fitted to all of them whenever they reach `due`."""

    count: int = Field(ge=0, lt=MOST_OPENING_ROWS)
    due: int = Field(ge=1, le=MOST_OPENING_ROWS)
    # The times: the first, the least gap, and how many `tick`s longer each gap is. Even steps so take no room.
    first: Time
    least_gap: int = Field(ge=0, le=2 * _FARTHEST_TIME)
    tick: Duration
    gaps: str
    values: str

    @classmethod
    def of(cls, times: Any, values: Any, due: int) -> Self:
        gaps = np.diff(np.asarray(times, dtype=np.int64))
        least = int(gaps.min()) if len(gaps) else 0
        tick = int(np.gcd.reduce(gaps - least)) or 1
        return cls(
            count=len(times),
            due=due,
            first=int(times[0]) if len(times) else 0,
            least_gap=least,
            tick=tick,
            gaps=_pack_bytes((gaps - least) // tick, "<u8"),
            values=_pack_bytes(values, ">f8"),
        )

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        times, values = self.rows()
        require(self.count < self.due, "the opening is overdue")
        require(np.isfinite(values).all(), "the opening's values must be finite")
        in_range = ((times >= -_FARTHEST_TIME) & (times <= _FARTHEST_TIME)).all()
        require(in_range and (np.diff(times) >= 0).all(), "the opening's times must be in order")
        return self

    def rows(self) -> tuple[np.ndarray, Floats]:
        ticks = _unpack_bytes(self.gaps, "<u8", max(0, self.count - 1)).astype(np.int64)
        times = np.cumsum(np.append(self.first, self.least_gap + self.tick * ticks))[: self.count]
        return times, _unpack_bytes(self.values, ">f8", self.count).astype(np.float64)


class Total(Frozen):
    """The latest reading of a running total, and the time before it, in case that its own was wrong."""

    time: Time
    value: float
    time_before: Time | None = None


class Channel(Frozen):
    """One attribute. It has no `fit` while it warms up, and no `opening` once that is long enough."""

    fit: Fit | None
    opening: Opening | None
    total: Total | None = None

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        require(self.fit is not None or self.opening is not None, "a channel needs a fit or an opening")
        return self
