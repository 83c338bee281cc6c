"""An audit as one page, from the parts of `detect`'s report."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from anomaly_protocols.contributions import format_distinct
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.printable import as_markup
from anomaly_protocols.summary import CLIP
from hornwatch.auditing.findings import Found
from hornwatch.auditing.reading import FIRST_VALUE, PLACE, SCORE, Reading
from hornwatch.detecting.markup import legend, listing, styled, whole_page
from hornwatch.detecting.svg import chart
from hornwatch.detecting.traces import Channel, Trace

_MOST_LISTED, _MOST_KEYS, _MOST_PANELS = 500, 4, 6


def page(audit: Any, reading: Reading) -> str:
    parts = [
        f"<h1>{as_markup(audit.headline)}</h1>",
        *listing((), [[as_markup(cell) for cell in line] for line in audit.lines(most_drifts=0)]),
        *_drift(audit),
        "<h2>The alarm rate</h2>",
        *_rates(audit),
        *_values(audit, reading),
        *_blind_spots(audit),
    ]
    return whole_page(audit.name, styled(parts, is_calm=audit.verdict != "drifted"))


def _drift(audit: Any) -> Iterator[str]:
    if audit.drift:
        yield "<h2>What has changed</h2>"
        rows = [[as_markup(name), f"{size:,.1f}", as_markup(reason)] for name, size, reason in audit.drift]
        yield from listing(("attribute", "size, in deviations", "change"), rows[:_MOST_LISTED])


def _rates(audit: Any) -> Iterator[str]:
    starts, times, _, _ = audit.stretches()
    # A file that is sorted by key goes back in time.
    is_timed = times is not None and bool((np.diff(times.values.view(np.int64)) > 0).all())
    audits = (
        {"": audit}
        if audit.against is None
        else {" of this model": audit, " of the other": audit.against.other}
    )
    channels = []
    for whose, own in audits.items():
        rates = 100 * own.stretches()[3]
        promised = np.full(len(rates), 100 * (own.promised_rate or np.nan))
        channels.append(Channel(f"alarms{whose}, in % of the rows", rates, promised, promised * 0, promised))
    places = times.values if is_timed else starts
    trace = Trace(
        starts,
        places,
        np.zeros(len(starts)),
        tuple(channels),
        1.0,
        True,
        zone=times.zone if is_timed else None,
    )
    yield legend({"limits": audit.promised_rate and "promised"})
    yield chart(trace, slice(None), channels, {}, 140, with_scores=False)


def _values(audit: Any, reading: Reading) -> Iterator[str]:
    yield "<h2>The later rows</h2>"
    usual = (
        "the model's band" if reading.banded else "the baseline's centre, and three deviations to each side"
    )
    yield legend({"limits": usual, "alarm": "scores that alarm"})
    for found in audit.worst_keys(_MOST_KEYS):
        if not found.kept.sample.count:
            continue
        sample = found.kept.sample.rows
        sample = sample[np.argsort(sample[:, PLACE], kind="stable")]
        places, channels = sample[:, PLACE].astype(np.int64), list(_channels(reading, found, sample))
        is_whole = len(sample) == found.kept.sample.count
        trace = Trace(
            places,
            places.view(TIME) if reading.is_timed else places,
            sample[:, SCORE],
            tuple(channels),
            reading.run.threshold,
            is_series=reading.is_timed,
            zone=reading.zone if reading.is_timed else None,
        )
        if found.kept.key is not None:
            yield f"<h3>{as_markup(str(found.kept.key))}: {found.verdict}</h3>"
        yield chart(trace, slice(None), channels[:_MOST_PANELS], {}, 200 if len(channels) == 1 else 90)
        shown = [f"the {_MOST_PANELS} of {len(channels):,} numbers that have changed most"] * (
            len(channels) > _MOST_PANELS
        )
        shown += [f"{len(sample):,} of the {found.kept.sample.count:,} rows"] * (not is_whole)
        yield f"<p>Drawn: {', and '.join(shown)}.</p>" * bool(shown)


def _channels(reading: Reading, found: Found, sample: Any) -> Iterator[Channel]:
    model = reading.member(found.kept.key)
    summary, ranks = (
        model.diagnostics.baseline,
        {drift.attribute: (flag, drift.size) for drift, flag in found.changes},
    )
    numbers = [(at, each.name) for at, each in enumerate(model.attribute_schema) if each.is_continuous]
    for at, name in sorted(numbers, key=lambda each: ranks.get(each[1], (False, 0)), reverse=True):
        if name in reading.banded:
            yield Channel(name, *reading.band_in(sample, name))
            continue
        centre, reach = (
            (np.nan, np.nan) if summary is None else (summary.centre[at], CLIP * summary.deviation[at])
        )
        yield Channel(
            name,
            sample[:, FIRST_VALUE + at],
            *(np.full(len(sample), centre + side * reach) for side in (0, -1, 1)),
        )


def _blind_spots(audit: Any) -> Iterator[str]:
    if not (spots := sorted(audit.shown_spots, key=lambda spot: not spot.could_halve)[:_MOST_LISTED]):
        return
    yield "<h2>Blind spots</h2><p>The smallest change of one number that would alarm, with the others as usual.</p>"
    keys = ("key",) * bool(audit.verdicts)
    rows = [
        [
            *(as_markup(str(spot.key)) for _ in keys),
            as_markup(spot.attribute),
            *("none" if size == np.inf else format_distinct(0.0, size)[1] for size in spot[1:4]),
            "it could halve with no alarm" * spot.could_halve,
        ]
        for spot in spots
    ]
    yield from listing((*keys, "attribute", "usual", "fall", "rise", ""), rows)
