"""Bands at the times asked for: as a data frame, or with their verdicts for a plot."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from anomaly_protocols.clock import TIME_COLUMN, Clock, Timetable, blank_table
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.new_frames import library_of, new_frame
from anomaly_protocols.data.tables import Table, matching_name
from anomaly_protocols.data.times import Instants
from anomaly_protocols.data.times.reading import is_time
from anomaly_protocols.errors import DataError, quoted
from anomaly_protocols.frozen import Integers
from anomaly_protocols.verdicts import Bands, Verdicts

if TYPE_CHECKING:
    from anomaly_protocols.banded.model import BandModel


class Moments:
    """What bands are asked for: a count of rows, one time, bare times, or data that holds times."""

    def __init__(self, asked: Any, attributes: Sequence[str]) -> None:
        times = asked if isinstance(asked, Instants) else None
        if isinstance(asked, Integral) or times is not None:
            if (count := int(asked) if times is None else len(times)) < 0:
                raise DataError("invalid_dataset", f"a count of rows cannot be {quoted(asked)}")
            self.table = blank_table(count)
        else:
            self.table = _as_table([asked] if isinstance(asked, str) or is_time(asked) else asked)
        self.timetable = Timetable(self.table, times, attributes)

    def bands(self, model: "BandModel[Any]", rows: Integers) -> Bands:
        if len(rows) == 0:
            return Bands._make(np.empty((0, len(model.judged_attributes))) for _ in Bands._fields)
        if not model.goes_by_time_alone:
            return model.bands_for(model.observe(self.table).take(rows), 0)
        if model.clock is None:
            return model.bands_at(None, None, len(rows))
        instants, local = (times[rows] for times in self.timetable.read(model.clock))
        model.check_ages(instants)
        return model.bands_at(instants, local, len(rows))

    def times(self, clock: Clock | None, rows: Integers) -> Instants | Integers:
        """As they came; or with no clock, the rows' numbers."""
        return np.arange(len(rows)) if clock is None else self.timetable.as_given(clock)[rows]


def _as_table(asked: Any) -> Table:
    """A bare column is one of times, unless it holds numbers and has an index of times."""
    dataset = as_dataset(asked, infer_schema=False)
    table, own = dataset.table, dataset.instants
    if not table.by_position or len(table.names) != 1 or (own is not None and own.name is None):
        return table
    column = table.column(table.names[0])
    is_measured = isinstance(column, np.ndarray) and column.dtype.kind == "f"
    return table if is_measured else Table((TIME_COLUMN,), table.row_count, lambda _: column)


def bands_frame(model: "BandModel[Any]", asked: Any) -> Any:
    moments = Moments(asked, model.diagnostics.attribute_names)
    rows = np.arange(moments.table.row_count)
    return long_frame(
        asked, {}, moments.times(model.clock, rows), model.judged_attributes, moments.bands(model, rows)
    )


def verdicts_at(model: "BandModel[Any]", asked: Any) -> tuple[Instants | Integers, Verdicts, bool]:
    """The times, the verdicts, and whether any values came with the times."""
    names = model.diagnostics.attribute_names
    moments = Moments(asked, names)
    table, rows = moments.table, np.arange(moments.table.row_count)
    times = moments.times(model.clock, rows)
    if table.by_position or any(matching_name(name, table.names) for name in names):
        observed = model.observe(table)
        model.check_ages(observed.instants)
        return times, model.verdicts(observed), True
    missing = np.full((len(rows), len(names)), np.nan)
    return times, Verdicts.against(moments.bands(model, rows), missing, missing), False


def long_frame(
    like: Any,
    keys: Mapping[str, NDArray[Any]],
    times: Instants | Integers,
    names: Sequence[str],
    bands: Bands,
) -> Any:
    """A row for each time and attribute, in the frame library of `like`."""
    rows = np.arange(len(times)).repeat(len(names))
    columns: dict[str, Any] = {name: cells[rows].tolist() for name, cells in keys.items()}
    columns |= {TIME_COLUMN: times[rows], "attribute": np.tile(np.array(names), len(times))}
    return new_frame(
        columns | {name: part.ravel() for name, part in bands._asdict().items()}, library_of(like)
    )
