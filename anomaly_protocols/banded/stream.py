"""A band model as a running stream, of one attribute or several."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np

from anomaly_protocols.banded.run import FrozenRun
from anomaly_protocols.clock import Clock, Timetable, table_of_row
from anomaly_protocols.contributions import Contribution
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.frozen import Floats, Integers, Mask, read_only
from anomaly_protocols.guards import guard_scale, guarded_by
from anomaly_protocols.observations import Observations, Observed, Rows
from anomaly_protocols.readings import Reading, Readings
from anomaly_protocols.stream import Stream
from anomaly_protocols.verdicts import Explained, Part, Verdicts

if TYPE_CHECKING:
    from anomaly_protocols.banded.model import BandModel

BandModelT = TypeVar("BandModelT", bound="BandModel[Any]")


class BandStream(Stream[BandModelT], Generic[BandModelT]):
    """A subclass implements `take` and `state`.

    When the first data gives a cold stream a clock or other attributes, `__init__` runs again with such a model.

    Args:
        model: The band model to continue from.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
    >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
    >>> model.stream().update(60, time="2026-01-09 00:00").is_anomaly
    True
    """

    def __init__(self, model: BandModelT) -> None:
        super().__init__(model)
        self._is_cold = model.is_cold

    @abstractmethod
    @guarded_by(guard_scale)
    def take(self, values: Floats, instants: Integers | None, local: Integers | None) -> Verdicts:
        """Judge each of one or more checked rows, then learn from it."""

    @classmethod
    def take_together(cls, streams: Sequence[Self], observed: Observed, edges: Sequence[int]) -> Verdicts:
        """`take` for streams of one fleet and one clock, none of them cold. Each has the rows between two edges."""
        parts = [
            stream.take(*observed.take(np.arange(*span)))
            for stream, span in zip(streams, pairwise(edges), strict=True)
        ]
        return Verdicts._make(map(np.concatenate, zip(*parts, strict=True)))

    @property
    def is_cold(self) -> bool:
        return self._is_cold

    def update(self, value: Any, time: Any = None) -> Reading:
        """Judge the next row, then learn from it. The reading is that of its worst attribute.

        Args:
            value: A number, or a row with a value for each attribute.
            time: The row's time, unless that is among its entries.

        >>> import hornwatch as hw
        >>> hw.stream("seasonal").update(100, time="2026-01-05 00:00").ready
        False
        """
        model = self._model_for_row(value, time)
        observed = model.observe_row(read_only(np.array([model.numbers_of(value)])), value, time)
        readings = self._take_as(model, observed).readings(self._threshold)
        return Reading.of(*(field.item() for field in readings))

    def update_many(self, values: Any, times: Any = None) -> Readings:
        """Call `update` for each row in turn, but faster. If one is refused, none is taken in.

        Args:
            values: An array, a series, a frame or a list.
            times: A time for each row, unless the data has its own.

        >>> import numpy as np
        >>> import hornwatch as hw
        >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
        >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
        >>> model.stream().update_many([100, 60], ["2026-01-09 00:00", "2026-01-09 01:00"]).is_anomaly.tolist()
        [False, True]
        """
        return self.take_observed(*self._observe(values, times)).readings(self._threshold)

    def update_explained(self, values: Any, times: Any = None) -> Explained:
        """`update_many`, with each attribute's verdict and the reason for each alarm.

        Args:
            values: Rows, as `update_many` takes them.
            times: A time for each row, unless the data has its own.

        >>> import numpy as np
        >>> import hornwatch as hw
        >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
        >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
        >>> model.stream().update_explained([60], ["2026-01-09 00:00"]).reasons[0].startswith("load is 60")
        True
        """
        return self.judge_rows(values, self._threshold, explain=True, times=times)

    def explain(self, value: Any, time: Any = None) -> list[Contribution]:
        return self.snapshot().explain_next(value, time)

    def advance(self, values: Floats, numbers: Floats, flags: Mask) -> None:
        readings = self.update_many(values)
        numbers[:] = readings.score, readings.expected, readings.lower, readings.upper
        flags[:] = readings.ready, readings.regime_change

    def clock_for(self, timetable: Timetable) -> Clock | None:
        """Its own clock, or while it is cold, the data's."""
        return timetable.clock(self._model.options.time_zone) if self._is_cold else self._model.clock

    def take_observed(self, observed: Observed, clock: Clock | None, names: tuple[str, ...]) -> Verdicts:
        """Take in rows of these attributes, whose times were read by `clock_for`."""
        return self._take_as(self._model_with(names, clock), observed)

    def take_explained(self, observed: Observed, clock: Clock | None, names: tuple[str, ...]) -> Explained:
        verdicts, reasons = self._judge(observed, clock, names, self._threshold, True)
        return Explained(self._model.judged_attributes, verdicts, verdicts.readings(self._threshold), reasons)

    def _observe(self, values: Any, times: Any) -> tuple[Observed, Clock | None, tuple[str, ...]]:
        dataset = as_dataset(values, infer_schema=False)
        model = self._model.adapted(dataset.table) if self._is_cold else self._model
        return self.check_rows(Observations(dataset, model.attribute_schema, times))

    def check_rows(self, seen: Observations) -> tuple[Observed, Clock | None, tuple[str, ...]]:
        clock = self.clock_for(seen.timetable)
        options = self._model.options
        return (
            seen.by(clock, required=options.require_times, exclude=options.excluded_windows),
            clock,
            seen.names,
        )

    def judge_rows(
        self, data: Any, threshold: float, *, explain: bool = False, times: Any = None
    ) -> Explained:
        observed, clock, names = self._observe(data, times)
        verdicts, reasons = self._judge(observed, clock, names, threshold, explain)
        judged = names if self._is_cold else self._model.judged_attributes
        return Explained(judged, verdicts, verdicts.readings(threshold), reasons)

    def _judge(
        self, observed: Observed, clock: Clock | None, names: tuple[str, ...], threshold: float, explain: bool
    ) -> tuple[Verdicts, dict[int, str]]:
        verdicts = self.take_observed(observed, clock, names)
        has_alarm = explain and (verdicts.score >= threshold).any()
        return verdicts, self._reasons(verdicts, observed, threshold) if has_alarm else {}

    def _reasons(self, verdicts: Verdicts, observed: Observed, threshold: float) -> dict[int, str]:
        # Only a snapshot knows the cycles found so far, by which a reason words the time.
        return self.snapshot().reasons(verdicts, observed.local, threshold, observed.values)

    @classmethod
    def judge_together(
        cls, parts: Sequence[tuple[Any, Rows, Any]], seen: Observations, threshold: float, *, explain: bool
    ) -> Explained:
        def judged() -> Iterator[Part]:
            # Streams that read times alike take their rows together.
            alike: dict[tuple[str | None, str | None], list[tuple[Any, Any, Observed]]] = {}
            for stream, rows, (observed, clock, names) in parts:
                if clock is None or stream.is_cold:
                    verdicts, reasons = stream._judge(observed.take(rows), clock, names, threshold, explain)
                    yield rows, verdicts, reasons
                else:
                    alike.setdefault((clock.column, clock.zone), []).append((stream, rows, observed))
            for streams, each, (observed, *_) in (zip(*group, strict=True) for group in alike.values()):
                rows, edges = np.concatenate(each), [0, *accumulate(map(len, each))]
                verdicts, reasons = cls.take_together(streams, observed.take(rows), edges), {}
                alarms = np.flatnonzero((verdicts.score >= threshold).any(axis=1) & explain)
                for at in np.unique(np.searchsorted(edges, alarms, "right") - 1).tolist():
                    own = Verdicts._make(field[edges[at] : edges[at + 1]] for field in verdicts)
                    words = streams[at]._reasons(own, observed.take(each[at]), threshold)
                    reasons |= {edges[at] + row: text for row, text in words.items()}
                yield rows, verdicts, reasons

        return Explained.gathered(parts[0][0]._model.judged_attributes, len(seen.values), judged(), threshold)

    def update_checked(self, numbers: list[float], row: Any, time: Any) -> Reading:
        return self.update(row, time)

    def _model_for_row(self, row: Any, time: Any) -> "BandModel[Any]":
        if not self._is_cold:
            return self._model
        names = self._model.adapted(table := table_of_row(row)).diagnostics.attribute_names
        return self._model_with(
            names, self.clock_for(Timetable(table, None if time is None else [time], names))
        )

    def _model_with(self, names: tuple[str, ...], clock: Clock | None) -> "BandModel[Any]":
        model = self._model
        is_same = not self._is_cold or (clock is None and names == model.diagnostics.attribute_names)
        return model if is_same else model.restarted(names, clock)

    def _take_as(self, model: "BandModel[Any]", observed: Observed) -> Verdicts:
        if len(observed.values) == 0:
            return model.verdicts(observed)
        if model is not self._model:
            type(self).__init__(self, model)  # type: ignore[arg-type]
        self._is_cold = self._is_cold and not np.isfinite(observed.values).any()
        return self.take(*observed)


class FrozenStream(BandStream[Any]):
    """The stream of a band model that learns nothing more."""

    def __init__(self, model: "BandModel[Any]") -> None:
        super().__init__(model)
        self._run = FrozenRun(model)

    def take(self, values: Floats, instants: Integers | None, local: Integers | None) -> Verdicts:
        return self._run.verdicts(Observed(values, instants, local))

    def state(self) -> dict[str, Any]:
        return {}
