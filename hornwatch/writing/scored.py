"""A file's rows with their verdicts beside them."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.model import Model
from anomaly_protocols.scores import Label
from anomaly_protocols.scoring_columns import check_free
from hornwatch.models.scoring import Scoring
from hornwatch.reading.sheet import Sheet
from hornwatch.writing.frames import write_frames
from hornwatch.writing.pipelining import in_background


class Scored(NamedTuple):
    """`added` begins with the `verdict_columns`."""

    sheet: Sheet
    added: list[pl.Series]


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
    scoring = Scoring(model, threshold, explain=explain, bands=bands)

    def score(sheet: Sheet) -> Scored:
        judged = scoring.judge(sheet.table(model.attribute_schema))
        return Scored(sheet, list(scoring.columns(judged)))

    sheets = _refuse_single_row(model, iter(sheets)) if model.needs_previous_row else sheets
    # A series is one sheet, with nothing to overlap; in this thread, Ctrl-C can stop it.
    return map(score, sheets) if model.options.family == "series" else in_background(score, sheets)


def _refuse_single_row(model: Model[Any] | Fleet, sheets: Iterator[Sheet]) -> Iterator[Sheet]:
    first = list(islice(sheets, 1))
    if first and first[0].frame.height == 1:
        first += islice(sheets, 1)
        if len(first) == 1:
            model.every_model()[0].check_lone_row()
    yield from first
    yield from sheets


def write_scored(chunks: Iterable[Scored], path: str) -> Tally:
    counts, own = np.zeros(len(Label), dtype=np.int64), dict[str, str]()

    def frames() -> Iterator[pl.DataFrame]:
        for sheet, added in chunks:
            predictions = added[1].to_physical().to_numpy()
            counts[:] += np.bincount(predictions, minlength=len(Label))
            check_free([column.name for column in added], sheet.frame.columns, sheet.name)
            own.update(zip(sheet.frame.columns, sheet.written or sheet.frame.columns, strict=True))
            yield sheet.frame.hstack(added)

    write_frames(frames(), path, lambda: own)
    return Tally(int(counts.sum()), int(counts[1]), int(counts[2]))
