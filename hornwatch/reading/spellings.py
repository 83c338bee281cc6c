"""The ways people write things, shared by the file reader and by `watch`. Patterns suit both `re` and polars."""

import re

MISSING_SPELLINGS = (
    "",
    "na",
    "n/a",
    "nan",
    "null",
    "none",
    "#n/a",
    "#na",
    "<na>",
    "n.a.",
    "nat",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    "\\n",
)
TIME_NAMES = ("timestamp", "time", "datetime", "date", "ts")
CLOCK = r"^\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([aApP][mM])?$"
TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt|average|mean)\s*:?\s*")

_TIME_NAME = re.compile(
    r"(?i)(^|[\W_])(time|date|ts|epoch|unix|unixtime|datetime|timestamp)($|[\W_])|_at$|^day$"
)
_DATE_START = re.compile(
    r"(?i)\d{1,4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d$|\d\d?:\d\d"
    r"|([a-z]+,? )?(\d\d?\.?[- ][a-z]{3,9}|[a-z]{3,9}\.? \d\d?)\.?,?[- ]\d\d"
)


def names_a_time(name: str) -> bool:
    return bool(_TIME_NAME.search(name))


def is_missing_text(cell: str) -> bool:
    return cell.strip().lower() in MISSING_SPELLINGS


def resembles_time(cell: str) -> bool:
    return bool(_DATE_START.match(cell.strip()))
