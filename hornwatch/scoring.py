"""A file's rows with their verdicts beside them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from anomaly_protocols.errors import DataError, listing
from anomaly_protocols.frozen import Floats
from anomaly_protocols.model import Model
from anomaly_protocols.scores import Label, label_codes
from anomaly_protocols.stream import StreamModel
from hornwatch.pipelining import in_background
from hornwatch.reading.sheet import Sheet
from hornwatch.reasons import reasons
from hornwatch.writing import write_frames


class Scored(NamedTuple):
    sheet: Sheet
    scores: Floats
    reasons: Sequence[str | None] | None = None


class Tally(NamedTuple):
    rows: int
    anomalous: int
    unknown: int


def score_sheets(
    model: Model[Any], sheets: Iterable[Sheet], threshold: float, *, explain: bool
) -> Iterator[Scored]:
    """A stream goes on from one sheet to the next."""

    def score(sheet: Sheet) -> Scored:
        nonlocal model
        table, before = sheet.table(model.attribute_schema), model
        if isinstance(model, StreamModel):
            stream = model.stream()
            scores, model = stream.update_many(table).score, stream.snapshot()
        else:
            scores = model.score_many(table)
        return Scored(sheet, scores, reasons(before, table, scores >= threshold) if explain else None)

    return map(score, sheets) if model.options.family == "series" else in_background(score, sheets)


def write_scored(chunks: Iterable[Scored], threshold: float, path: str) -> Tally:
    counts, own = np.zeros(len(Label), dtype=np.int64), dict[str, str]()
    labels = pl.Series("prediction", list(Label), dtype=pl.Enum([label.value for label in Label]))

    def frames() -> Iterator[pl.DataFrame]:
        for sheet, scores, words in chunks:
            codes = label_codes(scores, threshold)
            counts[:] += np.bincount(codes, minlength=len(Label))
            added = [
                pl.Series("anomaly_score", scores, nan_to_null=True),
                labels.gather(codes),
            ]
            added += [] if words is None else [pl.Series("reason", words, dtype=pl.String)]
            if taken := [column.name for column in added if column.name in sheet.frame.columns]:
                raise DataError(
                    "duplicate_attribute", f"{sheet.name} already has the column {listing(taken)}; rename it"
                )
            own.update(zip(sheet.frame.columns, sheet.written or sheet.frame.columns, strict=True))
            yield sheet.frame.hstack(added)

    write_frames(frames(), path, lambda: own)
    return Tally(int(counts.sum()), int(counts[1]), int(counts[2]))
