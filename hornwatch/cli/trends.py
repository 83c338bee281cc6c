"""`hornwatch trends`."""

from typing import Annotated, Any, Literal

import typer

from anomaly_protocols.errors import OptionError
from anomaly_protocols.printable import printable
from hornwatch import plotting
from hornwatch.cli import common
from hornwatch.reading.form import Form
from hornwatch.trends import findings
from hornwatch.trends.defaults import evident_period, pooled
from hornwatch.trends.frame import MetricFrame
from hornwatch.trends.names import TOTAL
from serialization import export_to_file

_CLUSTERS_PLOTTED = 5


def trends(
    data: common.DataFile,
    time: Annotated[str, typer.Option(help="The time column.")],
    metric: Annotated[str, typer.Option(help="The column to analyse.")],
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
        str | None, typer.Option(metavar="FILE", help="Draw the total and the top segments.")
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
    from hornwatch.writing import write_frame

    ranged = common.split_commas(continuous)
    measures = list(dict.fromkeys([*common.split_commas(by), *ranged]))
    table = read_sheet(data, form).table(categorical=[name for name in measures if name not in ranged])
    table = table.spelled_as([time, metric, *measures])
    roles: dict[str, Any] = {
        "index_name": time,
        "metric_name": metric,
        "measures_names": measures,
        "agg_func": agg,
    }
    frame = MetricFrame(table, **roles, measures_types={"continuous": ranged}, step=step)
    frame = pooled(frame) if step is None else frame
    comparison = (
        None if compare is None else frame.compare_clusters(_period(compare[0]), _period(compare[1]), "all")
    )
    fitted = frame.fit_trends(
        "all", fill, **{"period": evident_period(frame)} | common.parse_settings(settings)
    )
    groups, remaining = findings.events(fitted, additive=agg != "avg", most=top)
    if plot is not None:
        shown = list(dict.fromkeys([TOTAL, *(group[0].cluster for group in groups)]))[:_CLUSTERS_PLOTTED]
        axes = plotting.offscreen_axes()
        fitted.plot(shown if fitted.clusters else None, ax=axes)
        plotting.save_figure(axes.figure, plot)
    if save_model is not None:
        export_to_file(fitted, save_model, "trends")
    if output is not None:
        write_frame(fitted.table if comparison is None else comparison, output)
    print(f"{printable(metric)}: {agg} of {table.row_count:,} rows at a step of {frame.step}")
    if fitted.options.period:
        print(
            f"A pattern that repeats every {fitted.options.period} steps is set aside (--set period=none keeps it)."
        )
    for name, intervals in (frame.discretized_measures_mapping or {}).items():
        for label, spans in intervals.items():
            print(
                printable(f"{name} {label} is"),
                " or ".join(" to ".join(map(findings.number, span)) for span in spans),
            )
    print("\nMost important first:" if groups else "\nNo trend change or anomaly was found.")
    for rank, group in enumerate(groups, start=1):
        print(f"{rank:2}. {findings.describe(group, fitted)}")
    if remaining:
        print(f"    {remaining:,} smaller findings are left out; raise --top to see them.")
    if compare is not None and comparison is not None:
        print(f"\n{compare[0]} against {compare[1]}:")
        rows = sorted(comparison.to_dicts(), key=lambda row: row["cluster"] != TOTAL)[: top + 1]
        for line in findings.describe_comparison(rows, fitted.measures_names, additive=agg != "avg"):
            print(f"    {printable(line)}")


def _period(text: str) -> tuple[str | None, str | None]:
    start, dots, end = text.partition("..")
    if not dots:
        raise OptionError(
            "invalid_option", f"write a period as START..END, with either left out if open, not {text!r}"
        )
    return start or None, end or None
