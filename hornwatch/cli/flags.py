"""The flag for each remedy that a lower package offers, since those know nothing of the command line."""

import re

from anomaly_protocols import remedies

FLAGS = {
    remedies.SET_BASELINE_CLASSES: "--baseline",
    remedies.FILTER_BASELINE: "--policy filter",
    remedies.IGNORE_COLUMN: "--ignore",
    remedies.IGNORE_OTHER_COLUMNS: "--ignore",
    remedies.CHOOSE_COLUMNS: "--column",
    remedies.NAME_CLASS_ATTRIBUTE: "--label",
    remedies.SET_DATE_ORDER: "--date-order",
    remedies.USE_STREAM: "hornwatch watch --model",
    remedies.CHOOSE_FUNCTOR: "--functor",
}


def name_flags(message: str) -> str:
    """Put its flag after each remedy. A failure that an older fleet's file stores may have it already.

    >>> name_flags("choose a functor from 'a', 'b'")
    "choose a functor (--functor) from 'a', 'b'"
    """
    pattern = rf"({'|'.join(map(re.escape, FLAGS))})(?! \()"
    return re.sub(pattern, lambda found: f"{found[0]} ({FLAGS[found[0]]})", message)
