"""The ways people write things, shared by the file reader and by `watch`."""

import re

MISSING_SPELLINGS = ("", "na", "n/a", "nan", "null", "none", "#n/a", "-")
TIME_NAMES = ("timestamp", "time", "datetime", "date", "ts")

_SEPARATORS = "\t;,|"


def likeliest_separator(line: str) -> str:
    return max(_SEPARATORS, key=re.sub(r'"[^"]*"', "", line).count)
