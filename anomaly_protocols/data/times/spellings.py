"""How times and the names of their columns are written. The patterns' named groups are spelled for polars."""

import re
from typing import Literal

DateOrder = Literal["dmy", "mdy"]

MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# An interval stands for its start. Exports of power markets name the zone of either end in brackets.
_ZONE_NOTE = r"(?: \([a-z/]{3,9}\))?"
_INTERVAL_END = (
    rf"(?:{_ZONE_NOTE}(?: [-\u2013] | to |\u2013|/)\d+[-/.: ]\d[-+/.,:\d tz]*(?:am|pm)?{_ZONE_NOTE})?"
)
CLOCK = (
    r"(?:(?:t|,? +)(?<hour>\d\d?)(?::(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,](?<fraction>\d+))?)?)? ?(?<half>am|pm)?"
    r" ?(?<utc>z|utc|gmt)?(?:(?<sign>[+-])(?<zone_hour>\d\d):?(?<zone_minute>\d\d)?)?)?"
    rf"{_INTERVAL_END}$"
)
_WEEKDAY = r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
DATES = (
    r"^(?<year>\d{4})[-/.](?<month>\d\d?)[-/.](?<day>\d\d?)",
    r"^(?<year>\d{4})-(?<month>\d\d)(?<day>)",
    r"^(?<first>\d\d?)[-/.](?<next>\d\d?)[-/.](?<year>\d{4}|\d\d)",
    # With spaces, only a likely year tells a date from a code such as 12 34 56.
    r"^(?<first>[0-3]?\d) (?<next>[0-3]?\d) (?<year>(?:19|20)\d\d)",
    r"^(?<year>(?:19|20)\d\d) (?<month>[01]\d) (?<day>[0-3]\d)",
    _WEEKDAY + r"(?<day>\d\d?)\.?[- ](?<month>[a-z]{3})[a-z]*\.?,?[- ](?<year>\d{4}|\d\d)",
    _WEEKDAY + r"(?<month>[a-z]{3})[a-z]*\.? (?<day>\d\d?),? (?<year>\d{4})",
)
# Without the names, it suits `re` as well.
ANY_DATE = "|".join(re.sub(r"\(\?<\w+>", "(?:", f"(?:{date}{CLOCK})") for date in DATES)

_TIME_NAME = (
    r"(?i)(^|[\W_])(time|date|ts|epoch|unix|unixtime|datetime|timestamp)($|[\W_])"
    r"|_at$|^(day|ds|datum)$|(?-i:[a-z]Date$)"
)


def names_a_time(name: str) -> bool:
    return bool(re.search(_TIME_NAME, name))


def spells_a_date(text: str) -> bool:
    return bool(re.match(ANY_DATE, text.strip().lower()))
