"""The model protocol: a learned detector as a plain value that scores, predicts and explains."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Self

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols import limits
from anomaly_protocols.baseline import Baseline
from anomaly_protocols.blind_spots import stored_blind_spots
from anomaly_protocols.clock import Clock
from anomaly_protocols.contributions import Contribution, Remarked
from anomaly_protocols.data.attributes import CONTINUOUS, Attribute
from anomaly_protocols.data.cells import is_missing
from anomaly_protocols.data.columns import as_array
from anomaly_protocols.data.counters import TELLING
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.gaps import always_filled, now_empty
from anomaly_protocols.data.rows import RowEncoder
from anomaly_protocols.data.tables import Table
from anomaly_protocols.detector import Detector
from anomaly_protocols.diagnostics import DetectorT, Diagnostics
from anomaly_protocols.display import aligned, as_html
from anomaly_protocols.errors import OptionError, listing, quoted, warn
from anomaly_protocols.frozen import Floats, Frozen, Integers, read_only, require
from anomaly_protocols.guards import (
    Guarded,
    guard_blame,
    guard_model,
    guard_row_score,
    guard_scale,
    guard_scores,
    guarded_by,
)
from anomaly_protocols.observations import Observations, Rows
from anomaly_protocols.progress import progress
from anomaly_protocols.scorer import Memory, Scorer
from anomaly_protocols.verdicts import Explained

if TYPE_CHECKING:
    from anomaly_protocols.stream import Stream

_MOST_DESCRIBED = 20
# A category in less than this share of the rows is rare on its own.
_RARE = 0.01
# In a file, a model goes by its detector's name and this.
TERM_SUFFIX = "_detector"

# A key's text, its model and its rows.
Member = tuple[tuple[str, ...], Any, Rows]
# A row's score; each judged attribute's (expected, lower, upper), if there are bands; and its time, if it was read.
RowVerdict = tuple[float, Sequence[tuple[float, float, float]], int | None]


def _diagnostics(detector: Detector, dataset: str, schema: tuple[Attribute, ...]) -> dict[str, Any]:
    """The diagnostics that follow from the rest of a model."""
    return {
        "model": f"{detector.name}_anomaly_detector",
        "training_dataset": dataset,
        "attribute_names": tuple([attribute.name for attribute in schema]),
        "feature_count": len(schema),
    }


class Exportable(Frozen):
    """A value that a model file can hold. `term` names its class there."""

    term: str


class Model(Exportable, Scorer, Guarded, Generic[DetectorT]):
    """A learned detector. Its fields are its whole state, and are what a model file holds.

    Attributes:
        term: The name of this kind of model in a file.
        training_dataset: The name of the data that it was learned from.
        attribute_schema: The attributes in order, each continuous, unweighted or with its categories.
        diagnostics: How it was learned: the options, the attributes' names and the count of examples.
        always_filled: For each attribute, whether every baseline row had it; None if that was not recorded.

    >>> import hornwatch as hw
    >>> model = hw.learn({"heat": [19, 21], "load": [4, 6]}, "z_score")
    >>> model.diagnostics.attribute_names, str(model.predict([35, 5]))
    (('heat', 'load'), 'anomaly')
    """

    training_dataset: str
    attribute_schema: tuple[Attribute, ...] = Field(min_length=1, max_length=limits.COLUMNS)
    diagnostics: Diagnostics[DetectorT]
    always_filled: tuple[bool, ...] | None = Field(default=None, exclude_if=lambda flags: flags is None)

    @classmethod
    def learned(cls, detector: DetectorT, baseline: Baseline, **state: Any) -> Self:
        """A model with the given learned state, and the common fields filled in."""
        diagnostics = _diagnostics(detector, baseline.name, baseline.schema)
        return cls.model_validate(
            {
                "term": detector.name + TERM_SUFFIX,
                "training_dataset": baseline.name,
                "attribute_schema": baseline.schema,
                "diagnostics": diagnostics | {"example_count": len(baseline.values), "options": detector},
                "always_filled": always_filled(baseline.values) if detector.family == "table" else None,
                **state,
            }
        )

    @classmethod
    def learned_alike(
        cls, detector: DetectorT, baseline: Baseline, states: Iterable[dict[str, Any]]
    ) -> Iterator[Self]:
        """`learned` for each state, from baselines of the same name, schema, size and gaps as this one."""
        common: dict[str, Any] = {}
        for state in states:
            if common:
                yield cls.model_validate(common | state)
            else:
                first = cls.learned(detector, baseline, **state)
                common = {field: getattr(first, field) for field in Model.model_fields}
                yield first

    @model_validator(mode="after")
    def _check_consistency(self) -> Self:
        diagnostics, schema = self.diagnostics, self.attribute_schema
        options, names = diagnostics.options, diagnostics.attribute_names
        # A fleet runs this for every key, so messages are worded only for a fault.
        if self.term != options.name + TERM_SUFFIX:
            raise ValueError(f"term must be {options.name}{TERM_SUFFIX}")
        stored = vars(diagnostics)
        for field, value in _diagnostics(options, self.training_dataset, schema).items():
            if stored[field] != value:
                raise ValueError(f"diagnostics.{field} must be {quoted(value)}")
        if len(names) > 1:
            require(len(set(names)) == len(names), "attribute names must be distinct")
        if others := [attribute for attribute in schema if attribute.values != CONTINUOUS]:
            require(
                all(options.takes_categories if a.has_weight else options.takes_unweighted for a in others),
                f"{options.name} takes only continuous attributes",
            )
            require(any(attribute.has_weight for attribute in schema), "some attribute must have weight")
        if self.always_filled is not None:
            require(len(self.always_filled) == len(names), "always_filled must have one flag an attribute")
        if len(names) > 1 and options.takes_one_attribute:
            raise ValueError(f"{options.name} takes one attribute")
        if diagnostics.baseline is not None:
            diagnostics.baseline.check_fits(schema)
        self.check_state()
        return self

    def check_state(self) -> None:
        """Raise ValueError unless the learned state fits the schema and is safe for the kernels."""

    @abstractmethod
    @guarded_by(guard_scores)
    def score_encoded(self, values: Floats) -> Floats:
        """Scores for a read-only, C-ordered matrix; NaN for a row with no known value."""

    @guarded_by(guard_row_score)
    def score_encoded_row(self, values: Floats) -> float:
        """The score of a matrix of one row that has a known value. Override it to save time."""
        return float(self.score_encoded(values)[0])

    @classmethod
    def score_members(cls, members: Sequence[tuple[Self, Integers]], values: Floats) -> Floats:
        """Scores for models of one declaration and schema, each with its own rows of `values`; NaN for other rows."""
        scores = np.full(len(values), np.nan)
        for model, rows in members:
            scores[rows] = model.score_encoded(read_only(values.take(rows, axis=0)))
        return scores

    @classmethod
    def judge_members(
        cls, members: Sequence[Member], seen: Observations, threshold: float, *, explain: bool, memory: Memory
    ) -> Explained:
        """`judge_rows` for one or more models of a fleet. Reasons come with verdicts on attributes, or not at all."""
        own: Any = [(model, rows) for _, model, rows in members]
        return Explained.of_scores(cls.score_members(own, seen.values), threshold)

    def judge_rows(
        self,
        data: Any,
        threshold: float,
        *,
        explain: bool = False,
        times: Any = None,
        memory: Memory | None = None,
    ) -> Explained:
        judged = Explained.of_scores(self.score_many(data), threshold)
        return self._with_reasons(judged, data) if explain else judged

    def judge_row(self, values: Floats, row: Any, time: Any = None) -> RowVerdict:
        """`judge_rows` for one row that is encoded already, at a service's speed."""
        return self.score_encoded_row(values), (), None

    def score_at(self, row: Any, time: Any) -> float:
        """`score`, for a caller that has a time and does not know whether this model reads it."""
        return self.score(row)

    def explain_at(self, row: Any, time: Any) -> list[Contribution]:
        return self.explain(row)

    @abstractmethod
    @guarded_by(guard_blame)
    def blame(self, row: Floats) -> tuple[Floats, Floats]:
        """For each attribute of an encoded row: the value expected, and a weight >= 0 for its part."""

    @cached_property
    def options(self) -> DetectorT:
        """The declaration that this model was learned from."""
        return self.diagnostics.options

    @property
    def metadata(self) -> dict[str, Any]:
        """A copy of the mapping that `learn` was given.

        >>> import hornwatch as hw
        >>> hw.learn([9, 11], "z_score", metadata={"owner": "billing"}).metadata
        {'owner': 'billing'}
        """
        return deepcopy(self.diagnostics.metadata)

    # A model answers these as a fleet does, so that no caller needs to ask which it holds.

    @property
    def key_columns(self) -> tuple[str, ...]:
        return ()

    def every_model(self) -> list["Model[Any]"]:
        return [self]

    def models_by_key(self) -> Mapping[Any, "Model[Any]"]:
        return {(): self}

    def model_for_row(self, row: Any, *, required: bool = False) -> "Model[Any] | None":
        return self

    def with_columns(self, names: Sequence[str]) -> "Model[Any]":
        """If it `adopts_columns`, the model of these; otherwise itself."""
        return self

    @property
    def promised_rate(self) -> float | None:
        """The share of normal rows that may alarm; None for a classical limit."""
        return self.options.aimed_rate

    # How a model stands to time and to the rows before. Only band models differ.

    @property
    def judged_attributes(self) -> tuple[str, ...]:
        """Those that get a verdict of their own."""
        return self.diagnostics.attribute_names

    @property
    def time_reader(self) -> Clock | None:
        return None

    @property
    def is_cold(self) -> bool:
        """Whether it has seen nothing, so that the first data decides how it reads times."""
        return False

    @property
    def adopts_columns(self) -> bool:
        """Whether the first data also decides what its attributes are."""
        return False

    @property
    def can_stand_in(self) -> bool:
        """Whether, frozen, it is of any use for a key that has no model."""
        return True

    @property
    def needs_previous_row(self) -> bool:
        """Whether it looks back, to each attribute's last finite value."""
        return False

    def check_lone_row(self) -> None:
        """Raise if no row can be judged on its own."""

    def check_age(self, latest_instant: int) -> None:
        """Warn if the model is too old for this time."""

    def started_on(self, first: Table, times: Any) -> "Model[Any]":
        """A cold model, with the attributes and the clock that its first rows call for."""
        return self

    def numbers_of(self, row: Any) -> list[float]:
        """One row's values, all of which may be missing."""
        cells = self._row_encoder.cells(row)
        return [attribute.encode(cell) for attribute, cell in zip(self.attribute_schema, cells, strict=True)]

    @cached_property
    def _row_encoder(self) -> RowEncoder:
        return RowEncoder(self.attribute_schema)

    def encode(self, data: Any) -> Floats:
        """Many rows as the read-only matrix that the mathematics sees."""
        return read_only(as_dataset(data, infer_schema=False).table.encode(self.attribute_schema))

    @guarded_by(guard_scale)
    def score(self, row: Any) -> float:
        """Score one row. A stream model judges it as the next value, and does not change.

        Args:
            row: A mapping by attribute name, or a sequence in the attributes' order. None and NaN are missing.

        Returns:
            A score from 0 up to 1, where 0.5 is the alarm line.

        >>> import hornwatch as hw
        >>> model = hw.learn({"heat": [19, 21], "load": [4, 6]}, "z_score")
        >>> round(model.score({"heat": 29, "load": None}), 2)
        0.79
        """
        return self.score_encoded_row(self._row_encoder.encode(row))

    @guarded_by(guard_scale)
    def score_many(self, data: Any) -> Floats:
        """Score many rows at once.

        Args:
            data: An array, a frame, a list of rows or a dataset. A frame's columns are matched by name.

        Returns:
            An array of scores in row order, with NaN for a row that has no known value.

        >>> import hornwatch as hw
        >>> model = hw.learn({"heat": [19, 21], "load": [4, 6]}, "z_score")
        >>> model.score_many([[20, 5], [29, None], [None, None]]).round(2).tolist()
        [0.0, 0.79, nan]
        """
        values = self.encode(data)
        if emptied := self.emptied(values):
            warn(now_empty(listing(emptied), "every row of a batch"))
        return self.score_encoded(values)

    def emptied(self, values: Floats) -> list[str]:
        """The attributes that the baseline always had and these encoded rows all lack, if both are long enough."""
        if self.always_filled is None or min(len(values), self.diagnostics.example_count) < TELLING:
            return []
        return [
            self.attribute_schema[at].name
            for at in np.flatnonzero(np.isnan(values[:TELLING]).all(axis=0)).tolist()
            if self.always_filled[at] and np.isnan(values[:, at]).all()
        ]

    def explain(self, row: Any) -> list[Contribution]:
        """Say which attributes make a row odd, and what was expected of each.

        Args:
            row: A row, as `score` takes it.

        Returns:
            A contribution for each known value, largest share first. The shares add up to 1, or are all 0.

        >>> import hornwatch as hw
        >>> model = hw.learn({"heat": [19, 21], "load": [4, 6]}, "z_score")
        >>> model.explain({"heat": 35, "load": 5})[0]
        Contribution(attribute='heat', value=35.0, expected=20.0, share=1.0)
        """
        cells = self._row_encoder.cells(row)
        values = self._row_encoder.encode(cells)[0]
        with np.errstate(all="ignore"):
            return self.contributions(cells, values, *self.blame(values))

    def explain_many(self, data: Any, rows: Iterable[int] | None = None) -> list[list[Contribution]]:
        """Explain the scores that `score_many` gives.

        Args:
            data: Rows, as `score_many` takes them.
            rows: The positions of the rows to explain. By default, all of them.

        Returns:
            For each of those rows, a list such as `explain` gives.

        >>> import hornwatch as hw
        >>> model = hw.learn({"heat": [19, 21], "load": [4, 6]}, "z_score")
        >>> [parts[0].attribute for parts in model.explain_many([[35, 5], [20, 15]])]
        ['heat', 'load']
        """
        table = as_dataset(data, infer_schema=False).table
        chosen = np.arange(table.row_count) if rows is None else np.fromiter(rows, dtype=np.int64)
        if len(chosen) == 0:
            return []
        columns = [
            [None] * len(chosen) if name is None else as_array(table.column(name)[chosen]).tolist()
            for name in table.sources_of(self.attribute_schema)
        ]
        explanations = []
        with progress("explaining", len(chosen)) as advance:
            for cells in zip(*columns, strict=True):
                explanations.append([] if all(map(is_missing, cells)) else self.explain(cells))
                advance(1)
        return explanations

    def contributions(
        self, cells: Any, values: Floats, expected: Floats, weights: Floats
    ) -> list[Contribution]:
        """An explanation from a row as given and as encoded, and its `blame`."""
        known = ~np.isnan(values)
        shares = _shares(np.where(known & (weights > 0), weights, 0.0))
        parts = []
        for at in (at for at in np.argsort(-shares, kind="stable").tolist() if known[at]):
            attribute = self.attribute_schema[at]
            value = float(values[at]) if attribute.is_continuous else cells[at]
            part = Contribution(attribute.name, value, attribute.decode(expected[at]), float(shares[at]))
            is_plain = attribute.is_continuous or values[at] == expected[at]
            parts.append(part if is_plain else Remarked.of(part, remark=self._remark_on(at, int(values[at]))))
        return parts

    def _remark_on(self, at: int, code: int) -> str:
        """No category is ever expected in the place of another."""
        count, total = (0, 0) if code < 0 else self.category_count(at, code) or (1, 1)
        # A model may have counted a sample of its baseline.
        if code < 0 or (count == 0 and total >= self.diagnostics.example_count):
            return "new"
        return (
            f"rare ({count:,} of {total:,} baseline rows)"
            if count < _RARE * total
            else "rare beside these values"
        )

    def category_count(self, at: int, code: int) -> tuple[int, int] | None:
        """How many baseline rows had this category of the attribute at this position, and of how many; if it knows."""
        return None

    @guarded_by(guard_model)
    def stream(self) -> "Stream[Any]":
        """Start a running stream that continues from this model. Only the model of a stream detector has one.

        >>> import hornwatch as hw
        >>> stream = hw.learn([9, 11] * 20, "adaptive_ewma").stream()
        >>> stream.update(30).is_anomaly
        True
        """
        raise OptionError(
            "invalid_option", f"{self.options.name} is no stream detector; use score or score_many"
        )

    def summary(self) -> Iterator[tuple[str, str]]:
        """The (heading, text) lines that `print` shows."""
        yield "learned from", f"{self.diagnostics.example_count:,} examples of {self.training_dataset!r}"
        if (summary := self.diagnostics.baseline) is not None and summary.period is not None:
            yield "period", " to ".join(summary.period)
        yield from self.purpose_lines()
        yield from self.attribute_lines()
        spots = {spot.attribute: spot for spot in stored_blind_spots(self, _MOST_DESCRIBED)}
        for at, attribute in enumerate(self.attribute_schema[:_MOST_DESCRIBED] if summary else ()):
            if summary is not None and attribute.has_weight:
                words = [
                    *summary.in_words(at, attribute),
                    *([str(spots[attribute.name])] if attribute.name in spots else []),
                ]
                yield f"  {attribute.name}", "; ".join(words)
        yield from self.option_lines()

    def purpose_lines(self) -> Iterator[tuple[str, str]]:
        if (rate := self.promised_rate) is not None:
            yield "promised rate", f"{100 * rate:.3g}% of normal rows may alarm"
        counts = [
            f"all {len(a.categories):,} values of {a.name!r}" for a in self.attribute_schema if a.categories
        ]
        medians = ["each attribute's median and spread"] * (self.diagnostics.baseline is not None)
        yield "its file holds", "; ".join([self.options.file_holds, *medians, *counts[:_MOST_DESCRIBED]])
        if self.diagnostics.metadata:
            yield "metadata", quoted(self.diagnostics.metadata, 500)

    def attribute_lines(self) -> Iterator[tuple[str, str]]:
        yield "attributes", listing(self.diagnostics.attribute_names)
        if unweighted := [attribute.name for attribute in self.attribute_schema if not attribute.has_weight]:
            yield "no weight", listing(unweighted)

    def __str__(self) -> str:
        return aligned(f"{self.options.name} model", list(self.summary()))

    def _repr_html_(self) -> str:
        return as_html(f"{self.options.name} model", list(self.summary()))

    def __repr__(self) -> str:
        return f"<{self.options.name} model of {self.training_dataset!r}: {listing(self.diagnostics.attribute_names)}>"


def _shares(weights: Floats) -> Floats:
    """Weights scaled to add up to 1; infinite ones divide it among themselves."""
    largest = weights.max()
    if largest == 0:
        return weights
    scaled = np.isinf(weights).astype(np.float64) if np.isinf(largest) else weights / largest
    shares: Floats = scaled / scaled.sum()
    return shares
