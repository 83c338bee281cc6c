"""Finding the zone of data, from another library's zone object or from the offsets of its rows."""

import datetime
from collections.abc import Iterator
from functools import cache

import numpy as np

from anomaly_protocols.data.times.units import HOUR, SECOND, Times
from anomaly_protocols.data.times.zones import (
    UTC,
    fixed_offset,
    offset_zone,
    to_local,
    tzinfo_of,
    usual_spelling,
)
from anomaly_protocols.errors import OptionError

# Many zones share their rules. These stand for the others, and are tried first.
_WELL_KNOWN = (
    *(f"Europe/{city}" for city in ("London", "Berlin", "Athens", "Moscow")),
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles", "Anchorage", "Halifax")),
    *(f"America/{city}" for city in ("St_Johns", "Mexico_City", "Sao_Paulo", "Santiago")),
    *(f"Australia/{city}" for city in ("Sydney", "Adelaide", "Darwin", "Lord_Howe")),
    *(f"Asia/{city}" for city in ("Kolkata", "Kathmandu", "Yangon", "Tehran", "Jerusalem")),
    *("Pacific/Auckland", "Africa/Cairo"),
)


def name_of(tzinfo: datetime.tzinfo | str) -> str | None:
    """The zone that an object of zoneinfo, pytz, dateutil or datetime stands for, if it tells."""
    if isinstance(tzinfo, str):
        return usual_spelling(tzinfo)
    if isinstance(name := getattr(tzinfo, "key", None) or getattr(tzinfo, "zone", None), str):
        return name
    if (offset := tzinfo.utcoffset(None)) is not None:
        return offset_zone(round(offset.total_seconds()) * SECOND)
    # dateutil knows only the file that it read.
    name = str(getattr(tzinfo, "_filename", "")).replace("\\", "/").rpartition("zoneinfo/")[2]
    return name if name in _all_zones() else None


@cache
def _all_zones() -> frozenset[str]:
    from zoneinfo import available_timezones

    # "localtime" is another zone on every machine.
    return frozenset(available_timezones() - {"localtime"})


def zone_of_offsets(utc: Times, local: Times) -> str | None:
    """A fixed zone for one offset. For several, a named zone that agrees with every row, if there is one."""
    known = ~np.isnat(utc)
    utc, local = utc[known], local[known]
    offsets = (local - utc).view(np.int64)
    if len(offsets) == 0:
        return UTC
    return offset_zone(int(offsets[0])) if (offsets == offsets[0]).all() else named_zone(utc, local)


def named_zone(utc: Times, local: Times) -> str | None:
    """The first IANA zone whose clocks show `local` at each of the times."""
    offsets = local - utc
    # One row of each offset rules most zones out, before their changes are looked up.
    firsts = np.unique(offsets, return_index=True)[1]
    probes = list(zip(utc[firsts].tolist(), offsets[firsts].tolist(), strict=True))
    for zone in _candidates():
        try:
            tzinfo = tzinfo_of(zone)
            is_likely = all(
                time.replace(tzinfo=datetime.UTC).astimezone(tzinfo).utcoffset() == offset
                for time, offset in probes
            )
        except (OptionError, OverflowError, AttributeError):  # No database, or a year that `datetime` lacks.
            continue
        if is_likely and (to_local(utc, zone) == local).all():
            return zone
    return None


def iana_name(zone: str, utc: Times) -> str:
    """For polars, which knows no fixed offsets: a named zone that shows these times as `zone` does, or else UTC."""
    if not (offset := fixed_offset(zone)):
        return zone
    if offset % HOUR == 0 and -12 <= offset // HOUR <= 14:
        return f"Etc/GMT{-offset // HOUR:+d}"
    known = utc[~np.isnat(utc)]
    return named_zone(known, to_local(known, zone)) or UTC


def _candidates() -> Iterator[str]:
    yield from _WELL_KNOWN
    yield from sorted(_all_zones(), key=lambda zone: ("/" not in zone, zone))
