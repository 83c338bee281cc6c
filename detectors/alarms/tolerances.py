"""What the user allows, whichever detector drew the band."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, field_validator

from anomaly_protocols.banded import BandDetector
from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.data.cells import is_number
from anomaly_protocols.errors import OptionError, suggestion
from anomaly_protocols.exclusions import Windows, checked_windows
from anomaly_protocols.frozen import require
from anomaly_protocols.options import InOlderFiles, Search

Side = Literal["both", "upper", "lower"]
Change = Annotated[float, Field(ge=0, le=SQUARE_CAP)]
Share = Annotated[float, Field(ge=0, le=1e6)]
Bounds = tuple[float | None, float | None]

_BY_ATTRIBUTE = ("side", "min_change", "min_relative_change", "bounds")


class Tolerances(NamedTuple):
    """The options that shape one attribute's band."""

    watches_upper: bool
    watches_lower: bool
    min_change: float
    min_relative_change: float
    lowest: float
    highest: float


class TolerantDetector(BandDetector):
    """Each tolerance is one value, or a mapping by attribute. An attribute that it lacks has the default."""

    side: Annotated[Side | dict[str, Side], Search()] = Field(
        default="both", description="Which side of the band alarms: both, upper or lower."
    )
    min_change: Change | dict[str, Change] = Field(
        default=0.0, description="The least distance from the expected value that alarms."
    )
    min_relative_change: Annotated[Share | dict[str, Share], Search(0, 0.5)] = Field(
        default=0.0, description="The same, as a share of the expected value."
    )
    bounds: Annotated[Bounds | dict[str, Bounds] | None, InOlderFiles(None)] = Field(
        default=None, description="The least and the greatest possible value; None for an open end."
    )
    exclude: Annotated[Windows, InOlderFiles(())] = Field(
        default=(),
        description="Windows that neither teach nor alarm, each from its first time up to its second.",
    )

    _check_windows = field_validator("exclude", mode="before")(staticmethod(checked_windows))

    @property
    def excluded_windows(self) -> Windows:
        return self.exclude

    @field_validator("bounds", mode="before")
    @classmethod
    def _check_bounds(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return {name: _pair(pair) for name, pair in given.items()}
        return None if given is None else _pair(given)

    @field_validator(*_BY_ATTRIBUTE)
    @classmethod
    def _check_mapping(cls, given: Any) -> Any:
        require(given != {}, "a mapping must name an attribute")
        return given

    def check_names(self, names: Sequence[str]) -> None:
        """Refuse a tolerance for an attribute that there is not."""
        for option in _BY_ATTRIBUTE:
            for name in self[option].keys() - names if isinstance(self[option], dict) else ():
                raise OptionError(
                    "invalid_option", f"{option}: there is no attribute {name!r}; {suggestion(name, names)}"
                )

    def tolerances_of(self, name: str) -> Tolerances:
        side, change, share, bounds = (
            own.get(name, type(self).model_fields[option].default)
            if isinstance(own := self[option], dict)
            else own
            for option in _BY_ATTRIBUTE
        )
        lowest, highest = bounds or (None, None)
        ends = -math.inf if lowest is None else lowest, math.inf if highest is None else highest
        return Tolerances(side != "lower", side != "upper", change, share, *ends)


def _pair(given: Any) -> tuple[Any, ...]:
    if isinstance(given, str) and ".." in given:
        given = [float(end) if end.strip() else None for end in given.split("..")]
    ends = given.tolist() if hasattr(given, "tolist") else given
    require(
        isinstance(ends, list | tuple) and len(ends) == 2, "give the least and the greatest, such as (0, 100)"
    )
    require(all(end is None or is_number(end) for end in ends), "a bound is a number")
    lowest, highest = -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]
    require(lowest < highest, "the first bound must be below the second")
    return tuple(float(end) if math.isfinite(end) else None for end in (lowest, highest))


def tolerated(
    tolerances: Tolerances, expected: float, lower: float, upper: float, never_negative: bool
) -> tuple[float, float, float]:
    """The band as the user wants it. One that is expected beyond a bound moves back whole, and keeps its width."""
    watches_upper, watches_lower, min_change, min_relative_change, lowest, highest = tolerances
    if expected < lowest or expected > highest:
        possible = min(max(expected, lowest), highest)
        expected, lower, upper = possible, lower + (possible - expected), upper + (possible - expected)
    least = max(min_change, min_relative_change * abs(expected))
    floor = 0.0 if never_negative and lowest < 0 <= expected else lowest
    return (
        expected,
        max(min(lower, expected - least), floor) if watches_lower else -math.inf,
        min(max(upper, expected + least), highest) if watches_upper else math.inf,
    )
