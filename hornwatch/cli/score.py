"""`hornwatch score`."""

from typing import Annotated

import typer

from anomaly_protocols.progress import progress
from hornwatch.cli import common
from hornwatch.reading.form import Form
from hornwatch.reading.source import STANDARD_STREAM, size_of


def score(
    model_file: common.ModelFile,
    data: common.DataFile,
    threshold: Annotated[float | None, typer.Option(help="The score from which a row is an anomaly.")] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Add the reason for each alarm.")] = False,
    functor: common.Functor = None,
    fail_on_anomaly: common.FailOnAnomaly = False,
    output: common.Output = STANDARD_STREAM,
    *,
    form: Form,
) -> int:
    """Write the input's columns plus anomaly_score and prediction."""
    from hornwatch.reading.formats import read_sheet, read_sheets
    from hornwatch.scoring import score_sheets, write_scored

    model = common.load_model(model_file, functor)
    threshold = model.threshold(threshold)
    if model.options.family == "series":
        tally = write_scored(
            score_sheets(model, [read_sheet(data, form)], threshold, explain=explain), threshold, output
        )
    else:
        with progress("scoring", size_of(data)) as advance:
            tally = write_scored(
                score_sheets(model, read_sheets(data, form, advance), threshold, explain=explain),
                threshold,
                output,
            )
    common.say(
        f"scored {tally.rows:,} rows: {tally.anomalous:,} anomalous"
        + (f", {tally.unknown:,} unknown (every value missing)" if tally.unknown else "")
    )
    return common.ANOMALIES_FOUND if fail_on_anomaly and tally.anomalous else 0
