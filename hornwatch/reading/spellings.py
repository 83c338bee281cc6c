"""The ways people write things, shared by the file reader and by `watch`. Patterns suit both `re` and polars."""

import re

CLOCK = r"^\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([aApP][mM])?$"
# What follows the start in a span of the day, such as 09:00 - 10:00.
SPAN_END = r" ?[-\u2013] ?\d\d?:\d\d(:\d\d)?$"
TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt|average|mean)\s*:?\s*")

_DATE_START = re.compile(
    r"(?i)\d{1,4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d$|\d\d?:\d\d|\d\d? \d\d? (19|20)\d\d|(19|20)\d\d \d\d \d\d"
    r"|([a-z]+,? )?(\d\d?\.?[- ][a-z]{3,9}|[a-z]{3,9}\.? \d\d?)\.?,?[- ]\d\d"
)


def resembles_time(cell: str) -> bool:
    return bool(_DATE_START.match(cell.strip()))
