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
    bands: Annotated[bool, typer.Option("--bands", help="Add expected, lower and upper.")] = False,
    top: Annotated[
        int | None, typer.Option(min=1, help="Write only so many rows: the highest, in that order.")
    ] = None,
    by: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="The key's columns. [default: those of the fleet]"),
    ] = None,
    functor: common.Functor = None,
    fail_on_anomaly: common.FailOnAnomaly = False,
    output: common.Output = STANDARD_STREAM,
    *,
    form: Form,
) -> int:
    """Write the input's columns plus anomaly_score and prediction."""
    from hornwatch.reading.formats import read_sheet, read_sheets
    from hornwatch.writing.scored import score_sheets, write_scored

    model = common.load_model(model_file, functor, common.split_commas(by))
    threshold, keys = model.threshold(threshold), model.key_columns
    form = form.with_keys(keys)
    in_one_piece = model.options.family == "series"
    with progress("scoring", None if in_one_piece else size_of(data)) as advance:
        sheets = [read_sheet(data, form)] if in_one_piece else read_sheets(data, form, advance)
        tally = write_scored(
            score_sheets(model, sheets, threshold, explain=explain, bands=bands, top=top), output
        )
    causes = ", or ".join(
        filter(
            None, (model.options.passes_rows_over, "a key with no model" * bool(keys), "every value missing")
        )
    )
    common.say(
        f"scored {tally.rows:,} rows: {tally.anomalous:,} anomalous"
        + (f", {tally.unknown:,} unknown ({causes})" if tally.unknown else "")
    )
    return common.ANOMALIES_FOUND if fail_on_anomaly and tally.anomalous else 0
