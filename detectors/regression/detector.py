"""`regression`: is this value right, given the others?"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field, field_validator

from anomaly_protocols.banded import BandModel, Bands
from anomaly_protocols.baseline import Baseline
from anomaly_protocols.caps import SQUARE_CAP
from anomaly_protocols.clock import TIME_COLUMN
from anomaly_protocols.data.attributes import UNWEIGHTED, Attribute
from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.times import Instants
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.errors import DataError, listing, quoted, suggestion, warn
from anomaly_protocols.frozen import Floats, Integers, read_only, require
from anomaly_protocols.model import Model, RowVerdict
from anomaly_protocols.observations import Observations, Observed
from anomaly_protocols.options import Search
from anomaly_protocols.scores import score_within
from detectors.alarms.tolerances import Tolerances, TolerantDetector
from detectors.numerics.kernels import for_each_block
from detectors.numerics.scales import LINEAR, LOGARITHM, ROOT
from detectors.registry import register
from detectors.regression.calendar import PARTS, calendar_part
from detectors.regression.fitting import fit_relation
from detectors.regression.forecast import Candidate
from detectors.regression.kernel import NO_TIME, Packed, relation_bands
from detectors.regression.state import Relation
from detectors.regression.wording import circumstances
from detectors.table.row_order import with_splitter

FEWEST_ROWS = 50

Time = Annotated[int, Field(ge=-(2**61), le=2**61)]

_BLOCK_ROWS = 8192
# An uncompiled split costs about as much as this many of a simple kernel's steps.
_STEPS_A_SPLIT = 6
_MOST_LISTED = 20
_SCALES = {LINEAR: "", ROOT: "; on square roots", LOGARITHM: "; on logarithms"}


class Regression(TolerantDetector):
    """A band for a column given the others and the calendar, such as power for this wind.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> wind, noise = np.random.default_rng(0).uniform([3, -20], [12, 20], (500, 2)).T
    >>> model = hw.detectors.Regression(target="power").learn({"wind": wind, "power": wind**3 + noise})
    >>> [str(model.predict({"wind": speed, "power": 60})) for speed in (4, 11)]
    ['normal', 'anomaly']
    """

    name: ClassVar[str] = "regression"
    file_holds: ClassVar[str] = "splits between input values, and each category's effect"
    takes_categories: ClassVar[bool] = True

    target: tuple[str, ...] | None = Field(
        default=None,
        description="The column or columns to judge. By default each number, given all the others.",
    )
    inputs: tuple[str, ...] | None = Field(
        default=None,
        description="The columns that may explain it; the time's stands for the calendar. By default, all others.",
    )
    false_alarm_rate: Annotated[float, Search(1e-4, 0.05, log=True)] = Field(
        default=0.0027,
        ge=1e-12,
        le=0.5,
        description="The share of each target's normal values that may alarm; by default, as for three sigma.",
    )

    @field_validator("target", "inputs", mode="before")
    @classmethod
    def _check_columns(cls, given: Any) -> Any:
        if given is None:
            return None
        names = [given] if isinstance(given, str) else given.tolist() if hasattr(given, "tolist") else given
        require(isinstance(names, list | tuple), "give a column's name, or a list of names")
        return tuple(dict.fromkeys(str(name) if type(name) is int else name for name in names))

    @field_validator("target")
    @classmethod
    def _check_target(cls, target: tuple[str, ...] | None) -> tuple[str, ...] | None:
        require(target != (), "name at least one column")
        return target

    @property
    def takes_unweighted(self) -> bool:
        return True

    @property
    def named_columns(self) -> tuple[str, ...]:
        return (*(self.target or ()), *(self.inputs or ()))

    def with_roles(self, dataset: Dataset, groups: Collection[Integers] = ()) -> Dataset:
        """Nothing is guessed of a column that is named, and one that is not wanted cannot fail."""
        known, times = [attribute.name for attribute in dataset.schema], dataset.instants
        calendar = () if times is None else (TIME_COLUMN, times.name)
        for option, spare in (("target", ()), ("inputs", calendar)):
            for name in self[option] or ():
                if name not in known and name not in spare:
                    why = (
                        "holds times"
                        if name in calendar
                        else f"is not among the attributes; {suggestion(name, known)}"
                    )
                    raise DataError("missing_attribute", f"{option}: the column {name!r} {why}")
        if self.target is not None and self.inputs is not None:
            schema = (a if a.name in self.named_columns else _unweighted(a) for a in dataset.schema)
            dataset = dataset.decided(tuple(schema))
        return super().with_roles(
            replace(dataset, undecided=dataset.undecided - set(self.named_columns)), groups
        )

    def check_baseline(self, baseline: Baseline) -> None:
        """An input that is always missing only fails to help."""
        targets = self.targets_of(baseline.schema)
        self.check_names(targets)
        for attribute, column in zip(baseline.schema, baseline.values.T, strict=True):
            if attribute.name not in targets:
                continue
            name, known = attribute.name, column[~np.isnan(column)]
            if not attribute.is_continuous:
                seen = f", such as {listing(attribute.categories[:3])}" if attribute.categories else ""
                raise DataError(
                    "type_number", f"the target {name!r} is not a number: it holds categories{seen}"
                )
            if len(known) < FEWEST_ROWS:
                raise DataError(
                    "too_few_values",
                    f"too few rows: regression needs {FEWEST_ROWS} values of {name!r}, and has {len(known)}",
                )
            if known.min() == known.max():
                raise DataError(
                    "constant_target",
                    f"the target {name!r} is constant, at {known[0]:g}, so it needs no explaining",
                )

    def targets_of(self, schema: Sequence[Attribute]) -> list[str]:
        return [a.name for a in schema if (a.is_continuous if self.target is None else a.name in self.target)]

    def fit(self, baseline: Baseline) -> "RegressionModel":
        relations = tuple(self._relation(name, baseline) for name in self.targets_of(baseline.schema))
        if plain := [each.target for each in relations if not each.inputs and self.target is not None]:
            warn(f"no input explains {listing(plain)}, so the band is a plain one round the median")
        # What is not used need not be given when scoring.
        inputs = [each for relation in relations for each in relation.inputs]
        used = {each.target for each in relations} | {each.name for each in inputs if each.kind != "calendar"}
        baseline = replace(
            baseline, schema=tuple(a if a.name in used else _unweighted(a) for a in baseline.schema)
        )
        if baseline.times is None or (not self.exclude and all(each.kind != "calendar" for each in inputs)):
            return RegressionModel.learned(self, replace(baseline, times=None), relations=relations)
        instants = baseline.times.astype(TIME).view(np.int64)
        return RegressionModel.learned(
            self, baseline, relations=relations, period=(int(instants.min()), int(instants.max()))
        )

    def _relation(self, name: str, baseline: Baseline) -> Relation:
        at = [attribute.name for attribute in baseline.schema].index(name)
        if np.isnan(baseline.values[:, at]).any():
            baseline = baseline.take(~np.isnan(baseline.values[:, at]))
        # Lines of one product at one price are alike by nature, and later ones will be too.
        baseline = with_splitter(baseline, "auto" if baseline.times is None else "time", joins_copies=False)
        own = self.tolerances_of(name)
        signs = [-1] * own.watches_lower + [1] * own.watches_upper
        values = np.clip(baseline.values[:, at], -SQUARE_CAP, SQUARE_CAP)
        return fit_relation(
            name,
            values,
            list(self._candidates(name, baseline)),
            baseline.split(),
            self.false_alarm_rate,
            signs,
        )

    def _candidates(self, target: str, baseline: Baseline) -> Iterator[Candidate]:
        def is_allowed(name: str | None) -> bool:
            return name not in (self.target or ()) if self.inputs is None else name in self.inputs

        for attribute, column in zip(baseline.schema, baseline.values.T, strict=True):
            varies = np.fmin.reduce(column) < np.fmax.reduce(column)
            if attribute.name != target and is_allowed(attribute.name) and varies:
                kind, values = (
                    "number" if attribute.is_continuous else "category",
                    np.clip(column, -SQUARE_CAP, SQUARE_CAP),
                )
                yield Candidate(attribute.name, kind, values, len(attribute.categories))
        if baseline.times is not None and (is_allowed(baseline.time_name) or is_allowed(TIME_COLUMN)):
            local = Instants(baseline.times, baseline.zone).local().view(np.int64)
            for part, (name, shortest) in enumerate(PARTS.items()):
                if np.ptp(local) >= shortest and np.ptp(values := calendar_part(part, local)) > 0:
                    yield Candidate(name, "calendar", values.astype(np.float64))


def _unweighted(attribute: Attribute) -> Attribute:
    return Attribute(name=attribute.name, values=UNWEIGHTED)


@register
class RegressionModel(BandModel[Regression]):
    """A relation for each target. Attributes that none of them uses are unweighted."""

    relations: tuple[Relation, ...] = Field(min_length=1)
    # With a clock, the baseline's first and last instant.
    period: tuple[Time, Time] = (0, 0)

    def check_state(self) -> None:
        attributes = {attribute.name: attribute for attribute in self.attribute_schema}
        targets = self.options.targets_of(self.attribute_schema)
        require(list(self.judged_attributes) == targets, "there must be a relation for each target")
        for relation in self.relations:
            require(attributes[relation.target].is_continuous, "a target must be a number")
            for each in relation.inputs:
                own = attributes.get(each.name)
                fits = {
                    "calendar": self.clock is not None and not len(each.effects),
                    "number": own is not None and own.is_continuous and not len(each.effects),
                    "category": own is not None and 0 < len(own.categories) == len(each.effects),
                }
                require(fits[each.kind], f"the input {quoted(each.name)} does not match the attributes")

    @cached_property
    def judged_attributes(self) -> tuple[str, ...]:
        return tuple(relation.target for relation in self.relations)

    @cached_property
    def _packed(self) -> list[tuple[Packed, Tolerances]]:
        names = self.diagnostics.attribute_names
        return [(Packed.of(each, names), self.options.tolerances_of(each.target)) for each in self.relations]

    @cached_property
    def _steps_a_row(self) -> int:
        return _STEPS_A_SPLIT * max(
            each.trees.depth * each.trees.count + _STEPS_A_SPLIT for each in self.relations
        )

    def bands_for(self, observed: Observed, skipped: int) -> Bands:
        count, values = len(observed.values), read_only(np.ascontiguousarray(observed.values))
        local = np.full(count, NO_TIME) if observed.local is None else np.array(observed.local)
        bands = np.empty((len(self.relations), count, 3))

        def work(rows: slice) -> None:
            size = rows.stop - rows.start
            for (packed, tolerances), own in zip(self._packed, bands, strict=True):
                run = relation_bands.sized(size, size * self._steps_a_row)
                run(packed, tolerances, values[rows], local[rows], own[rows])

        for_each_block(work, count, _BLOCK_ROWS)
        return Bands(*bands.transpose(2, 1, 0))

    def judge_row(self, values: Floats, row: Any, time: Any = None) -> RowVerdict:
        """A row with its targets known and nothing infinite is spared the arrays of a batch."""
        cells = values.tolist()[0]
        targets = [cells[at] for at in self._judged_columns or range(len(cells))]
        if self.options.exclude or not math.isfinite(sum(targets)) or math.inf in map(abs, cells):
            return super().judge_row(values, row, time)
        instant, local = self._time_of(row, time)
        clock, band, bands = np.array([NO_TIME if local is None else local]), np.empty((1, 3)), list[Any]()
        for packed, tolerances in self._packed:
            relation_bands.sized(1, self._steps_a_row)(packed, tolerances, values, clock, band)
            bands += map(tuple, band.tolist())
        return (
            max(score_within(value, *own) for value, own in zip(targets, bands, strict=True)),
            bands,
            instant,
        )

    def circumstances(self, values: Floats | None, local: int | None) -> Sequence[str]:
        if values is None:
            return super().circumstances(values, local)
        cells = {
            each.name: (each, value)
            for each, value in zip(self.attribute_schema, values.tolist(), strict=True)
        }
        return [circumstances(relation, cells, local) for relation in self.relations]

    def plot(self, data: Any, ax: Any = None) -> Any:
        """Draw each target in its band: against time, and against its main input. Needs the `plot` extra.

        Args:
            data: Rows with the targets and their inputs.
            ax: The matplotlib axes to draw on: one for each target, and then one for each that has an input.

        Returns:
            The matplotlib figure.

        >>> import numpy as np
        >>> import hornwatch as hw
        >>> wind, noise = np.random.default_rng(0).uniform([3, -20], [12, 20], (500, 2)).T
        >>> rows = {"wind": wind, "power": wind**3 + noise}
        >>> len(hw.learn(rows, "regression", target="power").plot(rows).axes)
        2
        """
        from detectors.regression.drawing import draw_relations

        seen = Observations(data, self.attribute_schema)
        observed = self._observed(seen)
        verdicts, clock = self.verdicts(observed), self.clock or seen.timetable.clock(self.options.time_zone)
        times = np.arange(len(seen.values)) if clock is None else seen.timetable.as_given(clock)
        mains = [
            self._main_input(each, observed, verdicts.expected[:, at])
            for at, each in enumerate(self.relations)
        ]
        return draw_relations(self.judged_attributes, times, verdicts, mains, self.threshold(), ax)

    def _main_input(
        self, relation: Relation, observed: Observed, expected: Floats
    ) -> tuple[str, Floats] | None:
        """A column goes before the calendar, which the picture along time shows. Categories have no order."""
        if (main := next((each for each in relation.inputs if each.kind != "calendar"), None)) is None:
            return None
        if main.kind == "category":
            return f"{relation.target} that is expected for the {main.name}", expected
        return main.name, observed.values[:, self.diagnostics.attribute_names.index(main.name)]

    def attribute_lines(self) -> Iterator[tuple[str, str]]:
        for relation in self.relations[:_MOST_LISTED]:
            kept = ", ".join(each.name for each in relation.inputs)
            scale = _SCALES[relation.power]
            yield (
                f"inputs of {relation.target}",
                f"{kept}{scale}" if kept else "none helps, so the band is a plain one",
            )
        if unused := [attribute.name for attribute in self.attribute_schema if not attribute.has_weight]:
            yield "not used", listing(unused)

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from Model.summary(self)
        if self.clock is not None:
            yield "time", str(self.clock)
