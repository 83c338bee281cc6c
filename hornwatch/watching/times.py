"""The times of arriving lines, read for a stream that judges by them."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from anomaly_protocols.data.times import Instants
from anomaly_protocols.data.times.reading import plain_iso_times, times_from_cells, times_from_clocks
from anomaly_protocols.data.times.spellings import DateOrder
from anomaly_protocols.errors import DataError, quoted, warn
from hornwatch.watching.batches import Batch

_DAY_AND_MONTH = re.compile(r"\d\d?[-/. ]\d\d?[-/. ]")


class TimeReader:
    """A line whose time cannot be read goes to `skip`.

    Unless times are `required`, an input whose first ones cannot be read at all is taken to have none.
    """

    def __init__(self, skip: Callable[[int, str], None], order: DateOrder | None, *, required: bool) -> None:
        self._skip, self._order, self._required = skip, order, required

    def batches(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        arriving = iter(batches)
        for batch in arriving:
            if not batch.times:
                yield batch
            elif (instants := self._read(batch) if self._required else self._try_first(batch)) is None:
                yield batch
                yield from arriving
            else:
                unread = np.isnat(instants.values)
                for at in np.flatnonzero(unread).tolist():
                    cell = batch.times[at]
                    why = "it has no time" if cell in (None, "") else f"{quoted(cell)} is not a time"
                    self._skip(batch.lines[at], why)
                timed = replace(batch, instants=instants)
                yield timed.take(np.flatnonzero(~unread).tolist()) if unread.any() else timed

    def _try_first(self, batch: Batch) -> Instants | None:
        try:
            instants = self._read(batch)
        except DataError as error:
            warn(f"rows are counted, and their times are not used: {error}")
            return None
        if np.isnat(instants.values).all():
            warn(f"rows are counted, since {quoted(batch.times[0])} is not a date and time")
            return None
        self._required = True
        return instants

    def _read(self, batch: Batch) -> Instants:
        cells = batch.times
        if (plain := plain_iso_times(cells)) is not None:
            return Instants.of(plain, batch.time_name)
        if not any(isinstance(cell, str) and _DAY_AND_MONTH.match(cell) for cell in cells):
            return Instants.of(times_from_cells(cells, batch.time_name), batch.time_name)
        from anomaly_protocols.data.times.text import clocks_and_offsets, evident_order, text_column

        # Day and month keep the order that the first dates to show one had.
        text = text_column(batch.time_name, list(map(str, cells)))
        order = self._order or evident_order(text)
        if text.str.contains(r"^(\d\d?[-/. ])?(1[3-9]|[23]\d)[-/. ]").any():
            self._order = order
        return Instants.of(times_from_clocks(*clocks_and_offsets(text, order), is_text=True), batch.time_name)
