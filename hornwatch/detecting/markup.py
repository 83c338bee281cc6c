"""The parts of an offline page, which the reports of `detect` and `audit` share. Cells are markup already."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from anomaly_protocols.display import PLAIN_TEXT_CLASSES
from anomaly_protocols.printable import as_markup
from hornwatch.writing.plotting import ALARM_COLOUR, EXPECTED_COLOUR, SERIES_COLOUR

# Each rule holds only within the class `hornwatch`, so that a notebook keeps its own look.
_RULES = {
    "": "font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 1100px; margin: auto",
    "> div": "padding: 1em",
    ":is(h1, h3, td, li)": "overflow-wrap: anywhere",
    "h3": "margin: 1.5em 0 0; font-size: 1em",
    ".listing": "overflow: auto; max-height: 26em",
    "table": "border-collapse: collapse; width: 100%; table-layout: auto",
    ":is(th, td)": "text-align: left; vertical-align: top; padding: .3em .8em .3em 0; border-bottom: 1px solid #ddd",
    "td:not(:last-child)": "white-space: nowrap",
    "td:last-child": "min-width: 18em",
    "a": f"color: {SERIES_COLOUR}",
    "svg": "width: 100%",
    "svg > :not(a, .incident)": "pointer-events: none",
    "text": "font-size: 12px; fill: #555",
    ".title": "font-weight: 600; fill: #222",
    ".grid": "stroke: #ddd",
    ".line": f"fill: none; stroke: {SERIES_COLOUR}; stroke-linecap: round; stroke-linejoin: round",
    ".dots": "stroke-width: 4",
    ".expected": f"fill: none; stroke: {EXPECTED_COLOUR}; stroke-width: .8; border-bottom: 1px solid {EXPECTED_COLOUR}",
    ".baseline-end": "stroke: #555; stroke-dasharray: 5 4; border-left: 1px dashed #555",
    ".legend span": "padding: .1em .5em; margin-right: .5em; display: inline-block",
    ".limits": f"fill: {EXPECTED_COLOUR}33; background: {EXPECTED_COLOUR}33",
    ".alarm": f"fill: {ALARM_COLOUR}18; background: {ALARM_COLOUR}18",
    ".incident": f"fill: {ALARM_COLOUR}38; background: {ALARM_COLOUR}38",
    ".calm .incident": "fill: #8884; background: #8884",
}
_STYLE = "\n".join(f".hornwatch {selector} {{ {rule} }}" for selector, rule in _RULES.items())


def whole_page(name: str, body: str) -> str:
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        f"<title>{as_markup(name)}: Hornwatch</title>{body}</html>"
    )


def styled(parts: Iterable[str], *, is_calm: bool) -> str:
    mood, content = "calm" if is_calm else "alarmed", "\n".join(parts)
    body = f'<div class="{mood} {PLAIN_TEXT_CLASSES}">{content}</div>'
    return f'<style>{_STYLE}</style><div class="hornwatch">{body}</div>'


def legend(entries: Mapping[str, str | None]) -> str:
    """The words for each style that is drawn."""
    spans = "".join(f'<span class="{style}">{words}</span>' for style, words in entries.items() if words)
    return f'<p class="legend">{spans}</p>'


def listing(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    heads = "".join(f"<th>{cell}</th>" for cell in header)
    yield '<div class="listing"><table>' + (heads and f"<tr>{heads}</tr>")
    yield from ("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>" for row in rows)
    yield "</table></div>"
