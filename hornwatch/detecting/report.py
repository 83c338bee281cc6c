"""A detection as HTML: a page, or a notebook's display. Everything from the data passes through `as_markup`."""

from collections.abc import Iterator

from anomaly_protocols.contributions import MOST_CAUSES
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
from hornwatch.detecting.markup import legend, listing, styled, whole_page
from hornwatch.detecting.svg import chart

_MOST_LISTED = 500
_MOST_KEYS = 6
_MOST_ATTRIBUTES = 8


def page(detection: Shown) -> str:
    name, told = as_markup(detection.name), told_once(detection.listed, _MOST_LISTED)
    parts = [
        f"<h1>{name}</h1>",
        *_table(detection, told, linked=True),
        *_paragraphs(detection.hint()),
        *_overviews(detection, told, _MOST_KEYS, linked=True),
        *_close_ups(detection, told),
    ]
    return whole_page(detection.name, styled(parts, is_calm=not detection.incidents))


def notebook_display(detection: Shown) -> str:
    told = told_once(detection.listed, MOST_PRINTED)
    parts = [
        *_table(detection, told, linked=False),
        *_paragraphs(detection.hint(flag="")),
        *_overviews(detection, told, 1, linked=False),
    ]
    return styled(parts, is_calm=not detection.incidents)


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
    return legend(entries)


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
        numbers = (
            f'<a href="#close-up-{rank}">{rank}</a>' if linked else rank for rank in range(1, len(rows) + 1)
        )
        yield from listing(
            ["", *header], ([number, *map(as_markup, row)] for number, row in zip(numbers, rows, strict=True))
        )
    if unlisted := len(detection.listed) - sum(map(len, told)):
        yield f"<p>{unlisted:,} lesser incidents are not listed.</p>"


def _close_ups(detection: Shown, told: list[Shared]) -> Iterator[str]:
    for rank, (incident, *_) in enumerate(told, start=1):
        trace, key = detection._traces[incident.key], "" if incident.key is None else f"{incident.key}, "
        yield f'<h3 id="close-up-{rank}">{rank}. {as_markup(f"{key}{incident.kind}: {incident.reason}")}</h3>'
        channels = list(trace.channels_of(incident.attributes))[:MOST_CAUSES]
        yield chart(trace, trace.around(*incident._span), channels, {rank: incident}, 120)
