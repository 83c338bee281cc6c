"""A file's rows with their verdicts beside them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from anomaly_protocols.banded.verdicts import Bands, Explained
from anomaly_protocols.fleets.banded import FrozenScoring, band_models, has_bands
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.frozen import Floats
from anomaly_protocols.model import Model
from anomaly_protocols.scores import Label, label_codes
from anomaly_protocols.scoring_columns import PREDICTION, SCORE, band_column_name, check_free
from hornwatch.models.reasons import reasons
from hornwatch.reading.sheet import Sheet
from hornwatch.writing.frames import write_frames
from hornwatch.writing.pipelining import in_background


class Scored(NamedTuple):
    sheet: Sheet
    scores: Floats
    reasons: Sequence[str | None] | None = None
    bands: Sequence[pl.Series] = ()


class Tally(NamedTuple):
    rows: int
    anomalous: int
    unknown: int


def score_sheets(
    model: Model[Any] | Fleet,
    sheets: Iterable[Sheet],
    threshold: float,
    *,
    explain: bool,
    bands: bool = False,
) -> Iterator[Scored]:
    """A stream goes on from one sheet to the next, but a band model stays frozen."""
    if bands or has_bands(model):
        return _score_frozen(model, sheets, threshold, explain=explain, bands=bands)
    stream = model.stream() if model.options.family == "stream" else None

    def score(sheet: Sheet) -> Scored:
        table = sheet.table(model.attribute_schema)
        before = stream.snapshot() if explain and stream is not None else model
        scores = model.score_many(table) if stream is None else stream.update_many(table).score
        return Scored(sheet, scores, reasons(before, table, scores >= threshold) if explain else None)

    # A series is one sheet, with nothing to overlap; in this thread, Ctrl-C can stop it.
    return map(score, sheets) if model.options.family == "series" else in_background(score, sheets)


def _score_frozen(
    model: Model[Any] | Fleet, sheets: Iterable[Sheet], threshold: float, *, explain: bool, bands: bool
) -> Iterator[Scored]:
    scoring = FrozenScoring(model)

    def score(sheet: Sheet) -> Scored:
        judged = scoring.explained(sheet.table(model.attribute_schema), threshold if explain else math.inf)
        words = list(map(judged.reasons.get, range(sheet.frame.height))) if explain else None
        return Scored(sheet, judged.readings.score, words, list(_band_columns(judged)) if bands else ())

    return in_background(score, _refuse_single_row(model, iter(sheets)))


def _refuse_single_row(model: Model[Any] | Fleet, sheets: Iterator[Sheet]) -> Iterator[Sheet]:
    """A model that needs the row before refuses an input of one row."""
    for looking_back in [each for each in band_models(model) if each.needs_previous_row][:1]:
        first = list(islice(sheets, 1))
        if first and first[0].frame.height == 1:
            first += islice(sheets, 1)
            if len(first) == 1:
                looking_back.check_lone_row()
        yield from first
    yield from sheets


def _band_columns(judged: Explained) -> Iterator[pl.Series]:
    for at, attribute in enumerate(judged.attributes):
        for part in Bands._fields:
            name = band_column_name(part, attribute, is_alone=len(judged.attributes) == 1)
            yield limit_column(name, getattr(judged.verdicts, part)[:, at])


def limit_column(name: str, numbers: Floats) -> pl.Series:
    """An absent limit is left empty, since not every format has infinity."""
    return pl.Series(name, np.where(np.isinf(numbers), np.nan, numbers), nan_to_null=True)


def write_scored(chunks: Iterable[Scored], threshold: float, path: str) -> Tally:
    counts, own = np.zeros(len(Label), dtype=np.int64), dict[str, str]()
    labels = pl.Series(PREDICTION, list(Label), dtype=pl.Enum([label.value for label in Label]))

    def frames() -> Iterator[pl.DataFrame]:
        for sheet, scores, words, bands in chunks:
            codes = label_codes(scores, threshold)
            counts[:] += np.bincount(codes, minlength=len(Label))
            added = [
                pl.Series(SCORE, scores, nan_to_null=True),
                labels.gather(codes),
                *bands,
            ]
            added += [] if words is None else [pl.Series("reason", words, dtype=pl.String)]
            check_free([column.name for column in added], sheet.frame.columns, sheet.name)
            own.update(zip(sheet.frame.columns, sheet.written or sheet.frame.columns, strict=True))
            yield sheet.frame.hstack(added)

    write_frames(frames(), path, lambda: own)
    return Tally(int(counts.sum()), int(counts[1]), int(counts[2]))
