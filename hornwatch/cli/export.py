"""`hornwatch export`."""

import sys
from typing import Annotated, Literal

import typer

from anomaly_protocols.printable import printable
from hornwatch.cli import common
from hornwatch.reading.source import STANDARD_STREAM
from serialization.atomic import atomic_write
from serialization.sql.exporting import DEFAULT_DIALECT, DEFAULT_TABLE, export_to_sql


def export(
    model_file: common.ModelFile,
    to: Annotated[Literal["sql"], typer.Option(help="The form to write.")],
    table: Annotated[str, typer.Option(help="The table or view to score.")] = DEFAULT_TABLE,
    schema: Annotated[
        list[str] | None, typer.Option(help="Its schema; repeat it to put a catalog first.")
    ] = None,
    dialect: Annotated[str, typer.Option(help="duckdb, postgres, spark or sqlite.")] = DEFAULT_DIALECT,
    threshold: Annotated[float | None, typer.Option(help="The score from which a row is an anomaly.")] = None,
    functor: common.Functor = None,
    output: common.Output = STANDARD_STREAM,
) -> None:
    """Write a model as a query that scores a table."""
    model = common.load_model(model_file, functor)
    query = export_to_sql(model, [*(schema or ()), table], dialect, anomaly_threshold=threshold) + "\n"
    if output == STANDARD_STREAM:
        lines = query.split("\n")
        sys.stdout.write("\n".join(map(printable, lines)) if sys.stdout.isatty() else query)
    else:
        with atomic_write(output) as file:
            file.write(query.encode())
