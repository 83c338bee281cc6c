"""`hornwatch audit`."""

from typing import Annotated

import typer

from hornwatch.cli import common
from hornwatch.reading.form import Form


def audit(
    model_file: common.ModelFile,
    data: common.DataFile,
    against: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Another model to compare with.")
    ] = None,
    label: common.LabelColumn = None,
    baseline: common.BaselineClasses = None,
    threshold: common.Threshold = None,
    functor: common.Functor = None,
    report: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write an HTML page with pictures.")
    ] = None,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", help="Write each attribute's change as a table; - is standard output."
        ),
    ] = None,
    fail_on_drift: Annotated[
        bool,
        typer.Option("--fail-on-drift", help="Exit with 1 if it has drifted, and 2 if the rows are too few."),
    ] = False,
    *,
    form: Form,
) -> int:
    """Say whether a frozen model still holds on later rows, what has changed, and what it cannot see."""
    from hornwatch.auditing.run import audit as audited
    from hornwatch.reading.source import STANDARD_STREAM
    from hornwatch.writing.frames import write_frame

    result = audited(
        common.load_model(model_file, functor),
        data,
        against=None if against is None else common.load_model(against),
        label=label,
        baseline=common.split_commas(baseline) or None,
        threshold=threshold,
        **form.model_dump(exclude_unset=True),
    )
    if output is not None:
        write_frame(result.to_frame("polars"), output)
    for line in str(result).splitlines():
        (common.say if output == STANDARD_STREAM else print)(line)
    if report is not None:
        result.save_report(report)
    statuses = {"holds": 0, "drifted": common.ANOMALIES_FOUND, "too_few_rows": common.BAD_INPUT}
    return statuses[result.verdict] if fail_on_drift else 0
