"""A detection as one HTML page. Everything that came from the data passes through `escape`."""

from collections.abc import Iterator
from html import escape

from hornwatch.detecting.detection import Detection, incident_cells, most_to_blame
from hornwatch.detecting.svg import chart
from hornwatch.plotting import ALARM_COLOUR, EXPECTED_COLOUR, SERIES_COLOUR

_MOST_LISTED = 500
_MOST_CLOSE_UPS = 12
_MOST_KEYS = 6
_MOST_ATTRIBUTES = 8
_STYLE = f"""
body {{ font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 1100px; margin: 2em auto; padding: 0 1em }}
h1, h3, td, li {{ overflow-wrap: anywhere }} h3 {{ margin: 1.5em 0 0; font-size: 1em }}
table {{ border-collapse: collapse; width: 100% }} tr:target {{ background: {ALARM_COLOUR}22 }}
th, td {{ text-align: left; vertical-align: top; padding: .3em .8em .3em 0; border-bottom: 1px solid #ddd }}
td:not(:last-child) {{ white-space: nowrap }} a {{ color: {SERIES_COLOUR} }}
svg {{ width: 100% }} text {{ font-size: 12px; fill: #555 }} .title {{ font-weight: 600; fill: #222 }}
.grid {{ stroke: #ddd }} .line {{ fill: none; stroke: {SERIES_COLOUR}; stroke-linecap: round; stroke-linejoin: round }}
.dots {{ stroke-width: 3 }} .legend span {{ padding: .1em .5em; margin-right: .5em }}
.usual {{ fill: {EXPECTED_COLOUR}33; background: {EXPECTED_COLOUR}33 }}
.alarm {{ fill: {ALARM_COLOUR}18; background: {ALARM_COLOUR}18 }}
.incident {{ fill: {ALARM_COLOUR}44; background: {ALARM_COLOUR}44 }}
"""


def page(detection: Detection) -> str:
    name = escape(detection.name)
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        f"<title>{name}: Hornwatch</title><style>{_STYLE}</style><h1>{name}</h1>"
    )
    notes = "<ul>" + "".join(f"<li>{escape(note)}</li>" for note in detection.notes) + "</ul>"
    legend = (
        '<p class="legend"><span class="incident">incident</span><span class="usual">usual range</span>'
        '<span class="alarm">alarm band</span></p>'
    )
    return "\n".join(
        [head, notes, legend, *_overviews(detection), *_table(detection), *_close_ups(detection), "</html>"]
    )


def _overviews(detection: Detection) -> Iterator[str]:
    listed = detection.incidents[:_MOST_LISTED]
    keys = list(dict.fromkeys([*(incident.key for incident in listed), *detection._traces]))[:_MOST_KEYS]
    for key in keys:
        trace = detection._traces[key]
        own = {rank: incident for rank, incident in enumerate(listed, start=1) if incident.key == key}
        names = most_to_blame(trace, list(own.values()), _MOST_ATTRIBUTES)
        if key is not None:
            yield f"<h3>{escape(str(key))}</h3>"
        marks = [(rank, *incident._span) for rank, incident in own.items()]
        yield chart(trace, slice(None), list(trace.channels_of(names)), marks, 220 if len(names) == 1 else 90)
        if len(names) < len(trace.channels):
            yield f"<p>These are the {len(names)} of {len(trace.channels):,} attributes most to blame.</p>"
    if len(keys) < len(detection._traces):
        yield f"<p>These are the worst {len(keys)} of {len(detection._traces):,} keys.</p>"


def _table(detection: Detection) -> Iterator[str]:
    yield f"<h2>{detection.headline.rstrip(':.')}</h2>"
    header, *rows = incident_cells(detection.incidents[:_MOST_LISTED])
    if rows:
        yield "<table><tr><th></th>" + "".join(f"<th>{cell}</th>" for cell in header) + "</tr>"
        for rank, row in enumerate(rows, start=1):
            number = f'<a href="#close-up-{rank}">{rank}</a>' if _has_close_up(detection, rank) else rank
            yield (
                f'<tr id="incident-{rank}"><td>{number}</td>'
                + "".join(f"<td>{escape(cell)}</td>" for cell in row)
                + "</tr>"
            )
        yield "</table>"
    if len(detection.incidents) > _MOST_LISTED:
        yield f"<p>{len(detection.incidents) - _MOST_LISTED:,} lesser incidents are not listed.</p>"


def _has_close_up(detection: Detection, rank: int) -> bool:
    return rank <= _MOST_CLOSE_UPS and detection._traces[detection.incidents[rank - 1].key].is_series


def _close_ups(detection: Detection) -> Iterator[str]:
    for rank, incident in enumerate(detection.incidents[:_MOST_CLOSE_UPS], start=1):
        if _has_close_up(detection, rank):
            trace, key = detection._traces[incident.key], "" if incident.key is None else f"{incident.key}: "
            yield f'<h3 id="close-up-{rank}">{rank}. {escape(key + incident.reason)}</h3>'
            channels = list(trace.channels_of(incident.attributes))
            yield chart(trace, trace.around(*incident._span), channels, [(rank, *incident._span)], 110)
