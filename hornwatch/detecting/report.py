"""A detection as HTML: a page, or a notebook's display. Everything from the data passes through `as_markup`."""

from collections.abc import Iterator

from anomaly_protocols.contributions import MOST_CAUSES
from anomaly_protocols.display import PLAIN_TEXT_CLASSES
from anomaly_protocols.printable import as_markup
from hornwatch.detecting.listing import (
    MOST_PRINTED,
    NEAR_MISSES,
    Shared,
    Shown,
    incident_cells,
    most_to_blame,
    told_once,
)
from hornwatch.detecting.svg import chart
from hornwatch.writing.plotting import ALARM_COLOUR, EXPECTED_COLOUR, SERIES_COLOUR

_MOST_LISTED = 500
_MOST_KEYS = 6
_MOST_ATTRIBUTES = 8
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


def page(detection: Shown) -> str:
    name, told = as_markup(detection.name), told_once(detection.listed, _MOST_LISTED)
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        f"<title>{name}: Hornwatch</title>"
    )
    parts = [
        f"<h1>{name}</h1>",
        *_table(detection, told, linked=True),
        *_paragraphs(detection.hint()),
        *_overviews(detection, told, _MOST_KEYS, linked=True),
        *_close_ups(detection, told),
    ]
    return f"{head}{_styled(detection, parts)}</html>"


def notebook_display(detection: Shown) -> str:
    told = told_once(detection.listed, MOST_PRINTED)
    parts = [
        *_table(detection, told, linked=False),
        *_paragraphs(detection.hint(flag="")),
        *_overviews(detection, told, 1, linked=False),
    ]
    return _styled(detection, parts)


def _styled(detection: Shown, parts: list[str]) -> str:
    mood, content = "alarmed" if detection.incidents else "calm", "\n".join(parts)
    body = f'<div class="{mood} {PLAIN_TEXT_CLASSES}">{content}</div>'
    return f'<style>{_STYLE}</style><div class="hornwatch">{body}</div>'


def _paragraphs(texts: list[str]) -> Iterator[str]:
    return (f"<p>{as_markup(text)}</p>" for text in texts)


def _legend(detection: Shown) -> str:
    traces = detection._traces.values()
    entries = {
        "incident": "incident" if detection.incidents else "near miss" if detection.near_misses else None,
        "expected": "expected" if any(trace.is_series for trace in traces) else None,
        "limits": "limits" if any(trace.has_limits for trace in traces) else None,
        "baseline-end": "end of the baseline" if any(trace.after_baseline for trace in traces) else None,
        "alarm": "scores that alarm",
    }
    spans = "".join(f'<span class="{style}">{words}</span>' for style, words in entries.items() if words)
    return f'<p class="legend">{spans}</p>'


def _overviews(detection: Shown, told: list[Shared], most_keys: int, *, linked: bool) -> Iterator[str]:
    yield "<h2>The data</h2>"
    yield "<ul>" + "".join(f"<li>{as_markup(note)}</li>" for note in detection.notes) + "</ul>"
    yield _legend(detection)
    worst_first = dict.fromkeys(
        [*(incident.key for shared in told for incident in shared), *detection._traces]
    )
    keys = list(worst_first)[:most_keys]
    for key in keys:
        trace = detection._traces[key]
        own = {rank: each for rank, shared in enumerate(told, start=1) for each in shared if each.key == key}
        names = most_to_blame(trace, list(own.values()), _MOST_ATTRIBUTES)
        if key is not None or len(detection._traces) > 1:
            yield f"<h3>{'rows' if key is None else as_markup(str(key))}</h3>"
        height = 220 if len(names) == 1 else 90
        yield chart(trace, slice(None), list(trace.channels_of(names)), own, height, linked=linked)
        if len(names) < len(trace.channels):
            yield f"<p>These are the {len(names)} of {len(trace.channels):,} attributes most to blame.</p>"
    if len(keys) < len(detection._traces):
        yield f"<p>Drawn: the worst {len(keys)} of {len(detection._traces):,} keys.</p>"


def _table(detection: Shown, told: list[Shared], *, linked: bool) -> Iterator[str]:
    yield f"<h2>{as_markup(detection.headline.rstrip(':.'))}</h2>"
    if detection.near_misses:
        yield f"<p>{NEAR_MISSES}:</p>"
    header, *rows = incident_cells(told)
    if rows:
        yield (
            '<div class="listing"><table><tr><th></th>'
            + "".join(f"<th>{cell}</th>" for cell in header)
            + "</tr>"
        )
        for rank, row in enumerate(rows, start=1):
            number = f'<a href="#close-up-{rank}">{rank}</a>' if linked else rank
            yield f"<tr><td>{number}</td>" + "".join(f"<td>{as_markup(cell)}</td>" for cell in row) + "</tr>"
        yield "</table></div>"
    if unlisted := len(detection.listed) - sum(map(len, told)):
        yield f"<p>{unlisted:,} lesser incidents are not listed.</p>"


def _close_ups(detection: Shown, told: list[Shared]) -> Iterator[str]:
    for rank, (incident, *_) in enumerate(told, start=1):
        trace, key = detection._traces[incident.key], "" if incident.key is None else f"{incident.key}, "
        yield f'<h3 id="close-up-{rank}">{rank}. {as_markup(f"{key}{incident.kind}: {incident.reason}")}</h3>'
        channels = list(trace.channels_of(incident.attributes))[:MOST_CAUSES]
        yield chart(trace, trace.around(*incident._span), channels, {rank: incident}, 120)
