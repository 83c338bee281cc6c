"""Results as data frames. Imported only when one is asked for."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import narwhals as nw

from anomaly_protocols.data.times import Instants
from anomaly_protocols.data.times.zone_names import iana_name
from anomaly_protocols.errors import OptionError, listing, quoted

DEFAULT_LIBRARY = "polars"
_LIBRARIES = (DEFAULT_LIBRARY, "pandas", "pyarrow")


def library_of(data: Any) -> str:
    """The frame library that the data came from, or else the default."""
    if nw.dependencies.is_pandas_index(data) or nw.dependencies.is_pandas_like_dataframe(data):
        return "pandas"
    wrapped = nw.from_native(data, allow_series=True, pass_through=True)
    name = str(wrapped.implementation) if isinstance(wrapped, nw.DataFrame | nw.Series) else None
    return name if name in _LIBRARIES else DEFAULT_LIBRARY


def new_frame(columns: Mapping[str, Any], library: str | None) -> Any:
    """A column is an array, a list, or `Instants`, which keep their zone."""
    library = library or DEFAULT_LIBRARY
    if library not in _LIBRARIES:
        raise OptionError(
            "invalid_option", f"library must be one of {listing(_LIBRARIES)}, not {quoted(library)}"
        )
    if find_spec(library) is None:
        raise OptionError("invalid_option", f"{library} is not installed; run: pip install {library}")
    frame = nw.from_dict(
        {name: cells.values if isinstance(cells, Instants) else cells for name, cells in columns.items()},
        backend=nw.Implementation(library),  # type: ignore[arg-type]
    )
    for name, times in columns.items():
        if isinstance(times, Instants) and times.zone is not None:
            zone = iana_name(times.zone, times.values) if library == "polars" else times.zone
            frame = frame.with_columns(frame[name].dt.replace_time_zone("UTC").dt.convert_time_zone(zone))
    return frame.to_native()
