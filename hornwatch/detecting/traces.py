"""Judged rows in order, with what was expected of them: the source of incidents and of every picture."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.frozen import Floats, Integers

_LEAST_MARGIN = 60


@dataclass(frozen=True)
class Volume:
    """The key of a log's volume, and of its incidents, beside the log's own rows. `key` is set with `by`."""

    key: Any = None

    def __str__(self) -> str:
        return "volume" if self.key is None else f"volume of {self.key}"


def own_key(key: Any) -> Any:
    """The user's key, of a log's rows and of its volume alike."""
    return key.key if isinstance(key, Volume) else key


class Channel(NamedTuple):
    """One numeric attribute. `lower` and `upper` are its limits; they are NaN where it has none."""

    name: str
    values: Floats
    expected: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Trace:
    """`rows` are positions in the data, and `places` their times (UTC, with a `zone`) or row numbers."""

    rows: Integers
    places: NDArray[Any]
    scores: Floats
    channels: tuple[Channel, ...]
    threshold: float
    is_series: bool
    key: Any = None
    zone: str | None = None
    # False for a detector that holds no value to a limit. Its channels then have their usual range, for reasons only.
    has_limits: bool = True
    # The first row after a baseline that was named, if all of that lies before it.
    after_baseline: int | None = None

    @property
    def is_timed(self) -> bool:
        return self.places.dtype.kind == "M"

    def limits(self, channel: Channel) -> tuple[Floats, Floats]:
        if self.has_limits:
            return channel.lower, channel.upper
        return np.full(len(self.places), np.nan), np.full(len(self.places), np.nan)

    def around(self, first: int, last: int) -> slice:
        """An incident's points, with enough on either side to show what is usual."""
        margin = max(_LEAST_MARGIN, last - first)
        return slice(max(0, first - margin), last + margin + 1)

    def channels_of(self, names: tuple[str, ...]) -> Iterator[Channel]:
        return (channel for name in names for channel in self.channels if channel.name == name)
