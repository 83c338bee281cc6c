"""Times as numbers of steps from a start, so that gaps keep their width."""

import datetime
import re
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from anomaly_protocols.data.times.units import DAY, HOUR, MINUTE, SECOND, WEEK
from anomaly_protocols.errors import OptionError, quoted
from anomaly_protocols.frozen import Floats, Frozen, Integers

Unit = Literal["integer", "microsecond", "day", "month", "month_end"]

# 5 January 1970 was a Monday.
_A_MONDAY = 4
_STEPS: dict[str, tuple[Unit, int]] = {
    "year": ("month", 12),
    "quarter": ("month", 3),
    "month": ("month", 1),
    "week": ("day", 7),
    "day": ("day", 1),
    "hour": ("microsecond", HOUR),
    "minute": ("microsecond", MINUTE),
    "second": ("microsecond", SECOND),
    "millisecond": ("microsecond", 1000),
    "microsecond": ("microsecond", 1),
}
_SHORT_NAMES = dict(zip(("y", "q", "mo", "w", "d", "h", "min", "s", "ms", "us"), _STEPS, strict=True))
# Events are pooled by the longest step of which they fill more than this many.
_FEWEST_POOLS = 20
_LONGEST_PERIOD = 10_000


class TimeAxis(Frozen):
    """Position p is tick `origin + p * step`. A tick is a `unit` since 1970, or the integer itself.

    Days and months are read off the local calendar, and shorter units off UTC, so daylight saving bends neither.
    """

    unit: Unit
    step: int = Field(ge=1, lt=2**62)
    origin: int = Field(gt=-(2**62), lt=2**62)

    @classmethod
    def infer(cls, times: NDArray[Any], local: NDArray[Any] | None = None) -> Self:
        """The coarsest axis that holds every time. `local` is the wall-clock form of UTC times."""
        if times.dtype.kind != "M":
            return cls(unit="integer", step=1, origin=int(times.min()))
        local = times if local is None else local
        days = local.astype("datetime64[D]")
        unit: Unit = "day"
        if (days != local).any():
            unit = "microsecond"
        elif len(np.unique(days)) > 1:
            for candidate, starts in (("month", days), ("month_end", days + np.timedelta64(1, "D"))):
                if (starts == starts.astype("datetime64[M]")).all():
                    unit = "month" if candidate == "month" else "month_end"
        ticks = _ticks(unit, times, local)
        step = int(np.gcd.reduce(ticks - ticks.min())) or (DAY if unit == "microsecond" else 1)
        if unit in ("month", "month_end"):
            step = 12 if unit == "month" and not (ticks % 12).any() else 1
        return cls(unit=unit, step=step, origin=int(ticks.min()))

    @classmethod
    def with_step(cls, step: object, times: NDArray[Any], local: NDArray[Any] | None = None) -> Self:
        """An axis of a given step. Times that do not lie on it fall into steps that start on round times."""
        unit, size = _parse_step(step, integer=times.dtype.kind != "M")
        local = times if local is None else local
        ticks = _ticks(unit, times, local)
        origin, first = int(ticks.min()), int(np.argmin(times))
        if unit != "integer" and (unit == "month" or ((ticks - origin) % size).any()):
            on_the_clock = int(_ticks(unit, local, local)[first])
            origin -= (on_the_clock - (_A_MONDAY if unit == "day" else 0)) % size
        return cls(unit=unit, step=size, origin=origin)

    @property
    def is_calendar(self) -> bool:
        return self.unit not in ("integer", "microsecond")

    def positions(self, times: NDArray[Any], local: NDArray[Any] | None = None) -> Integers:
        """The step that each time falls in."""
        return (_ticks(self.unit, times, times if local is None else local) - self.origin) // self.step

    def exact_positions(self, times: NDArray[Any]) -> Floats:
        """Positions with the fraction of a step, for times that need not lie on the axis."""
        whole = self.positions(times)
        start, end = self.times(whole), self.times(whole + 1)
        exact: Floats = whole + (times - start) / (end - start)
        return exact

    def times(self, positions: Integers) -> NDArray[Any]:
        """Where each step starts: on the local calendar if `is_calendar`, and otherwise in UTC."""
        ticks: Integers = self.origin + np.asarray(positions, dtype=np.int64) * self.step
        if self.unit == "month_end":
            return np.asarray(
                (ticks + 1).astype("datetime64[M]") - np.timedelta64(1, "D"), dtype="datetime64[us]"
            )
        code = {"microsecond": "us", "day": "D", "month": "M"}.get(self.unit)
        return ticks if code is None else ticks.astype(f"datetime64[{code}]").astype("datetime64[us]")

    def pooling_step(self, positions: Integers) -> str | None:
        """A longer step for raw event times, which leave most steps of their own axis empty. Else None."""
        if self.unit != "microsecond" or 2 * len(positions) > positions[-1]:
            return None
        span = int(positions[-1]) * self.step
        return "day" if span > _FEWEST_POOLS * DAY else "hour" if span > _FEWEST_POOLS * HOUR else "minute"

    def calendar_periods(self) -> list[int]:
        """The steps in a week and in a day, where they make a cycle of a useful length."""
        step = {"day": DAY, "microsecond": 1}.get(self.unit, 0) * self.step
        return [round(span / step) for span in (WEEK, DAY) if 2 * step <= span <= _LONGEST_PERIOD * step]

    def __str__(self) -> str:
        """
        >>> print(TimeAxis.infer(np.array(["2026-01-01T09:05", "2026-01-01T09:35"], dtype="datetime64[us]")))
        30 minutes
        """
        for name, (unit, size) in _STEPS.items():
            if unit == self.unit.removesuffix("_end") and self.step % size == 0:
                return f"{self.step // size} {name}{'s' * (self.step > size)}"
        return str(self.step)


def _ticks(unit: Unit, times: NDArray[Any], local: NDArray[Any]) -> Integers:
    if unit == "integer":
        return times.astype(np.int64)
    if unit == "microsecond":
        return times.astype("datetime64[us]").astype(np.int64)
    if unit == "month_end":
        return np.asarray(local + np.timedelta64(1, "D"), dtype="datetime64[M]").astype(np.int64) - 1
    return local.astype("datetime64[D]" if unit == "day" else "datetime64[M]").astype(np.int64)


def fixed_duration(text: str) -> int | None:
    """In microseconds; None if it is no duration, or one of months.

    >>> fixed_duration("2 seconds"), fixed_duration("1mo")
    (2000000, None)
    """
    try:
        unit, size = _parse_step(text, integer=False)
    except OptionError:
        return None
    return {"microsecond": size, "day": size * DAY}.get(unit)


def _parse_step(step: object, *, integer: bool) -> tuple[Unit, int]:
    if isinstance(step, datetime.timedelta | np.timedelta64):
        size = int(np.timedelta64(step) / np.timedelta64(1, "us"))
        step = f"{size} us" if size % DAY else f"{size // DAY} d"
    found = re.fullmatch(r"([1-9]\d{0,11})?\s*([a-z]*)", str(step).strip().lower())
    if found and integer and found[1] and not found[2]:
        return "integer", int(found[1])
    if found and not integer and (name := _SHORT_NAMES.get(found[2], found[2].removesuffix("s"))) in _STEPS:
        unit, size = _STEPS[name]
        if (size := size * int(found[1] or 1)) <= (1000 * DAY if unit == "microsecond" else 100_000):
            return unit, size
    wanted = (
        "a whole number, since the times are integers" if integer else "like '15 minutes', 'day' or '1 month'"
    )
    raise OptionError("invalid_option", f"the step must be {wanted}, not {quoted(step)}")
