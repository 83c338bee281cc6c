"""Columns out of any data frame or series that narwhals knows. Imported only when one is met."""

from typing import Any

import narwhals as nw
import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.caps import EXACT_INTEGERS
from anomaly_protocols.data.columns import (
    MISSING_CODE,
    Coded,
    Column,
    as_array,
    column_from_array,
    column_from_cells,
)
from anomaly_protocols.data.times.instants import with_offsets, with_zone
from anomaly_protocols.data.times.units import TIME, Times
from anomaly_protocols.data.times.zone_names import name_of
from anomaly_protocols.errors import DataError, HornwatchError, quoted

# A decimal of up to so many digits comes back from a float unchanged.
_FLOAT_DIGITS = 15


def named_series(data: Any) -> tuple[list[tuple[str, Any]], int] | None:
    """A frame's (name, series) pairs and its row count, or None if `data` is no frame."""
    if nw.dependencies.is_pandas_like_dataframe(data):
        # Narwhals refuses repeated names without saying which; the caller names them.
        return [(str(name), _wrapped(series)) for name, series in data.items()], len(data)
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return None
    return [(series.name, series) for series in frame.iter_columns()], len(frame)


def _is_plain(native: Any) -> bool:
    dtype = getattr(native, "dtype", None)
    return isinstance(dtype, np.dtype) and (dtype.kind in "ium" or dtype in (np.float64, TIME))


def _wrapped(native: Any) -> Any:
    """Plain numbers and times go as an array, since narwhals would take longer than a small fit."""
    return np.asarray(native) if _is_plain(native) else nw.from_native(native, series_only=True)


def lone_series(data: Any) -> Any | None:
    if nw.dependencies.is_pandas_like_dataframe(data):
        return None
    pyarrow = nw.dependencies.get_pyarrow()
    if pyarrow is not None and isinstance(data, pyarrow.Array):
        data = pyarrow.chunked_array([data])
    elif nw.dependencies.is_pandas_index(data) and data.dtype.kind == "M":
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
    if not isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu":
        return as_array(column_from_series(lone_series(index.to_series())))
    is_arrow = not isinstance(index.dtype, np.dtype) and index.dtype.kind == "M"
    return np.asarray(column_from_series(lone_series(index)) if is_arrow else index)


def _from_pandas_times(times: Any) -> Times:
    """From an index or array with a zone, which may be an object of any library."""
    utc = np.asarray(times.tz_convert(None))
    if (zone := name_of(times.tz)) is not None:
        return with_zone(utc, zone)
    return with_offsets(utc.astype(TIME), np.asarray(times.tz_localize(None), dtype=TIME), is_text=False)


def column_from_series(series: Any) -> Column:
    """The column that the series' values would make as plain Python values."""
    if _is_plain(native := series if isinstance(series, np.ndarray) else series.to_native()):
        return column_from_array(np.asarray(native))
    try:
        # Polars would take a name such as * for a pattern.
        return _converted(_in_plain_layout(series.alias("column")))
    except (HornwatchError, MemoryError):
        raise
    except Exception as error:  # The libraries' errors share no other base.
        raise DataError(
            "invalid_dataset",
            f"column {series.name!r} cannot be read ({quoted(str(error), 120)}); "
            "cast it to numbers, text or times, or leave it out",
        ) from error


def _in_plain_layout(series: Any) -> Any:
    """Arrow, also inside pandas, has layouts for which it lacks most of its own functions."""
    native, arrow = series.to_native(), nw.dependencies.get_pyarrow()
    if hasattr(getattr(native, "dtype", None), "pyarrow_dtype"):
        native = arrow.array(native)
    if arrow is None or not isinstance(native, arrow.Array | arrow.ChunkedArray):
        return series
    from pyarrow import compute

    if arrow.types.is_run_end_encoded(native.type):
        native = compute.run_end_decode(native)
    if arrow.types.is_dictionary(native.type):
        if str(kind := native.type.value_type) == "string_view":
            kind = arrow.large_string()
        native = native.cast(arrow.dictionary(native.type.index_type, kind)).cast(kind)
    if str(native.type) == "string_view":
        native = native.cast(arrow.large_string())
    if arrow.types.is_timestamp(native.type) and native.type.unit == "ns":
        in_utc = compute.floor_temporal(native.cast(arrow.timestamp("ns")), unit="microsecond")
        native = in_utc.cast(arrow.timestamp("us", native.type.tz))
    return lone_series(native)


def _numbers(series: Any) -> Column:
    """An array, unless floats would round whole numbers or decimals, which may be keys or ids."""
    dtype = series.dtype
    if dtype.is_integer() and not series.null_count() and dtype not in (nw.Int128, nw.UInt128):
        return np.asarray(series.to_numpy())
    if dtype.is_float():
        return np.asarray(series.cast(nw.Float64).to_numpy())
    if series.null_count() == len(series):
        return np.full(len(series), np.nan)
    if dtype.is_integer():
        fits = all(abs(int(end)) <= EXACT_INTEGERS for end in (series.min(), series.max()))
        return np.asarray(series.cast(nw.Float64).to_numpy()) if fits else column_from_cells(series.to_list())
    # Read from text, a decimal becomes the nearest float, which a direct cast can miss.
    text = series.cast(nw.String)
    digits = text.str.replace_all(r"\D", "").str.strip_chars("0").str.len_chars().max()
    numbers = np.asarray(text.cast(nw.Float64).to_numpy())
    fits = digits <= _FLOAT_DIGITS and np.nanmax(np.abs(numbers)) <= EXACT_INTEGERS
    return numbers if fits else column_from_cells(series.to_list())


def _converted(series: Any) -> Column:
    dtype, native = series.dtype, series.to_native()
    if dtype.is_numeric():
        return _numbers(series)
    if dtype == nw.Duration:
        return column_from_array(np.asarray(series.to_numpy()))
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
    if series.dtype == nw.String and series.implementation.is_polars():
        # Nearly twice as quick as replacing the values.
        native = series.cast(nw.Enum(levels)).to_native().to_physical()
        codes = nw.from_native(native, series_only=True).cast(nw.Int64)
    else:
        codes = series.replace_strict(levels, list(range(len(levels))), return_dtype=nw.Int64)
    return Coded(codes.fill_null(MISSING_CODE).to_numpy(), tuple(levels))
