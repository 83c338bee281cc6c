"""Columns out of any data frame or series that narwhals knows. Imported only when one is met."""

from typing import Any

import narwhals as nw
import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.data.columns import MISSING_CODE, Coded, Column, column_from_cells
from anomaly_protocols.data.times.instants import with_offsets, with_zone
from anomaly_protocols.data.times.units import TIME, Times
from anomaly_protocols.data.times.zone_names import name_of


def named_series(data: Any) -> tuple[list[tuple[str, Any]], int] | None:
    """A frame's (name, series) pairs and its row count, or None if `data` is no frame."""
    if nw.dependencies.is_pandas_like_dataframe(data):
        # Narwhals refuses repeated names without saying which; the caller names them.
        pairs = [(str(name), nw.from_native(series, series_only=True)) for name, series in data.items()]
        return pairs, len(data)
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return None
    return [(series.name, series) for series in frame.iter_columns()], len(frame)


def lone_series(data: Any) -> Any | None:
    pyarrow = nw.dependencies.get_pyarrow()
    if pyarrow is not None and isinstance(data, pyarrow.Array):
        data = pyarrow.chunked_array([data])
    elif nw.dependencies.is_pandas_index(data) and _is_of_datetimes(data):
        data = data.to_series().reset_index(drop=True).rename(None)
    series = nw.from_native(data, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def row_index(data: Any) -> NDArray[Any] | None:
    """The index of a pandas frame or series; other libraries have none."""
    if not (nw.dependencies.is_pandas_like_dataframe(data) or nw.dependencies.is_pandas_like_series(data)):
        return None
    index = data.index
    if getattr(index, "tz", None) is not None:
        return _from_pandas_times(index)
    is_arrow = not isinstance(index.dtype, np.dtype) and _is_of_datetimes(index)
    return np.asarray(column_from_series(lone_series(index)) if is_arrow else index)


def _is_of_datetimes(index: Any) -> bool:
    return bool(index.dtype.kind == "M")


def _from_pandas_times(times: Any) -> Times:
    """From an index or array with a zone, which may be an object of any library."""
    utc = np.asarray(times.tz_convert(None))
    if (zone := name_of(times.tz)) is not None:
        return with_zone(utc, zone)
    return with_offsets(utc.astype(TIME), np.asarray(times.tz_localize(None), dtype=TIME), is_text=False)


def column_from_series(series: Any) -> Column:
    plain = getattr(series.to_native(), "dtype", None)
    if isinstance(plain, np.dtype) and (plain.kind in "iu" or plain in (np.float64, TIME)):
        return np.asarray(series.to_native())
    series = series.alias("column")  # Polars would take a name such as * for a pattern.
    dtype, native = series.dtype, series.to_native()
    if dtype.is_numeric():
        whole = dtype.is_integer() and not series.null_count()
        return np.asarray((series if whole else series.cast(nw.Float64)).to_numpy())
    if getattr(getattr(native, "dtype", None), "tz", None) is not None:
        return _from_pandas_times(native.array.as_unit("us"))
    zone = name_of(dtype.time_zone) if dtype == nw.Datetime and dtype.time_zone else None
    if zone is not None:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if dtype in (nw.Datetime, nw.Date):
        return with_zone(np.asarray(series.cast(nw.Datetime("us")).to_numpy(), dtype=TIME), zone)
    if nw.dependencies.is_pandas_like_series(native):
        try:
            codes, levels = native.factorize()
        except TypeError:
            return column_from_cells(native.tolist())
        return Coded(codes.astype(np.int64), tuple(levels.tolist()))
    if dtype in (nw.Categorical, nw.Enum):
        series = series.cast(nw.String)
    if series.dtype not in (nw.String, nw.Boolean) or series.null_count() == len(series):
        return column_from_cells(series.to_list())
    levels = series.drop_nulls().unique(maintain_order=True).to_list()
    codes = series.replace_strict(levels, list(range(len(levels))), return_dtype=nw.Int64)
    return Coded(codes.fill_null(MISSING_CODE).to_numpy(), tuple(levels))
