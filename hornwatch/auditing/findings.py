"""What was kept of a key's later rows, held against its model's baseline and promise, and put in words."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from anomaly_protocols.blind_spots import BlindSpot, table_blind_spots
from anomaly_protocols.contributions import format_distinct
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.errors import listing, quoted
from anomaly_protocols.frozen import Floats
from anomaly_protocols.model import Model
from anomaly_protocols.scores import ALARM_LINE
from anomaly_protocols.summary import clipped, moments_of, places_in_band, reach_of
from detectors.auditing.drift import Change, Evidence, changes_of
from hornwatch.auditing.reading import FIRST_VALUE, SCORE, Kept, Reading

Verdict = Literal["holds", "drifted", "too_few_rows"]

FEWEST_ROWS = 100
# A rate is broken at so many times its promise, plus a share of rows for incidents. Labels mark most of those.
TIMES_THE_PROMISE, INCIDENT_SHARE, UNLABELLED_SHARE = 5, 0.05, 0.01


class Drift(NamedTuple):
    """How one attribute has changed since the baseline, as `audit` tells it.

    Attributes:
        attribute: Its name.
        size: In the baseline's deviations. A doubled or halved spread is 1, and a column gone empty 3.1.
        reason: What changed, in words.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> heat = np.random.default_rng(0).normal(20, 1, 2000)
    >>> (drift,) = hw.audit(hw.learn({"heat": heat}, "z_score"), {"heat": heat + 5}).drift
    >>> drift.attribute, round(drift.size)
    ('heat', 5)
    """

    attribute: str
    size: float
    reason: str


class Found(NamedTuple):
    """Of one key. `changes` has the gravest of each attribute, and `allowed` is the highest rate that holds."""

    kept: Kept
    verdict: Verdict
    changes: list[tuple[Drift, bool]]
    allowed: float | None
    breaks_rate: bool
    # The numbers whose rows are so alike that a shift of one deviation would pass for chance.
    slow: tuple[str, ...] = ()


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def promise_of(model: Model[Any], threshold: float) -> float | None:
    """It holds only at the usual alarm line."""
    return (model.diagnostics.promised_rate or model.promised_rate) if threshold == ALARM_LINE else None


def found_in(reading: Reading, kept: Kept) -> Found:
    model, threshold = reading.member(kept.key), reading.run.threshold
    summary = model.diagnostics.baseline
    usual = promise_of(model, threshold)
    if usual is None and summary is not None and threshold == model.threshold():
        usual = summary.alarm_rate
    allowed = None
    if usual is not None:
        allowed = min(TIMES_THE_PROMISE * usual, (1 + usual) / 2)
        allowed += INCIDENT_SHARE if reading.metrics is None else UNLABELLED_SHARE
    if kept.normal.rows < FEWEST_ROWS:
        return Found(kept, "too_few_rows", [], allowed, False)
    changes = [] if summary is None else list(_changes(reading, kept, model))
    # With nothing to go by, only most rows alarming shows that a model no longer fits.
    breaks_rate = kept.normal.interval()[0] > (0.5 if allowed is None else allowed)
    is_drifted = breaks_rate or any(is_drift for _, is_drift in changes)
    verdict: Verdict = (
        "drifted" if is_drifted else "holds" if kept.normal.judged >= FEWEST_ROWS else "too_few_rows"
    )
    evidence, memories = _evidence(reading, kept, model), () if summary is None else summary.memory
    slow = tuple(
        attribute.name
        for attribute, memory in zip(model.attribute_schema, memories, strict=False)
        if attribute.is_continuous and evidence.chance(memory, len(kept.sample.rows)) > 1
    )
    return Found(kept, verdict, changes, allowed, breaks_rate, slow)


def _evidence(reading: Reading, kept: Kept, model: Model[Any]) -> Evidence:
    looks = 2 * len(model.attribute_schema) * len(reading.keys)
    return Evidence(model.diagnostics.example_count, kept.normal.rows, looks)


def _changes(reading: Reading, kept: Kept, model: Model[Any]) -> Iterator[tuple[Drift, bool]]:
    summary, sample, schema = model.diagnostics.baseline, kept.sample.rows, model.attribute_schema
    assert summary is not None
    evidence = _evidence(reading, kept, model)
    for at, attribute in enumerate(schema):
        if not attribute.has_weight:
            continue
        column, band = sample[:, FIRST_VALUE + at], None
        if attribute.name in summary.reaches:
            column = places_in_band(*(band := reading.band_in(sample, attribute.name)))
        changes = changes_of(column, summary, at, summary.mixes.get(attribute.name), evidence)
        change = max(changes, key=lambda each: (each.is_drift, each.size))
        words = (
            _in_words(change, attribute, reading)
            if band is None
            else _of_band(change, attribute, reading, band)
        )
        yield Drift(attribute.name, change.size, words), change.is_drift


def _in_words(change: Change, attribute: Attribute, reading: Reading) -> str:
    name, (kind, _, _, before, after, category) = attribute.name, change
    if kind == "level":
        _, now, then = format_distinct(0.0, after, before)
        return f"{name} is about {now}, and was {then}"
    if kind == "spread":
        if after < 1e-5 * before:
            return f"{name} has stopped varying"
        return (
            f"{name} varies {format_distinct(0.0, float(f'{after / before:.2g}'))[1]} times as much as it did"
        )
    shares = f"in {percent(after)} of the rows, and was in {percent(before)}"
    if kind == "missing":
        return f"{name} is missing {shares}"
    if kind == "mix":
        return f"{name} is {quoted(attribute.categories[category])} {shares}"
    names = [each for each, _ in reading.new_categories[name].most_common(3)]
    return f"{name} has a new category, such as {listing(names)}, in {percent(after)} of the rows"


def _of_band(change: Change, attribute: Attribute, reading: Reading, band: Floats) -> str:
    if change.kind != "level":
        return _in_words(change, attribute, reading).replace(" varies ", " strays from what is expected ", 1)
    value, expected = (
        band[:2, np.isfinite(band[:2]).all(axis=0)] if np.isfinite(band[:2]).all(axis=0).any() else band[:2]
    )
    offset, usual = float(np.median(value - expected)), float(np.median(expected))
    _, amount, level = format_distinct(0.0, abs(offset), usual)
    side = "below" if offset < 0 else "above"
    return f"{attribute.name} runs {amount} {side} what is expected, which is about {level}"


def blind_spots_of(reading: Reading, kept: Kept) -> list[BlindSpot]:
    """From the later rows, so that a file with no summary has them too."""
    model, threshold, spots = reading.member(kept.key), reading.run.threshold, []
    if not kept.sample.count or not len(sample := kept.sample.rows):
        return []
    if reading.banded:
        reaches = {name: reach_of(*reading.band_in(sample, name)[1:]) for name in reading.banded}
        spots = [BlindSpot.of_band(name, reach, threshold) for name, reach in reaches.items() if reach]
    elif len(calm := sample[sample[:, SCORE] < threshold, FIRST_VALUE:]):
        # The calm row that is nearest to the middle. The middle itself may be no state that ever occurs.
        moments = moments_of(calm.T, len(calm))
        row = calm[
            np.nan_to_num(np.abs(clipped(calm, moments.centre, moments.deviation)), nan=9)
            .sum(axis=1)
            .argmin()
        ]
        places = [
            at for at, each in enumerate(model.attribute_schema) if each.is_continuous and row[at] == row[at]
        ]
        spots = table_blind_spots(model, row, moments.deviation, places, threshold)
    return [spot._replace(key=kept.key) for spot in spots]
