"""`hornwatch trends`."""

from collections.abc import Collection
from typing import Annotated, Any, Literal

import typer

from anomaly_protocols.errors import OptionError
from anomaly_protocols.printable import printable
from hornwatch.cli import common
from hornwatch.reading.form import Form
from hornwatch.trends.changes import Change
from hornwatch.trends.frame import MetricFrame, pooled
from hornwatch.writing import plotting
from serialization import export_to_file

_INCHES_A_ROW = 0.3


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
    agg: Annotated[
        Literal["sum", "avg", "count", "distinct"], typer.Option(help="How a step's rows combine.")
    ] = "sum",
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
    top: Annotated[int, typer.Option(min=1, help="How many findings, and segments of a comparison.")] = 10,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw the findings and their causes.")
    ] = None,
    waterfall: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw the comparison, by each column of --by.")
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

    if waterfall is not None and compare is None:
        raise OptionError("invalid_option", "--waterfall draws a comparison, so give --compare too")
    ranged = common.split_commas(continuous)
    measures = list(dict.fromkeys([*common.split_commas(by), *ranged]))
    table = read_sheet(data, form).table(
        categorical=[name for name in measures if name not in ranged] + [metric] * (agg == "distinct")
    )
    table = table.spelled_as([time, metric, *([] if per is None else [per]), *measures])
    roles: dict[str, Any] = {
        "index_name": time,
        "metric_name": metric if per is None else (metric, per),
        "measures_names": measures,
        "agg_func": agg,
    }
    frame = pooled(MetricFrame(table, **roles, measures_types={"continuous": ranged}, step=step))
    comparison, changes = None, {}
    if compare is not None:
        first, second = map(_period, compare)
        comparison = None if output is None else frame.compare_clusters(first, second, "all")
        changes = {f", by {name}": frame.explain_change(first, second, name, top) for name in measures}
        changes = changes or {"": frame.explain_change(first, second)}
    fitted = frame.fit_trends("all", fill, **common.parse_settings(settings))
    findings = fitted.findings(top)
    if plot is not None:
        plotting.save_figure(fitted.plot_findings(findings, plotting.offscreen_figure()), plot)
    if waterfall is not None:
        _draw_waterfalls(changes.values(), waterfall)
    if save_model is not None:
        export_to_file(fitted, save_model, "trends")
    if output is not None:
        write_frame(fitted.table if comparison is None else comparison, output)
    kind = "ratio" if per is not None else "count" if agg == "distinct" else agg
    print(f"{printable(fitted.metric_name)}: {kind} of {table.row_count:,} rows at a step of {frame.step}")
    for note in fitted.notes:
        print(printable(note))
    for name, ranges in frame.events.range_names.items():
        labels = "; ".join(f"{label} is {words}" for label, words in enumerate(ranges))
        print(printable(f"{name} is cut into ranges. In a cluster's name, {labels}."))
    print(f"\nMost important first:\n{findings}" if findings else f"\n{findings}")
    if findings.left_out:
        print(f"    {findings.left_out:,} smaller findings are left out; raise --top to see them.")
    for by_measure, change in changes.items():
        print(f"\n{printable(' against '.join(compare or ()) + by_measure)}:\n{change}")


def _draw_waterfalls(changes: Collection[Change], path: str) -> None:
    figure, rows = plotting.offscreen_figure(), [len(change.parts) + 4 for change in changes]
    figure.set_figheight(_INCHES_A_ROW * sum(rows))
    panels = figure.subplots(len(rows), squeeze=False, height_ratios=rows)[:, 0]
    for change, axes in zip(changes, panels, strict=True):
        change.plot(axes)
    plotting.save_figure(figure, path)


def _period(text: str) -> tuple[str | None, str | None]:
    start, dots, end = text.partition("..")
    if not dots:
        raise OptionError(
            "invalid_option", f"write a period as START..END, with either left out if open, not {text!r}"
        )
    return start or None, end or None
