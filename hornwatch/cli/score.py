"""`hornwatch score`."""

from typing import Annotated

import numpy as np
import typer

from anomaly_protocols.errors import DataError, listing
from anomaly_protocols.scores import labels_from_scores
from hornwatch.cli import common
from hornwatch.reading.source import STANDARD_STREAM
from hornwatch.reasons import reasons


def score(
    model_file: common.ModelFile,
    data: common.DataFile,
    threshold: Annotated[float | None, typer.Option(help="The score from which a row is an anomaly.")] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Add the reason for each alarm.")] = False,
    functor: common.Functor = None,
    fail_on_anomaly: common.FailOnAnomaly = False,
    output: common.Output = STANDARD_STREAM,
) -> int:
    """Write the input's columns plus anomaly_score and prediction."""
    import polars as pl

    from hornwatch.reading.formats import read_sheet
    from hornwatch.writing import write_frame

    model = common.load_model(model_file, functor)
    threshold = model.threshold(threshold)
    sheet = read_sheet(data)
    table = sheet.table([a.name for a in model.attribute_schema if not a.is_continuous])
    scores = model.score_many(table)
    added = [
        pl.Series("anomaly_score", scores, nan_to_null=True),
        pl.Series("prediction", labels_from_scores(scores, threshold)),
    ]
    if explain:
        added.append(pl.Series("reason", reasons(model, table, scores >= threshold), dtype=pl.String))
    if taken := [column.name for column in added if column.name in sheet.frame.columns]:
        raise DataError(
            "duplicate_attribute", f"{sheet.name} already has the column {listing(taken)}; rename it"
        )
    write_frame(sheet.frame.with_columns(added), output)
    anomalies, unknown = np.count_nonzero(scores >= threshold), np.count_nonzero(np.isnan(scores))
    common.say(
        f"scored {len(scores):,} rows: {anomalies:,} anomalous"
        + (f", {unknown:,} unknown (every value missing)" if unknown else "")
    )
    return common.ANOMALIES_FOUND if fail_on_anomaly and anomalies else 0
