"""A title and (heading, text) lines, for a terminal and for a notebook."""

from collections.abc import Sequence
from html import escape

# These keep Jupyter from reading dollar signs as mathematics.
PLAIN_TEXT_CLASSES = "tex2jax_ignore mathjax_ignore"


def aligned(title: str, lines: Sequence[tuple[str, str]]) -> str:
    width = max(len(heading) for heading, _ in lines)
    return "\n".join([title, *(f"  {heading:{width}}  {text}" for heading, text in lines)])


def as_html(title: str, lines: Sequence[tuple[str, str]]) -> str:
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{escape(heading)}</th><td {left}>{escape(text)}</td></tr>" for heading, text in lines
    )
    return f'<div class="{PLAIN_TEXT_CLASSES}"><b>{escape(title)}</b><table>{rows}</table></div>'
