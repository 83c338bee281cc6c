"""A file's rows with their verdicts beside them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from anomaly_protocols.data.tables import matching_name
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.frozen import Integers
from anomaly_protocols.model import Model
from anomaly_protocols.scores import Label
from anomaly_protocols.scoring_columns import check_free
from hornwatch.models.queue import highest
from hornwatch.models.scoring import Scoring
from hornwatch.reading.formats import joined
from hornwatch.reading.sheet import Sheet
from hornwatch.writing.frames import OwnColumns, write_frames
from hornwatch.writing.pipelining import in_background


class Scored(NamedTuple):
    """`added` begins with the `verdict_columns`."""

    sheet: Sheet
    added: list[pl.Series]
    # Of all rows so far, if the sheet holds only the highest: how many have each label.
    counts: Integers | None = None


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
    top: int | None = None,
) -> Iterator[Scored]:
    scoring = Scoring(model, threshold, explain=explain, bands=bands, top=top)

    def score(sheet: Sheet) -> Scored:
        rows, added = scoring.scored(sheet.table(model.attribute_schema))
        own = sheet if rows is None else replace(sheet, frame=sheet.frame[rows], lines=sheet.lines[rows])
        return Scored(own, added, scoring.counts)

    sheets = _refuse_single_row(model, iter(sheets)) if model.needs_previous_row else sheets
    # A series is one sheet, with nothing to overlap; in this thread, Ctrl-C can stop it.
    scored = map(score, sheets) if model.options.family == "series" else in_background(score, sheets)
    return scored if top is None else _highest_of(scored, top)


def _highest_of(chunks: Iterator[Scored], top: int) -> Iterator[Scored]:
    kept = next(chunks)
    for sheet, added, counts in chunks:
        columns = pl.concat([pl.DataFrame(kept.added), pl.DataFrame(added)])
        rows = highest(columns.to_series().to_numpy(), top)
        frame, lines = (
            joined([kept.sheet.frame, sheet.frame])[rows],
            np.append(kept.sheet.lines, sheet.lines)[rows],
        )
        kept = Scored(replace(sheet, frame=frame, lines=lines), columns[rows].get_columns(), counts)
    yield kept


def _refuse_single_row(model: Model[Any] | Fleet, sheets: Iterator[Sheet]) -> Iterator[Sheet]:
    first = list(islice(sheets, 1))
    if first and first[0].frame.height == 1:
        first += islice(sheets, 1)
        if len(first) == 1:
            model.every_model()[0].check_lone_row()
    yield from first
    yield from sheets


def write_scored(chunks: Iterable[Scored], path: str) -> Tally:
    counts, own = np.zeros(len(Label), dtype=np.int64), OwnColumns()

    def frames() -> Iterator[pl.DataFrame]:
        for sheet, added, of_all in chunks:
            predictions = added[1].to_physical().to_numpy()
            counts[:] = counts + np.bincount(predictions, minlength=len(Label)) if of_all is None else of_all
            check_free([column.name for column in added], sheet.frame.columns, sheet.name)
            names, conventions = sheet.frame.columns, sheet.conventions
            own.names.update(zip(names, sheet.written or names, strict=True))
            if conventions.separator is not None:
                own.untyped.update(names)
                own.verbatim.update(matching_name(key, names) or key for key in conventions.form.categorical)
            yield sheet.frame.hstack(added)

    write_frames(frames(), path, own)
    return Tally(int(counts.sum()), int(counts[1]), int(counts[2]))
