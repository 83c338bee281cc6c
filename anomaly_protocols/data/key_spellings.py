"""Finding a key that a file, a frame or Spark has written in another way."""

import datetime
import re
from collections.abc import Hashable, Iterable
from decimal import Decimal

from anomaly_protocols.data.cells import Category, spelled_duration
from anomaly_protocols.data.keys import Key, key_of, key_text, parts_of

_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d{1,3})?")
ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")


class KeySpellings:
    """Known keys, by the times, durations and numbers that they spell.

    >>> known = KeySpellings(["2026-01-01 00:00:00", 7.5, "1.1"])
    >>> known.find("2026-01-01T01:00+01:00"), known.find("7.50"), known.find("1.10")
    ('2026-01-01 00:00:00', 7.5, None)
    """

    def __init__(self, keys: Iterable[Key]) -> None:
        self._alike: dict[Hashable, list[Key]] = {}
        for key in keys:
            self._alike.setdefault(tuple(map(_meaning, key_text(key))), []).append(key)

    def find(self, key: Key) -> Key | None:
        """The known key of the same value, if there is just one."""
        alike = self._alike.get(tuple(map(_meaning, key_text(key))), ())
        same = [known for known in alike if all(map(_agree, parts_of(known), parts_of(key)))]
        return same[0] if len(same) == 1 else None


def _meaning(text: str) -> Hashable:
    """Numbers are only as fine as floats here; `_agree` tells them apart."""
    if _NUMBER.fullmatch(text):
        return float(text)
    if ISO_TIME.fullmatch(text):
        try:
            return key_of([datetime.datetime.fromisoformat(text)], ())
        except ValueError:
            return text
    return text if (duration := spelled_duration(text)) is None else duration


def _agree(known: Category, asked: Category) -> bool:
    """For two parts of one `_meaning`. A float stands for every number that rounds to it."""
    (own,), (other,) = key_text(known), key_text(asked)
    if own == other or isinstance(known, float) or not _NUMBER.fullmatch(own):
        return True
    # As text, 1.1 and 1.10 may be two versions; a number too long for a float is text of necessity.
    is_text = isinstance(known, str) and isinstance(asked, str)
    return Decimal(own) == Decimal(other) and not (is_text and Decimal(repr(float(own))) == Decimal(own))
