"""A file's rows with their verdicts beside them."""

from collections.abc import Sequence

import polars as pl

from anomaly_protocols.errors import DataError, listing
from anomaly_protocols.frozen import Floats
from anomaly_protocols.scores import labels_from_scores
from hornwatch.reading.sheet import Sheet


def with_verdicts(
    sheet: Sheet, scores: Floats, threshold: float, reasons: Sequence[str | None] | None = None
) -> pl.DataFrame:
    added = [
        pl.Series("anomaly_score", scores, nan_to_null=True),
        pl.Series("prediction", labels_from_scores(scores, threshold)),
    ]
    if reasons is not None:
        added.append(pl.Series("reason", reasons, dtype=pl.String))
    if taken := [column.name for column in added if column.name in sheet.frame.columns]:
        raise DataError(
            "duplicate_attribute", f"{sheet.name} already has the column {listing(taken)}; rename it"
        )
    return sheet.frame.with_columns(added)
