"""The ways people write things, shared by the file reader and by `watch`. Patterns suit both `re` and polars."""

import re

from anomaly_protocols.data.cells import is_missing_text as is_missing_text
from anomaly_protocols.data.roles import TIME_NAMES as TIME_NAMES

CLOCK = r"^\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([aApP][mM])?$"
TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt|average|mean)\s*:?\s*")

_DATE_START = re.compile(
    r"(?i)\d{1,4}[-/.]\d\d?[-/.]\d|\d{4}-\d\d$|\d\d?:\d\d"
    r"|([a-z]+,? )?(\d\d?\.?[- ][a-z]{3,9}|[a-z]{3,9}\.? \d\d?)\.?,?[- ]\d\d"
)


def resembles_time(cell: str) -> bool:
    return bool(_DATE_START.match(cell.strip()))
