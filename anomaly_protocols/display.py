"""A title and (heading, text) lines, for a terminal and for a notebook."""

from collections.abc import Sequence

from anomaly_protocols.printable import as_markup, printable

# These keep Jupyter from reading dollar signs as mathematics.
PLAIN_TEXT_CLASSES = "tex2jax_ignore mathjax_ignore"


def aligned(title: str, lines: Sequence[tuple[str, str]]) -> str:
    lines = [(printable(heading), printable(text)) for heading, text in lines]
    width = max(len(heading) for heading, _ in lines)
    return "\n".join([printable(title), *(f"  {heading:{width}}  {text}" for heading, text in lines)])


def as_html(title: str, lines: Sequence[tuple[str, str]]) -> str:
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{as_markup(heading)}</th><td {left}>{as_markup(text)}</td></tr>"
        for heading, text in lines
    )
    return f'<div class="{PLAIN_TEXT_CLASSES}"><b>{as_markup(title)}</b><table>{rows}</table></div>'
