"""A file's rows with their verdicts beside them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.frozen import Floats
from anomaly_protocols.model import Model
from anomaly_protocols.scores import Label, label_codes
from hornwatch.pipelining import in_background
from hornwatch.reading.sheet import Sheet
from hornwatch.reasons import reasons
from hornwatch.scoring_columns import PREDICTION, SCORE, check_free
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
    model: Model[Any] | Fleet, sheets: Iterable[Sheet], threshold: float, *, explain: bool
) -> Iterator[Scored]:
    """A stream goes on from one sheet to the next."""
    stream = model.stream() if model.options.family == "stream" else None

    def score(sheet: Sheet) -> Scored:
        table = sheet.table(model.attribute_schema)
        before = stream.snapshot() if explain and stream is not None else model
        scores = model.score_many(table) if stream is None else stream.update_many(table).score
        return Scored(sheet, scores, reasons(before, table, scores >= threshold) if explain else None)

    # A series is one sheet, with nothing to overlap; in this thread, Ctrl-C can stop it.
    return map(score, sheets) if model.options.family == "series" else in_background(score, sheets)


def write_scored(chunks: Iterable[Scored], threshold: float, path: str) -> Tally:
    counts, own = np.zeros(len(Label), dtype=np.int64), dict[str, str]()
    labels = pl.Series(PREDICTION, list(Label), dtype=pl.Enum([label.value for label in Label]))

    def frames() -> Iterator[pl.DataFrame]:
        for sheet, scores, words in chunks:
            codes = label_codes(scores, threshold)
            counts[:] += np.bincount(codes, minlength=len(Label))
            added = [
                pl.Series(SCORE, scores, nan_to_null=True),
                labels.gather(codes),
            ]
            added += [] if words is None else [pl.Series("reason", words, dtype=pl.String)]
            check_free([column.name for column in added], sheet.frame.columns, sheet.name)
            own.update(zip(sheet.frame.columns, sheet.written or sheet.frame.columns, strict=True))
            yield sheet.frame.hstack(added)

    write_frames(frames(), path, lambda: own)
    return Tally(int(counts.sum()), int(counts[1]), int(counts[2]))
