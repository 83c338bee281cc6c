"""What live incidents remember, which is also what a checkpoint holds of them.

A place is a time in microseconds, as it was given, or else a row's position.
"""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field

from anomaly_protocols.data.keys import Key, key_text
from anomaly_protocols.fleets.room import KeyText
from detectors.alarms.episodes import EpisodeMachine

# The key of rows that have none, and of a fleet's whole feed until it has keys.
FEED: KeyText = ()

# From the year 1 to the year 9999.
Place = Annotated[int, Field(ge=-62_135_596_800_000_000, lt=253_402_300_800_000_000)]


def text_of(key: Key | None) -> KeyText:
    return FEED if key is None else key_text(key)


@dataclass(slots=True)
class Peak:
    """An incident's worst row. Its words are only worked out at the end of its batch, until when it has a `row`."""

    score: float
    row: int | None = None
    kind: str = ""
    attributes: tuple[str, ...] = ()
    reason: str = ""


@dataclass(slots=True)
class Trail:
    """The value of a stream's attribute at the last alarm, what it `left`, and the latest value since."""

    attribute: Annotated[int, Field(ge=0)]
    alarmed: float
    left: float
    latest: float
    has_moved: bool = False


@dataclass(slots=True)
class Alarms:
    """A key's alarms that are under way. They have an `id` from when they count as an incident."""

    key: Key | None
    start: Place
    end: Place
    # The time of the first, and the count of judged rows since.
    since: int
    rows: int
    peak: Peak
    # Over rows or over time, as `clear_after` is.
    episode: EpisodeMachine
    id: str | None = None
    # The peak when it opened, which gives it its kind.
    opening: Peak | None = None
    trail: Trail | None = None
    is_calm: bool = False
    is_absorbed: bool = False


@dataclass(slots=True)
class Heard:
    """A key's last known value: its place, and the feed's clock then. Both are None before the first row."""

    key: Key | None
    place: Place | None
    clock: int | None
    # Seconds on this machine's clock. The time between two runs does not count.
    wall: Annotated[float, Field(exclude=True)] = 0.0
    # Once it is silent.
    id: str | None = None


@dataclass(slots=True)
class Feed:
    """How far the rows have come. `is_timed` is None before the first."""

    rows: int = 0
    is_timed: bool | None = None
    zone: str | None = None
    # The last row's time, and the latest that is believed.
    previous: int | None = None
    latest: int | None = None
    has_leapt: bool = False
    by: tuple[str, ...] = ()
    # Whether `silent_after` was a duration, and if not, the rounds so far and the keys of the present one.
    counts_time: bool = False
    rounds: int = 0
    in_round: set[KeyText] = field(default_factory=set)


@dataclass
class Saved:
    feed: Feed
    alarms: list[Alarms]
    heard: list[Heard]


Hearing = OrderedDict[KeyText, Heard]
