"""Arriving lines, joined into rows by the quoting rules of the file reader."""

from collections.abc import Iterator, Sequence
from time import monotonic

from anomaly_protocols.limits import LINE_BYTES
from hornwatch.reading.dialect import Dialect, QuoteError

# The line on which a row starts, and its cells or its fault.
Cut = tuple[int, list[str] | ValueError]

# A writer may pause inside a row, but one that goes on sending lines for this long has left a quote open.
_PATIENCE_SECONDS, _PATIENCE_ARRIVALS = 2.0, 3


def length_fault(line: str) -> ValueError | None:
    # No character takes more than four bytes.
    is_long = 4 * len(line) > LINE_BYTES and len(line.encode()) > LINE_BYTES
    return ValueError(f"it is longer than {LINE_BYTES:,} bytes") if is_long else None


class RowCutter:
    """Holds a row back while one of its quoted cells is open.

    A quote that never closes costs only its own line: those after it are then read as rows.
    """

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect
        self._held: list[tuple[int, str]] = []
        self._bytes, self._arrivals, self._since = 0, 0, 0.0

    def cut(self, lines: Sequence[str], first: int) -> Iterator[Cut]:
        split, plain = self._dialect.split, LINE_BYTES // 4
        for number, line in enumerate(lines, first):
            if not self._held and '"' not in line and len(line) <= plain:
                yield number, split(line)
            else:
                yield from self._continue_row(number, line) if self._held else self._start(number, line)
        if self._held and lines:
            self._arrivals += 1
            if self._arrivals > _PATIENCE_ARRIVALS and monotonic() - self._since > _PATIENCE_SECONDS:
                yield from self.give_up()

    def overdue_line(self) -> int | None:
        """Where the quote opens that has held other lines back for some time."""
        is_overdue = len(self._held) > 1 and monotonic() - self._since > _PATIENCE_SECONDS
        return self._held[0][0] if is_overdue else None

    def give_up(self) -> Iterator[Cut]:
        held, self._held = self._held, []
        return ((number, self._cells(line)) for number, line in held)

    def _start(self, number: int, line: str) -> Iterator[Cut]:
        if _is_open(cells := self._cells(line)):
            self._held, self._bytes = [(number, line)], len(line.encode())
            self._arrivals, self._since = 0, monotonic()
        else:
            yield number, cells

    def _continue_row(self, number: int, line: str) -> Iterator[Cut]:
        self._bytes += 1 + len(line.encode())
        # With a quote before it, the line is read as the rest of a quoted cell.
        rest = self._cells('"' + line)
        if self._bytes > LINE_BYTES or (isinstance(rest, ValueError) and not _is_open(rest)):
            yield from self.give_up()
            yield from self._start(number, line)
        elif _is_open(rest):
            self._held.append((number, line))
        else:
            held, self._held = self._held, []
            yield held[0][0], self._cells("\n".join([*(text for _, text in held), line]))

    def _cells(self, text: str) -> list[str] | ValueError:
        try:
            return length_fault(text) or next(self._dialect.rows(text), (0, []))[1]
        except QuoteError as error:
            return error


def _is_open(cells: list[str] | ValueError) -> bool:
    return isinstance(cells, QuoteError) and cells.is_open
