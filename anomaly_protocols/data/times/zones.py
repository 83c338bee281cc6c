"""Time zones, and the way between UTC and a zone's wall clock.

A zone is an IANA name, "UTC", or a fixed offset such as "+05:30". None is a wall clock that has no zone.
"""

import datetime
import re
from bisect import bisect_right
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from anomaly_protocols.data.times.units import DAY, NO_TIME, SECOND, TIME, Times
from anomaly_protocols.errors import OptionError, quoted
from anomaly_protocols.frozen import Integers

UTC = "UTC"

# As in ISO 8601 and Java, and so in Spark: GMT+8 is ahead of UTC.
_OFFSET = re.compile(r"(?i:UTC?|GMT)?([+-])([01]\d|2[0-3]|\d(?!\d))(?::?([0-5]\d)(?::?([0-5]\d))?)?")
# Changes of offset are looked up for 2**45 microseconds at a time, which is about 400 days.
_BLOCK_BITS = 45
# Over a longer range than this, only the blocks that hold a time are looked up.
_MOST_BLOCKS = 64
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
# The seconds that `datetime` can show in any zone: from the year 1 to 9999, less a few days.
_FIRST_SECOND, _LAST_SECOND = -62_135_000_000, 253_402_000_000


def offset_zone(offset: int) -> str:
    """The zone that is always so many microseconds ahead of UTC.

    >>> offset_zone(-12_600_000_000), offset_zone(0)
    ('-03:30', 'UTC')
    """
    minutes, seconds = divmod(abs(offset) // SECOND, 60)
    name = f"{'-' if offset < 0 else '+'}{minutes // 60:02}:{minutes % 60:02}"
    return UTC if offset == 0 else f"{name}:{seconds:02}" if seconds else name


def fixed_offset(zone: str) -> int | None:
    """The microseconds by which UTC or a zone such as "+05:30" is ahead of UTC. None for any other name."""
    if (found := _OFFSET.fullmatch(zone)) is None:
        return 0 if zone.upper() in (UTC, "Z") else None
    hours, minutes, seconds = (int(part or 0) for part in found.groups()[1:])
    return (-1 if found[1] == "-" else 1) * ((hours * 60 + minutes) * 60 + seconds) * SECOND


def usual_spelling(zone: str) -> str:
    offset = fixed_offset(zone)
    return zone if offset is None else offset_zone(offset)


def check_zone(name: str) -> str:
    """The zone in its usual spelling, if it exists.

    >>> check_zone("Europe/Berlin"), check_zone("+0530"), check_zone("utc")
    ('Europe/Berlin', '+05:30', 'UTC')
    """
    if not isinstance(name, str):
        raise _unknown_zone(name)
    tzinfo_of(name)
    return usual_spelling(name)


@lru_cache(maxsize=256)
def tzinfo_of(zone: str) -> datetime.tzinfo:
    if (offset := fixed_offset(zone)) is not None:
        return datetime.timezone(datetime.timedelta(microseconds=offset))
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(zone)
    except (KeyError, OSError, ValueError, ImportError, TypeError):
        raise _unknown_zone(zone) from None


def _unknown_zone(name: object) -> OptionError:
    from difflib import get_close_matches
    from zoneinfo import available_timezones

    zones = sorted(available_timezones())
    # Etc/GMT+8 is behind UTC, so it is no hint for anything that looks like it.
    places = (zone for zone in zones if not re.search(r"GMT[+-]?\d", zone))
    spellings = {part.lower(): zone for zone in places for part in (zone, zone.rpartition("/")[2])}
    if not zones:
        remedy = "this system has no zone database, so run: pip install tzdata"
    elif nearest := get_close_matches(str(name)[:100].lower(), spellings, n=1, cutoff=0.75):
        remedy = f"did you mean {spellings[nearest[0]]!r}?"
    else:
        remedy = "give a name such as 'Europe/Berlin', or an offset such as '+05:30'"
    return OptionError("unknown_time_zone", f"the time zone {quoted(name)} is unknown; {remedy}")


class _Offsets(NamedTuple):
    """A zone's offsets in order, and when each but the first starts, in UTC and on the wall clock."""

    offsets: list[int]
    utc_starts: list[int]
    local_starts: list[int]


@lru_cache(maxsize=16_384)
def _changes(zone: str, block: int) -> list[tuple[int, int]]:
    """(start, offset) for the block's start and each change in it. `zoneinfo` lists none, so each day is probed."""
    tzinfo = tzinfo_of(zone)

    def offset_at(second: int) -> int:
        moment = _EPOCH + datetime.timedelta(0, min(max(second, _FIRST_SECOND), _LAST_SECOND))
        return round((moment.astimezone(tzinfo).utcoffset() or datetime.timedelta()).total_seconds()) * SECOND

    first, last = ((at << _BLOCK_BITS) // SECOND for at in (block, block + 1))
    probes = [(second, offset_at(second)) for second in (*range(first, last, DAY // SECOND), last)]
    changes = [(first * SECOND, probes[0][1])]
    for (start, before), (end, after) in pairwise(probes):
        if before != after:
            second = start + bisect_right(range(start, end), False, key=lambda at: offset_at(at) == after)
            changes.append((second * SECOND, after))
    return changes


@lru_cache(maxsize=1024)
def _offsets(zone: str, *blocks: int) -> _Offsets:
    """Right for these blocks on either clock, since it covers their neighbours too."""
    if (fixed := fixed_offset(zone)) is not None:
        return _Offsets([fixed], [], [])
    covered = sorted({block + side for block in blocks for side in (-1, 0, 1)})
    changes = [change for block in covered for change in _changes(zone, block)]
    table = _Offsets([changes[0][1]], [], [])
    for (_, before), (start, after) in pairwise(changes):
        if before != after:
            table.offsets.append(after)
            table.utc_starts.append(start)
            # A wall time that is repeated or skipped keeps the offset from before the change.
            table.local_starts.append(start + max(before, after))
    return table


def offsets_between(zone: str, first: int, last: int) -> _Offsets:
    return _offsets(zone, *range(first >> _BLOCK_BITS, (last >> _BLOCK_BITS) + 1))


def _offsets_of(times: Times, zone: str, *, are_local: bool) -> Integers:
    counts = times.view(np.int64)
    known = counts if counts.size and counts.min() > NO_TIME else counts[counts != NO_TIME]
    first, last = (int(end) >> _BLOCK_BITS for end in ((known.min(), known.max()) if known.size else (0, 0)))
    blocks = (
        range(first, last + 1) if last - first < _MOST_BLOCKS else np.unique(known >> _BLOCK_BITS).tolist()
    )
    table = _offsets(zone, *blocks)
    starts = np.array(table.local_starts if are_local else table.utc_starts, dtype=np.int64)
    offsets = np.array(table.offsets, dtype=np.int64)
    return offsets[starts.searchsorted(counts, side="right")] if len(starts) else offsets


def to_local(utc: Times, zone: str | None) -> Times:
    """What the zone's clocks show at these times."""
    if zone is None:
        return utc
    utc = np.asarray(utc, dtype=TIME)
    return np.asarray(utc + _offsets_of(utc, zone, are_local=False).view("timedelta64[us]"))


def to_utc(local: Times, zone: str | None) -> Times:
    """When the zone's clocks show these times. A repeated time is the earlier one, and a skipped one moves on.

    >>> print(to_utc(np.array(["2026-03-29T02:30", "2026-10-25T02:30"], dtype=TIME), "Europe/Berlin"))
    ['2026-03-29T01:30:00.000000' '2026-10-25T00:30:00.000000']
    """
    if zone is None:
        return local
    local = np.asarray(local, dtype=TIME)
    return np.asarray(local - _offsets_of(local, zone, are_local=True).view("timedelta64[us]"))


def one_to_local(utc: int, zone: str) -> int:
    """`to_local` for one count of microseconds."""
    offsets, starts, _ = _offsets(zone, utc >> _BLOCK_BITS)
    return utc + offsets[bisect_right(starts, utc)]


def one_to_utc(local: int, zone: str) -> int:
    """`to_utc` for one count of microseconds."""
    offsets, _, starts = _offsets(zone, local >> _BLOCK_BITS)
    return local - offsets[bisect_right(starts, local)]
