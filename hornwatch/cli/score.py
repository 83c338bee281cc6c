"""`hornwatch score`."""

from typing import Annotated

import numpy as np
import typer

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
    from hornwatch.reading.formats import read_sheet
    from hornwatch.scoring import with_verdicts
    from hornwatch.writing import write_frame

    model = common.load_model(model_file, functor)
    threshold = model.threshold(threshold)
    sheet = read_sheet(data)
    table = sheet.table([a.name for a in model.attribute_schema if not a.is_continuous])
    scores = model.score_many(table)
    words = reasons(model, table, scores >= threshold) if explain else None
    write_frame(with_verdicts(sheet, scores, threshold, words), output)
    anomalies, unknown = np.count_nonzero(scores >= threshold), np.count_nonzero(np.isnan(scores))
    common.say(
        f"scored {len(scores):,} rows: {anomalies:,} anomalous"
        + (f", {unknown:,} unknown (every value missing)" if unknown else "")
    )
    return common.ANOMALIES_FOUND if fail_on_anomaly and anomalies else 0
