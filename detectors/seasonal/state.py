"""All that is known of one attribute: as a frozen value for a model file, and as one record for the kernels."""

import binascii
import math
import struct
from collections.abc import Mapping
from functools import cache
from itertools import islice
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
# Which of the packed `block_extremes` are sizes too.
_BLOCK_SIZES = np.tile(np.arange(4) < HIGH, BLOCKS)
_ROOM = {name: (int(kind[-1]), math.prod(shape)) for name, (kind, shape) in ARRAYS.items()}
_CAPS = {"<f4": float(np.float32(SINGLE_STATE_CAP)), "<f8": SINGLE_STATE_CAP}
_GROUPS = [
    (kind, least, [name for name in ARRAYS if ARRAYS[name][0] == kind and (name in _SIZES) == (least == 0)])
    for kind, cap in _CAPS.items()
    for least in (0, -cap)
]
# Few series have these. They end a record, so that it can be kept without them.
RARE = ("month", "year", "holiday", "named_holiday", "periods", "extremes")


def pack(array: np.ndarray, kind: str) -> str:
    """Base64 of the numbers, last axis first, without the zeros at the end."""
    flat = np.asarray(array, dtype=kind).ravel("F")
    used = (flat != 0).tobytes().rfind(1) + 1
    return binascii.b2a_base64(flat[:used].data, newline=False).decode() if used else ""


def _unpack(stored: bytes, kind: str, shape: tuple[int, ...]) -> np.ndarray:
    return np.ndarray(shape, kind, stored.ljust(int(kind[-1]) * math.prod(shape), b"\0"), order="F")


def _decoded(text: str, width: int, most: int) -> bytes:
    """Raises ValueError unless the text holds at most so many numbers of so many bytes."""
    stored = binascii.a2b_base64(text, strict_mode=True)
    if len(stored) % width:
        raise ValueError("buffer size must be a multiple of element size")
    if len(stored) > width * most:
        raise ValueError("an array is too long")
    return stored


def _pack_bytes(numbers: Any, kind: str) -> str:
    """Each number's first byte, then each one's second, and so on: small and round numbers end early."""
    return pack(np.array(numbers, dtype=kind).view(np.uint8).reshape(-1, 8), "u1")


def _unpack_bytes(text: str, kind: str, count: int) -> np.ndarray:
    return _unpack(_decoded(text, 1, 8 * count), "u1", (count, 8)).ravel().view(kind)


@cache
def record_type() -> np.dtype[np.void]:
    scalars = Shape.model_fields | Course.model_fields | Judge.model_fields
    kinds: dict[Any, str] = {int: "i8", bool: "?"}
    return np.dtype(
        [(name, kinds.get(field.annotation, "f8")) for name, field in scalars.items()]
        + [(name, *ARRAYS[name]) for name in sorted(ARRAYS, key=RARE.__contains__)],
        align=True,
    )


@cache
def _scalars() -> tuple[tuple[str, ...], struct.Struct]:
    """The names and the layout of the numbers that begin a record. One by one, numpy takes ten times as long."""
    record = record_type()
    names = tuple(name for name in record.names or () if name not in ARRAYS)
    return names, struct.Struct("".join({"i": "q", "b": "?", "f": "d"}[record[name].kind] for name in names))


def weights_of(judge: Judge | None) -> dict[str, float]:
    """With no judge they are zero, which tells a kernel to follow the first rule."""
    return dict.fromkeys(Judge.model_fields, 0.0) if judge is None else vars(judge)


def new_record(*parts: Mapping[str, Any]) -> np.ndarray:
    """An array of one record, as a kernel takes it."""
    names, layout = _scalars()
    fields, records = dict.fromkeys(names, 0), np.zeros(1, record_type())
    for part in parts:
        fields.update(part)
    layout.pack_into(records.view(np.uint8).data, 0, *map(fields.pop, names))
    state = records[0]
    for name, array in fields.items():
        state[name] = array
    return records


def _check_numbers(stored: Mapping[str, bytes]) -> None:
    """All arrays of a kind are checked together, and one by one only to name the fault."""
    if all(
        _is_within(kind, [stored[name] for name in names if name in stored], least)
        for kind, least, names in _GROUPS
    ):
        return
    for name, numbers in stored.items():
        require(_is_within(ARRAYS[name][0], [numbers], -_CAPS[ARRAYS[name][0]]), f"{name} is out of range")
        require(name not in _SIZES or _is_within(ARRAYS[name][0], [numbers], 0), f"{name} is negative")


def _is_within(kind: str, arrays: list[bytes], least: float) -> bool:
    numbers = np.frombuffer(b"".join(arrays), kind)
    # These find a NaN first, and are quicker to call than `min` and `max`.
    return not len(numbers) or (
        least <= numbers.item(numbers.argmin()) and numbers.item(numbers.argmax()) <= _CAPS[kind]
    )


class Fit(Frozen):
    """A record as a value. `arrays` holds those that are not all zero, packed."""

    shape: Shape
    course: Course
    arrays: dict[str, str]

    @classmethod
    def of(cls, state: State) -> Self:
        names, layout = _scalars()
        numbers = zip(names, layout.unpack_from(state.data), strict=True)
        shape, course = (dict(islice(numbers, len(part.model_fields))) for part in (Shape, Course))
        arrays = {name: text for name, (kind, _) in ARRAYS.items() if (text := pack(state[name], kind))}
        return cls.model_validate({"shape": shape, "course": course, "arrays": arrays})

    def model_post_init(self, _context: Any, /) -> None:
        """Unlike a validator, this does not run again whenever the fit becomes part of a channel."""
        require(self.arrays.keys() <= ARRAYS.keys(), "an array is unknown")
        stored = {name: _decoded(text, *_ROOM[name]) for name, text in self.arrays.items()}
        _check_numbers(stored)
        if "period_layout" in stored:
            require(periods.is_valid_layout(self.array("period_layout")), "a period is out of range")
        extremes = np.frombuffer(stored.get("block_extremes", b""), "<f4")
        require(
            not np.count_nonzero(extremes[_BLOCK_SIZES[: len(extremes)]] < 0), "block_extremes is negative"
        )
        shape = self.shape
        spreads = np.frombuffer(stored.get("spreads", b""), "<f4")[: 2 * shape.spread_slots]
        require(np.count_nonzero(spreads) == 2 * shape.spread_slots, "a spread is zero")
        require(shape.power == 1 or shape.offset > 0, "a root or logarithm needs an offset")
        require(shape.week_slots == 1 or shape.week_slots % 7 == 0, "a week has seven days")

    def array(self, name: str) -> np.ndarray:
        return _unpack(binascii.a2b_base64(self.arrays.get(name, "")), *ARRAYS[name])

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

    def model_post_init(self, _context: Any, /) -> None:
        times, values = self.rows()
        require(self.count < self.due, "the opening is overdue")
        require(np.count_nonzero(np.isfinite(values)) == self.count, "the opening's values must be finite")
        is_ordered = not np.count_nonzero(times[1:] < times[:-1])
        in_range = not self.count or times[-1] <= _FARTHEST_TIME
        require(is_ordered and in_range, "the opening's times must be in order")

    def rows(self) -> tuple[np.ndarray, Floats]:
        steps = np.empty(self.count, dtype=np.int64)
        steps[:1], steps[1:] = self.first, self.least_gap
        if self.gaps:
            steps[1:] += self.tick * _unpack_bytes(self.gaps, "<u8", max(0, self.count - 1)).astype(np.int64)
        times = steps.cumsum()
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
