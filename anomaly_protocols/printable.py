"""Text stays text: what came from the data cannot steer a terminal, reorder a line or break a picture."""

import html
import re

# Controls other than tab and line feed, bidirectional marks, line separators, and what XML or UTF-8 cannot hold.
_UNPRINTABLE = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def _spelled(match: re.Match[str]) -> str:
    # JSON has escaped everything below a space already, and \u keeps the rest of it valid.
    return repr(match[0])[1:-1] if match[0] < " " else f"\\u{ord(match[0]):04x}"


def printable_lines(text: str) -> str:
    """Text that is laid out already, so its tabs and line feeds stay."""
    return _UNPRINTABLE.sub(_spelled, text)


def printable(value: object) -> str:
    r"""A name, key or value on one line, with its control characters spelled out.

    >>> print(printable("Zürich\x1b[2J\n\u202e"))
    Zürich\x1b[2J\n\u202e
    """
    return printable_lines(str(value)).replace("\n", r"\n").replace("\t", r"\t")


def as_markup(value: object) -> str:
    """The same, for HTML and SVG."""
    return html.escape(printable(value))
