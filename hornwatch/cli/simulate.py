"""`hornwatch simulate`."""

from collections.abc import Iterator
from typing import Annotated, Literal

import typer

from hornwatch.cli import common
from hornwatch.reading.source import STANDARD_STREAM
from hornwatch.simulate import energy_stream, gen_data

Simulation = Literal["energy", "gen_data"]


def simulated(kind: Simulation, seed: int, count: int | None) -> Iterator[tuple[float, bool]]:
    """With no count, the energy stream has no end."""
    if kind == "energy":
        return energy_stream(seed, count)
    values, labels = gen_data(seed) if count is None else gen_data(seed, count)
    return zip(values.tolist(), (labels == 1).tolist(), strict=True)


def simulate(
    kind: Annotated[Simulation, typer.Argument(help="The signal.")] = "energy",
    count: Annotated[int, typer.Option("--count", "-n", min=1, help="How many values.")] = 10_000,
    seed: common.Seed = 0,
    output: common.Output = STANDARD_STREAM,
) -> None:
    """Write a simulated stream, with the columns value and label (1 for a planted anomaly)."""
    import polars as pl

    from hornwatch.writing.frames import write_frame

    values, labels = zip(*simulated(kind, seed, count), strict=True)
    write_frame(pl.DataFrame({"value": values, "label": pl.Series(labels).cast(pl.Int8)}), output)
