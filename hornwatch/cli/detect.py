"""`hornwatch detect`."""

from typing import Annotated

import typer

from anomaly_protocols.printable import printable
from hornwatch.cli import common
from hornwatch.detecting import run
from hornwatch.detecting.listing import MOST_PRINTED
from hornwatch.detecting.preparing.loading import Source
from hornwatch.detecting.preparing.pooling import Aggregate
from hornwatch.reading.form import Form
from hornwatch.reading.source import STANDARD_STREAM
from serialization import export_to_file


@common.takes_band_flags
def detect(
    data: common.DataFile,
    detector: common.DetectorName = None,
    spec: common.Spec = None,
    settings: common.Settings = None,
    by: common.KeyColumns = None,
    columns: Annotated[
        list[str] | None,
        typer.Option("--column", metavar="COLUMN", help="A column to judge; repeatable, or a,b."),
    ] = None,
    time: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of times.")] = None,
    step: Annotated[
        str | None, typer.Option(help="Pool the rows into buckets this long, such as 15min, hour or day.")
    ] = None,
    agg: Annotated[Aggregate | None, typer.Option(help="What a bucket holds of its rows.")] = None,
    label: common.LabelColumn = None,
    baseline: common.BaselineClasses = None,
    baseline_until: Annotated[
        str | None,
        typer.Option(metavar="TIME|ROWS", help="Learn from what precedes this time, or from so many rows."),
    ] = None,
    ignore: common.Ignored = None,
    top: Annotated[int, typer.Option(min=1, help="How many incidents to print.")] = MOST_PRINTED,
    report: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write an HTML page with pictures.")
    ] = None,
    save_model: Annotated[str | None, typer.Option(metavar="FILE", help="Export the model.")] = None,
    fail_on_anomaly: common.FailOnAnomaly = False,
    output: Annotated[
        str | None, typer.Option("--output", "-o", help="Write every row with its score and limits.")
    ] = None,
    *,
    form: Form,
) -> int:
    """Find the incidents in a file. No flag is needed."""
    from hornwatch.detecting.frames import band_columns
    from hornwatch.models.scoring import limit_column, verdict_columns
    from hornwatch.reading.formats import read_sheet
    from hornwatch.writing.scored import Scored, write_scored

    keys = common.split_commas(by)
    sheet = read_sheet(data, form.with_keys(keys))
    until = int(baseline_until) if baseline_until and baseline_until.isdecimal() else baseline_until
    detection = run.detect(
        Source.of_sheet(sheet),
        common.declared_detector(detector, spec, None) if detector or spec else None,
        by=keys or None,
        columns=common.split_commas(columns),
        time=time,
        step=step,
        agg=agg,
        class_attribute=label,
        ignore=common.split_commas(ignore),
        baseline_until=until,
        **common.option_flags(settings, baseline),
    )
    common.say("\n".join(map(printable, detection.notes)))
    if output is not None:
        bands = [
            limit_column(*column) for column in band_columns(detection._origin, sheet.frame.columns).items()
        ]
        write_scored(
            [Scored(sheet, verdict_columns(detection.scores, detection.model.threshold()) + bands)], output
        )
    if save_model is not None:
        export_to_file(detection.model, save_model)
    if report is not None:
        detection.save_report(report)
    (common.say if output == STANDARD_STREAM else print)(detection.incident_table(top))
    return common.ANOMALIES_FOUND if fail_on_anomaly and detection.incidents else 0
