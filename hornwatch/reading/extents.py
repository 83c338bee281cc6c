"""How far an xlsx sheet's values reach, found without building the grid that holds them."""

from collections.abc import Collection, Iterator
from functools import lru_cache
from posixpath import join
from typing import IO
from xml.etree import ElementTree
from xml.parsers import expat
from zipfile import ZipFile

from anomaly_protocols import limits

_BOOK, _LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
REMEDY = "delete the cells that lie far from the table"


def check_extents(archive: ZipFile, name: str, wanted: Collection[str]) -> None:
    """Refuse a nearly empty sheet. Its declared dimension is no guide: it may be wrong, and counts styled cells."""
    for sheet, part in _sheet_parts(archive):
        if sheet in wanted:
            with archive.open(part) as file:
                limits.check_cells(*_extent(file), f"{name}, sheet {sheet!r},", REMEDY)


def _sheet_parts(archive: ZipFile) -> Iterator[tuple[str, str]]:
    parts = {part.replace("\\", "/").lower(): part for part in archive.namelist()}
    if _BOOK not in parts or _LINKS not in parts:
        return
    book, links = (ElementTree.fromstring(archive.read(parts[part])) for part in (_BOOK, _LINKS))
    targets = {link.get("Id"): link.get("Target", "").lower() for link in links}
    for sheet in book.iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        target = targets.get(link, "")
        if part := parts.get(join("xl", target).lstrip("/")) or parts.get(target):
            yield sheet.get("name", ""), part


def _extent(file: IO[bytes]) -> tuple[int, int, int]:
    """The last row and column that hold a value, and the number of values."""
    row = column = rows = columns = values = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column, rows, columns, values
        tag = tag.rpartition(":")[2]
        if tag == "c":
            if place := attributes.get("r"):
                letters = place.rstrip("0123456789")
                row, column = int(place[len(letters) :]), _column_number(letters)
            else:
                column += 1
        elif tag in ("v", "is"):
            rows, columns, values = max(rows, row), max(columns, column), values + 1
        elif tag == "row":
            row, column = int(attributes.get("r", row + 1)), 0

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.ParseFile(file)
    return rows, columns, values


@lru_cache(maxsize=limits.COLUMNS)
def _column_number(letters: str) -> int:
    """
    >>> _column_number("A"), _column_number("XFD")
    (1, 16384)
    """
    return sum((int(letter, 36) - 9) * 26**place for place, letter in enumerate(reversed(letters[-8:])))
