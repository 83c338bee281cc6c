"""Numbers as people write them: either decimal mark, grouped digits, a currency or a percent sign."""

import re
from collections.abc import Callable, Iterable, Sequence

from anomaly_protocols.errors import DataError, quoted
from hornwatch.reading.form import DecimalMark

LOOKALIKES = {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"} | {
    chr(0xFEE0 + ord(plain)): plain for plain in "0123456789.,-+%"
}
ORNAMENTS = r" ?[$€£¥₹] ?| ?%$"
# A number that is valid with either mark, and a thousand times larger with one.
AMBIGUOUS = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
GROUPERS = {".": "[, ']", ",": "[. ']"}
_WHOLE = {
    ".": "[0-9]+|[1-9][0-9]{0,2}([, '][0-9]{3})+|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}",
    ",": "[0-9]+|[1-9][0-9]{0,2}([. '][0-9]{3})+",
}
NUMBER = {
    mark: f"^[-+]?(({whole})([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?$"
    for mark, whole in _WHOLE.items()
}

_TRANSLATION = str.maketrans(LOOKALIKES)
_INFINITE = r"(?i)[-+]?inf(inity)?$"
# Among so many decimals, some would have lost a trailing zero if the whole numbers beside them had.
_TELLING_COUNT = 50


def _bare(cell: str) -> str:
    return re.sub(ORNAMENTS, "", cell.translate(_TRANSLATION).strip())


def read_number(cell: str, mark: DecimalMark) -> float | None:
    """
    >>> read_number("1.234,5", ","), read_number("$1,234", "."), read_number("1.5", ",")
    (1234.5, 1234.0, None)
    """
    bare = _bare(cell)
    if not re.match(NUMBER[mark], bare):
        return float(bare) if re.match(_INFINITE, bare, re.ASCII) else None
    number = float(re.sub(GROUPERS[mark], "", bare).replace(",", "."))
    return number / 100 if cell.strip().translate(_TRANSLATION).endswith("%") else number


def resembles_number(cell: str) -> bool:
    return read_number(cell, ".") is not None or read_number(cell, ",") is not None


def evident_mark(cells: Iterable[str]) -> DecimalMark | None:
    """The mark with which more of the cells are numbers."""
    cells = [cell for cell in cells if not cell.isdigit()]
    lead = sum((read_number(cell, ",") is None) - (read_number(cell, ".") is None) for cell in cells)
    return "." if lead > 0 else "," if lead < 0 else None


def decimal_mark(
    cells: Sequence[str], of_the_file: Callable[[], DecimalMark | None], separator: str | None, column: str
) -> DecimalMark | None:
    """A column's mark, from its own cells or else from the other columns; None while it makes no difference."""
    if (mark := evident_mark(cells)) is not None:
        return mark
    bare = list(map(_bare, cells))
    unclear = [cell for cell in bare if re.match(AMBIGUOUS, cell)]
    if not unclear:
        return None
    grouped = len(unclear) >= _TELLING_COUNT and any(re.fullmatch(r"-?[1-9]\d\d", cell) for cell in bare)
    if grouped and "," in unclear[0]:
        return "."
    mark = of_the_file()
    if mark is None and "." in unclear[0] and separator != ";" and not grouped:
        return "."
    if mark is None or (grouped and mark == "."):
        raise DataError(
            "ambiguous_format",
            f"{quoted(unclear[0])} in column {column!r} may have decimals or thousands; "
            "name the decimal mark with --decimal . or --decimal ,",
        )
    return mark
