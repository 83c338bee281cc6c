"""A band model: frozen, it judges a row by that row's time and values alone."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np

from anomaly_protocols import remedies
from anomaly_protocols.banded.detector import BandDetector
from anomaly_protocols.banded.run import FrozenRun
from anomaly_protocols.banded.stream import BandStream, FrozenStream
from anomaly_protocols.banded.wording import explanation
from anomaly_protocols.baseline import Baseline
from anomaly_protocols.clock import TIME_COLUMN, AbsentTimeError, Clock, Timetable
from anomaly_protocols.contributions import Contribution, in_words
from anomaly_protocols.data.attributes import CONTINUOUS, Attribute
from anomaly_protocols.data.cells import Absent, is_number
from anomaly_protocols.data.columns import Coded, Column
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.tables import LONE_COLUMN, Table, matching_name
from anomaly_protocols.data.timed import with_times
from anomaly_protocols.data.times import Instants
from anomaly_protocols.errors import DataError, FirstWarning, OptionError
from anomaly_protocols.frozen import Floats, Integers
from anomaly_protocols.model import Member, RowVerdict
from anomaly_protocols.observations import EVERY_ROW, Observations, Observed
from anomaly_protocols.scorer import Memory
from anomaly_protocols.scores import HIGHEST_SCORE, Label, label_of
from anomaly_protocols.stream import StreamModel
from anomaly_protocols.verdicts import Bands, Explained, Part, Verdicts, score_in_band

BandDetectorT = TypeVar("BandDetectorT", bound=BandDetector)

NEEDS_PREVIOUS_ROW = (
    "with `counter`, a total is judged by its growth since the row before, which a frozen model does not keep; "
    f"score consecutive rows together, or {remedies.USE_STREAM}"
)


class BandModel(StreamModel[BandDetectorT], Generic[BandDetectorT]):
    """A subclass implements `bands_for`, or `bands_at` if the time alone decides; and `stream`, if it learns on.

    Times are in microseconds: `instants` in UTC, and `local` on the wall clock. With no `clock` there are none.

    Attributes:
        clock: How it reads times, or None.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
    >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
    >>> model.clock.column, model.ready
    ('time', True)
    """

    clock: Clock | None

    @classmethod
    def learned(cls, detector: BandDetectorT, baseline: Baseline, **state: Any) -> Self:
        clock = None if baseline.times is None else Clock(column=baseline.time_name, zone=baseline.zone)
        return super().learned(
            detector, baseline, **{"clock": clock, "values_seen": len(baseline.values)} | state
        )

    def stream(self) -> BandStream[Any]:
        return FrozenStream(self)

    @cached_property
    def judged_attributes(self) -> tuple[str, ...]:
        """Those that have a band, in the schema's order: by default, the numbers. The others are inputs."""
        return tuple(attribute.name for attribute in self.attribute_schema if attribute.is_continuous)

    @cached_property
    def _judged_columns(self) -> list[int] | None:
        """None if there are no inputs."""
        names, judged = self.diagnostics.attribute_names, self.judged_attributes
        return None if judged == names else list(map(names.index, judged))

    @cached_property
    def _input_columns(self) -> list[int]:
        schema = enumerate(self.attribute_schema)
        return [at for at, each in schema if each.has_weight and each.name not in self.judged_attributes]

    def judged_values(self, observed: Observed) -> Floats:
        """The columns of the `judged_attributes`."""
        return observed.values if self._judged_columns is None else observed.values[:, self._judged_columns]

    def observe_baseline(self, baseline: Baseline) -> Observed:
        """A baseline's rows as `bands_for` will be given later ones."""
        if self.clock is None or baseline.times is None:
            return Observed(baseline.values, None, None)
        times = Instants(baseline.times, self.clock.zone)
        return Observed(baseline.values, times.values.view(np.int64), times.local().view(np.int64))

    @cached_property
    def _judges_rows_as_batches(self) -> bool:
        return (
            not self.goes_by_time_alone
            or self._judged_columns is not None
            or bool(self.options.excluded_windows)
        )

    def bands_for(self, observed: Observed, skipped: int) -> Bands:
        """The bands of some rows. `skipped` rows lie between the model and these, which matters if it counts rows."""
        values, instants, local = observed
        return (
            self.bands_after(skipped, len(values))
            if instants is None
            else self.bands_at(instants, local, len(values))
        )

    def bands_at(self, instants: Integers | None, local: Integers | None, count: int) -> Bands:
        """The bands at these times; with none, those of the next `count` rows."""
        raise OptionError(
            "invalid_option", f"a {self.options.name} band depends on a row's values; give rows"
        )

    @property
    def goes_by_time_alone(self) -> bool:
        return type(self).bands_for is BandModel.bands_for

    def band_at(self, instant: int | None, local: int | None) -> list[tuple[float, float, float]]:
        """Each attribute's (expected, lower, upper) for one row. Override it to save time."""
        bands = self.bands_at(_as_batch_of_one(instant), _as_batch_of_one(local), 1)
        return list(zip(*(part[0].tolist() for part in bands), strict=True))

    def bands_after(self, skipped: int, count: int) -> Bands:
        """The bands of `count` rows that follow `skipped` others. Override it to save working those out."""
        return Bands._make(part[skipped:] for part in self.bands_at(None, None, skipped + count))

    def judged(self, values: Floats, instants: Integers | None) -> Floats:
        """What is compared with the bands."""
        return values

    def when(self, local: int) -> str:
        """The part of a time that the bands depend on, as in "on Tuesday 08:00"."""
        return ""

    def circumstances(self, values: Floats | None, local: int | None) -> Sequence[str]:
        """For each judged attribute, what its band in this row depends on. By default, `when`."""
        return ["" if local is None else self.when(local)] * len(self.judged_attributes)

    @property
    def ready(self) -> bool:
        if not self.goes_by_time_alone:
            return True
        any_time = None if self.clock is None else 0
        return any(expected == expected for expected, _, _ in self.band_at(any_time, any_time))

    @property
    def promised_rate(self) -> float | None:
        """Each band has the rate of its own."""
        rate = self.options.aimed_rate
        return rate and min(1.0, rate * len(self.judged_attributes))

    @property
    def time_reader(self) -> Clock | None:
        return self.clock

    @property
    def is_cold(self) -> bool:
        return self.clock is None and self.values_seen == 0

    @property
    def adopts_columns(self) -> bool:
        return self.is_cold and self.diagnostics.attribute_names == (LONE_COLUMN,)

    @property
    def can_stand_in(self) -> bool:
        """With no history it would never warm up, and call everything normal."""
        return self.values_seen > 0

    def with_columns(self, names: Sequence[str]) -> "BandModel[Any]":
        return self.restarted(names) if self.adopts_columns and names else self

    def adapted(self, table: Table) -> "BandModel[Any]":
        """A cold model takes the numeric columns of data that has no column "value" as its attributes."""
        if not self.adopts_columns or table.by_position or matching_name(LONE_COLUMN, table.names):
            return self
        times = with_times(as_dataset(table, infer_schema=False)).instants
        timing = {matching_name(TIME_COLUMN, table.names), None if times is None else times.name}
        return self.with_columns(
            [n for n in table.names if n not in timing and _holds_numbers(table.column(n))]
        )

    def started_on(self, first: Table, times: Any) -> "BandModel[Any]":
        names = self.adapted(first).diagnostics.attribute_names
        return self.restarted(names, Timetable(first, times, names).clock(self.options.time_zone))

    def for_new_keys(self) -> "BandModel[Any]":
        return self.restarted(self.diagnostics.attribute_names, self.clock)

    def restarted(self, names: Sequence[str], clock: Clock | None = None) -> "BandModel[Any]":
        """A model with no history, of these attributes and with this clock."""
        schema = tuple(Attribute(name=name, values=CONTINUOUS) for name in names)
        baseline = Baseline(self.training_dataset, schema, np.empty((0, len(schema))))
        model: BandModel[Any] = self.options.start(baseline if clock is None else clock.timing(baseline))
        return model.replace(clock=clock)

    def score(self, row: Any, time: Any = None) -> float:
        """Score one row against the band at its time.

        Args:
            row: A mapping by attribute name, a sequence in the attributes' order, or a lone value.
            time: The row's time, unless that is among its entries.

        Returns:
            A score from 0 up to 1, where 0.5 is the edge of the band.

        >>> import numpy as np
        >>> import hornwatch as hw
        >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
        >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
        >>> model.score({"time": "2026-01-09 03:00", "load": 60}) > 0.5
        True
        """
        self.check_lone_row()
        score, _, instant = self.judge_row(self._row_encoder.encode(row), row, time)
        if instant is not None:
            self.check_age(instant)
        return score

    def judge_row(self, values: Floats, row: Any, time: Any = None) -> RowVerdict:
        if self._judges_rows_as_batches:
            verdicts = self.verdicts(observed := self.observe_row(values, row, time))
            if np.isnan(verdicts.score).all() and not np.isnan(observed.values).all():
                raise DataError("non_empty_known_values", "no value of this row has a band to be judged by")
            limits = np.vstack([verdicts.expected, verdicts.lower, verdicts.upper]).T.tolist()
            instant = None if observed.instants is None else int(observed.instants[0])
            return float(np.fmax.reduce(verdicts.score[0])), limits, instant
        instant, local = self._time_of(row, time)
        worst, bands = 0.0, self.band_at(instant, local)
        for value, band in zip(values.tolist()[0], bands, strict=True):
            if value == value and (score := score_in_band(value, *band)) > worst:
                worst = score
        return worst, bands, instant

    def score_at(self, row: Any, time: Any) -> float:
        return self.score(row, time)

    def explain_at(self, row: Any, time: Any) -> list[Contribution]:
        return self.explain(row, time)

    def predict(self, row: Any, anomaly_threshold: float | None = None, time: Any = None) -> Label:
        """Say whether one row is normal or an anomaly at its time.

        Args:
            row: A row, as `score` takes it.
            anomaly_threshold: The score from which it is an anomaly. By default, the model's own.
            time: The row's time, unless that is among its entries.

        >>> import numpy as np
        >>> import hornwatch as hw
        >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
        >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
        >>> print(model.predict(60, time="2026-01-09 03:00"))
        anomaly
        """
        return label_of(self.score(row, time), self.threshold(anomaly_threshold))

    def explain(self, row: Any, time: Any = None) -> list[Contribution]:
        """Say how each value of a row lies to its band.

        Args:
            row: A row, as `score` takes it.
            time: The row's time, unless that is among its entries.

        Returns:
            A contribution for each known value, largest share first. Each prints as a sentence.

        >>> import numpy as np
        >>> import hornwatch as hw
        >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
        >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
        >>> str(model.explain(60, time="2026-01-09 03:00")[0]).startswith("load is 60")
        True
        """
        self.check_lone_row()
        return self.explain_next(row, time)

    def explain_next(self, row: Any, time: Any = None) -> list[Contribution]:
        """`explain` for a row that is known to follow the model's last."""
        return self._explain_observed(self.observe_row(self._row_encoder.encode(row), row, time), [0])[0]

    def check_lone_row(self) -> None:
        if self.needs_previous_row:
            raise DataError("too_few_values", f"a lone row cannot be judged: {NEEDS_PREVIOUS_ROW}")

    def score_many(self, data: Any, times: Any = None) -> Floats:
        """Score many rows, each against the band at its time.

        Args:
            data: An array, a frame, a list of rows or a dataset.
            times: A time for each row, unless the data has its own.

        Returns:
            An array of scores in row order, with NaN for a row that has no known value.

        >>> import numpy as np
        >>> import hornwatch as hw
        >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
        >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
        >>> (model.score_many([100, 60], times=["2026-01-09 03:00", "2026-01-09 04:00"]) > 0.5).tolist()
        [False, True]
        """
        return self.score_observed(self.observe(data, times))

    def explain_many(
        self, data: Any, rows: Iterable[int] | None = None, times: Any = None
    ) -> list[list[Contribution]]:
        """Explain the scores that `score_many` gives, with a list such as `explain` gives for each row.

        Args:
            data: Rows, as `score_many` takes them.
            rows: The positions of the rows to explain. By default, all of them.
            times: A time for each row, unless the data has its own.

        >>> import numpy as np
        >>> import hornwatch as hw
        >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
        >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
        >>> model.explain_many([60], times=["2026-01-09 03:00"])[0][0].value
        60.0
        """
        observed = self.observe(data, times)
        return self._explain_observed(observed, range(len(observed.values)) if rows is None else rows)

    def bands(self, times: Any) -> Any:
        """What is expected at some times, and the limits of what is normal then.

        Args:
            times: Bare times, or a frame that has times. A model that counts rows takes a count, and numbers the
                rows from 0.

        Returns:
            A frame with a row for each time and attribute.

        >>> import numpy as np
        >>> import hornwatch as hw
        >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
        >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
        >>> model.bands(["2026-01-09 03:00"]).columns
        ['time', 'attribute', 'expected', 'lower', 'upper']
        """
        from anomaly_protocols.banded.frames import bands_frame

        return bands_frame(self, times)

    def plot(self, data: Any, ax: Any = None) -> Any:
        """Draw the bands, with a panel for each attribute. Needs the `plot` extra.

        Args:
            data: Bare times, or data with times, which is drawn too with its alarms.
            ax: The matplotlib axes to draw on, one for each attribute. By default, those of a new figure.

        Returns:
            The matplotlib figure.

        >>> import numpy as np
        >>> import hornwatch as hw
        >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
        >>> model = hw.learn({"time": hours, "load": np.random.default_rng(0).normal(100, 2, 96)}, "seasonal")
        >>> figure = model.plot(hours)
        """
        from anomaly_protocols.banded.drawing import draw
        from anomaly_protocols.banded.frames import verdicts_at

        times, verdicts, has_values = verdicts_at(self, data)
        threshold = self.threshold() if has_values else None
        return draw(self.judged_attributes, times, verdicts, threshold, ax)

    def observe(self, data: Any, times: Any = None) -> Observed:
        return self._observed(Observations(data, self.attribute_schema, times))

    def _observed(self, seen: Observations) -> Observed:
        return seen.by(self.clock, required=self.options.require_times, exclude=self.options.excluded_windows)

    def observe_row(self, values: Floats, row: Any, time: Any) -> Observed:
        instant, local = self._time_of(row, time)
        observed = Observed(values, _as_batch_of_one(instant), _as_batch_of_one(local))
        return observed.outside(self.options.excluded_windows, self.clock)

    def _time_of(self, row: Any, time: Any) -> tuple[int, int] | tuple[None, None]:
        clock = self.clock
        try:
            return (
                (None, None) if clock is None else clock.read_row(row, time, self.diagnostics.attribute_names)
            )
        except AbsentTimeError:
            if self.options.require_times:
                raise
            return None, None

    def verdicts(self, observed: Observed, skipped: int = 0) -> Verdicts:
        values = self.judged_values(observed)
        if len(values) == 0:
            return Verdicts.unknown(*values.shape)
        verdicts = Verdicts.against(
            self.bands_for(observed, skipped), self.judged(values, observed.instants), values
        )
        if self.options.family == "band":
            # A stream that is warming up scores 0. Here no band will come, so that would be a false all-clear.
            verdicts.score[~verdicts.ready & np.isfinite(values)] = np.nan
        if self._input_columns:
            is_infinite = np.isinf(observed.values[:, self._input_columns]).any(axis=1, keepdims=True)
            verdicts.score[is_infinite & ~np.isnan(values)] = HIGHEST_SCORE
        return verdicts

    def judge_rows(
        self,
        data: Any,
        threshold: float,
        *,
        explain: bool = False,
        times: Any = None,
        memory: Memory | None = None,
    ) -> Explained:
        seen, memory = Observations(data, self.attribute_schema, times), {} if memory is None else memory
        return self.judge_members([((), self, EVERY_ROW)], seen, threshold, explain=explain, memory=memory)

    @classmethod
    def judge_members(
        cls, members: Sequence[Member], seen: Observations, threshold: float, *, explain: bool, memory: Memory
    ) -> Explained:
        def parts() -> Iterator[Part]:
            for key, model, rows in members:
                observed = model._observed(seen).take(rows)
                verdicts = memory.setdefault(key, FrozenRun(model)).verdicts(observed)
                yield (
                    rows,
                    verdicts,
                    model.reasons(verdicts, observed.local, threshold, observed.values) if explain else {},
                )

        with FirstWarning().only():
            return Explained.gathered(members[0][1].judged_attributes, len(seen.values), parts(), threshold)

    def check_ages(self, instants: Integers | None) -> None:
        if instants is not None and len(instants):
            self.check_age(int(instants.max()))

    def score_observed(self, observed: Observed) -> Floats:
        self.check_ages(observed.instants)
        scores: Floats = np.fmax.reduce(self.verdicts(observed).score, axis=1)
        return scores

    def reasons(
        self, verdicts: Verdicts, local: Integers | None, threshold: float, values: Floats | None = None
    ) -> dict[int, str]:
        """The words for each row whose score reaches the threshold. `values` are the rows with their inputs."""
        alarms = np.flatnonzero((verdicts.score >= threshold).any(axis=1)).tolist()
        each = self._explanations(verdicts, alarms, local, values)
        return dict(zip(alarms, map(in_words, each), strict=True))

    def explained(self, verdicts: Verdicts, local: Integers | None, threshold: float) -> Explained:
        reasons = self.reasons(verdicts, local, threshold)
        return Explained(self.judged_attributes, verdicts, verdicts.readings(threshold), reasons)

    def _explain_observed(self, observed: Observed, rows: Iterable[int]) -> list[list[Contribution]]:
        return list(self._explanations(self.verdicts(observed), rows, observed.local, observed.values))

    def _explanations(
        self, verdicts: Verdicts, rows: Iterable[int], local: Integers | None, values: Floats | None
    ) -> Iterator[list[Contribution]]:
        for row in rows:
            when = self.circumstances(
                None if values is None else values[row], None if local is None else int(local[row])
            )
            yield list(explanation(self.judged_attributes, verdicts, row, when))

    def score_encoded(self, values: Floats) -> Floats:
        return self.score_many(values)

    def blame(self, row: Floats) -> tuple[Floats, Floats]:
        verdicts = self.verdicts(self.observe(row[None]))
        return verdicts.expected[0], verdicts.score[0]

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        if self.clock is not None or (self.options.family == "stream" and not self.is_cold):
            yield "time", "none; it counts rows" if self.clock is None else str(self.clock)


def _as_batch_of_one(time: int | None) -> Integers | None:
    return None if time is None else np.array([time], dtype=np.int64)


def _holds_numbers(column: Column) -> bool:
    """One number is enough, so that a stray word is refused, and does not hide its column."""
    if not isinstance(column, Coded):
        return column.dtype.kind != "M"
    levels = [level for level in column.levels if level is not Absent.KEY]
    return not levels or any(map(is_number, levels))
