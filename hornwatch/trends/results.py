"""Result tables, of the input's own kind."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.data.times.zone_names import iana_name
from anomaly_protocols.data.times.zones import tzinfo_of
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
    if kind == "polars":
        if zone is None or not (times := [v for v in columns.values() if v.dtype.kind == "M"]):
            return frame
        named = iana_name(zone, np.concatenate(times))
        return frame.with_columns(pl.col(pl.Datetime).dt.replace_time_zone("UTC").dt.convert_time_zone(named))
    import pandas as pd

    # Going through numpy spares pandas users a need for pyarrow.
    table = pd.DataFrame({column.name: column.to_numpy() for column in frame})
    for name in table.select_dtypes("datetime") if zone else ():
        table[name] = table[name].dt.tz_localize("UTC").dt.tz_convert(tzinfo_of(zone))
    return table
