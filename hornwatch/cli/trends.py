"""`hornwatch trends`."""

from itertools import islice
from typing import Annotated, Any, Literal

import typer

from anomaly_protocols.errors import OptionError
from anomaly_protocols.printable import printable
from hornwatch.cli import common
from hornwatch.reading.form import Form
from hornwatch.trends import wording
from hornwatch.trends.frame import MetricFrame, pooled
from hornwatch.writing import plotting
from serialization import export_to_file


def trends(
    data: common.DataFile,
    time: Annotated[str, typer.Option(help="The time column.")],
    metric: Annotated[str, typer.Option(help="The column to analyse.")],
    per: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Analyse the metric's sum over this column's sum.")
    ] = None,
    by: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Columns that define segments.")
    ] = None,
    continuous: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Of those, ones to cut into ranges.")
    ] = None,
    agg: Annotated[Literal["sum", "avg", "count"], typer.Option(help="How a step's rows combine.")] = "sum",
    step: Annotated[
        str | None, typer.Option(help="Such as day, week or '15 minutes'. [default: inferred]")
    ] = None,
    fill: Annotated[
        Literal["zeros", "ffill"] | None, typer.Option(help="What a step with no row holds.")
    ] = None,
    settings: common.Settings = None,
    compare: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="START..END START..END", help="Two periods; ends are excluded."),
    ] = None,
    top: Annotated[int, typer.Option(min=1, help="How many findings to print.")] = 10,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw the findings and their causes.")
    ] = None,
    save_model: Annotated[str | None, typer.Option(metavar="FILE", help="Export the fitted trends.")] = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", help="Write the segments, or the comparison.")
    ] = None,
    *,
    form: Form,
) -> None:
    """Say when a metric changed or spiked, and which segments were behind it."""
    from hornwatch.reading.formats import read_sheet
    from hornwatch.writing.frames import write_frame

    ranged = common.split_commas(continuous)
    measures = list(dict.fromkeys([*common.split_commas(by), *ranged]))
    table = read_sheet(data, form).table(categorical=[name for name in measures if name not in ranged])
    table = table.spelled_as([time, metric, *([] if per is None else [per]), *measures])
    roles: dict[str, Any] = {
        "index_name": time,
        "metric_name": metric if per is None else (metric, per),
        "measures_names": measures,
        "agg_func": agg,
    }
    frame = pooled(MetricFrame(table, **roles, measures_types={"continuous": ranged}, step=step))
    comparison = (
        None if compare is None else frame.compare_clusters(_period(compare[0]), _period(compare[1]), "all")
    )
    fitted = frame.fit_trends("all", fill, **common.parse_settings(settings))
    findings = fitted.findings(top)
    if plot is not None:
        plotting.save_figure(fitted.plot_findings(findings, plotting.offscreen_figure()), plot)
    if save_model is not None:
        export_to_file(fitted, save_model, "trends")
    if output is not None:
        write_frame(fitted.table if comparison is None else comparison, output)
    kind = agg if per is None else "ratio"
    print(f"{printable(fitted.metric_name)}: {kind} of {table.row_count:,} rows at a step of {frame.step}")
    for note in fitted.notes:
        print(printable(note))
    for name, intervals in (frame.discretized_measures_mapping or {}).items():
        for label, spans in intervals.items():
            print(
                printable(f"{name} {label} is"),
                " or ".join(" to ".join(map(wording.number, span)) for span in spans),
            )
    print(f"\nMost important first:\n{findings}" if findings else f"\n{findings}")
    if findings.left_out:
        print(f"    {findings.left_out:,} smaller findings are left out; raise --top to see them.")
    if compare is not None and comparison is not None:
        print(f"\n{compare[0]} against {compare[1]}:")
        lines = wording.describe_comparison(
            comparison.to_dicts(), fitted.measures_names, additive=fitted.additive
        )
        for line in islice(lines, top + 1):
            print(f"    {printable(line)}")


def _period(text: str) -> tuple[str | None, str | None]:
    start, dots, end = text.partition("..")
    if not dots:
        raise OptionError(
            "invalid_option", f"write a period as START..END, with either left out if open, not {text!r}"
        )
    return start or None, end or None
