"""Result tables, of the input's own kind."""

from collections.abc import Mapping
from typing import Any, Literal

from numpy.typing import NDArray

from anomaly_protocols.data.times import Instants
from anomaly_protocols.frozen import Mask

TableKind = Literal["pandas", "polars"]


def kind_of(table: Any) -> TableKind:
    return "pandas" if type(table).__module__.startswith("pandas") else "polars"


def result_table(
    columns: Mapping[str, NDArray[Any]],
    kind: TableKind,
    zone: str | None,
    absent: Mapping[str, Mask] | None = None,
) -> Any:
    """Datetimes come in UTC and go out in the zone. `absent` marks missing cells, and NaN is missing too."""
    import polars as pl

    from anomaly_protocols.data.new_frames import new_frame

    frame = pl.DataFrame(
        [
            pl.Series(name, values.tolist(), pl.String)
            if values.dtype.kind in "OU"
            else pl.Series(name, values)
            for name, values in columns.items()
        ]
    ).fill_nan(None)
    frame = frame.with_columns(
        pl.when(~pl.Series(rows)).then(name).alias(name) for name, rows in (absent or {}).items()
    )
    # Going through numpy spares pandas users a need for pyarrow.
    cells = {column.name: column if kind == "polars" else column.to_numpy() for column in frame}
    times = {column.name: Instants(column.to_numpy(), zone) for column in frame.select(pl.col(pl.Datetime))}
    return new_frame(cells | times, kind)
