"""The model protocol: a learned detector as a plain value that scores, predicts and explains."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols import limits
from anomaly_protocols.baseline import Baseline
from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.data.cells import Category, is_missing
from anomaly_protocols.data.columns import as_array
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.rows import RowEncoder
from anomaly_protocols.detector import Detector
from anomaly_protocols.diagnostics import DetectorT, Diagnostics
from anomaly_protocols.display import aligned, as_html
from anomaly_protocols.errors import OptionError, listing, quoted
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
from anomaly_protocols.progress import progress
from anomaly_protocols.scorer import Scorer

if TYPE_CHECKING:
    from anomaly_protocols.stream import Stream

# In a file, a model goes by its detector's name and this.
TERM_SUFFIX = "_detector"
# The most attributes that a reason names.
MOST_CAUSES = 3


class Contribution(NamedTuple):
    """A row of `explain`: what was seen, what was expected, and its share of the blame."""

    attribute: str
    value: Any
    expected: Category | None
    share: float


def _diagnostics(detector: Detector, dataset: str, schema: tuple[Attribute, ...]) -> dict[str, Any]:
    """The diagnostics that follow from the rest of a model."""
    return {
        "model": f"{detector.name}_anomaly_detector",
        "training_dataset": dataset,
        "attribute_names": tuple(attribute.name for attribute in schema),
        "feature_count": len(schema),
    }


class Exportable(Frozen):
    """A value that a model file can hold. `term` names its class there."""

    term: str


class Model(Exportable, Scorer, Guarded, Generic[DetectorT]):
    """A learned detector. Its fields are its whole state, and are what a model file holds."""

    training_dataset: str
    attribute_schema: tuple[Attribute, ...] = Field(min_length=1, max_length=limits.COLUMNS)
    diagnostics: Diagnostics[DetectorT]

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
                **state,
            }
        )

    @classmethod
    def learned_alike(
        cls, detector: DetectorT, baseline: Baseline, states: Iterable[dict[str, Any]]
    ) -> Iterator[Self]:
        """`learned` for each state, from baselines of the same name, schema and size as this one."""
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
        require(self.term == options.name + TERM_SUFFIX, f"term must be {options.name}{TERM_SUFFIX}")
        for field, value in _diagnostics(options, self.training_dataset, schema).items():
            if getattr(diagnostics, field) != value:
                raise ValueError(f"diagnostics.{field} must be {quoted(value)}")
        require(len(set(names)) == len(names), "attribute names must be distinct")
        require(
            options.takes_categories or all(a.is_continuous for a in schema),
            f"{options.name} takes only continuous attributes",
        )
        require(len(names) == 1 or not options.takes_one_attribute, f"{options.name} takes one attribute")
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

    @abstractmethod
    @guarded_by(guard_blame)
    def blame(self, row: Floats) -> tuple[Floats, Floats]:
        """For each attribute of an encoded row: the value expected, and a weight >= 0 for its part."""

    @cached_property
    def options(self) -> DetectorT:
        """The declaration that this model was learned from."""
        return self.diagnostics.options

    @cached_property
    def _row_encoder(self) -> RowEncoder:
        return RowEncoder(self.attribute_schema)

    def encode(self, data: Any) -> Floats:
        """Many rows as the read-only matrix that the mathematics sees."""
        return read_only(as_dataset(data, infer_schema=False).table.encode(self.attribute_schema))

    @guarded_by(guard_scale)
    def score(self, row: Any) -> float:
        """The score in [0, 1) of a mapping by name, or of a sequence in declared order."""
        return self.score_encoded_row(self._row_encoder.encode(row))

    @guarded_by(guard_scale)
    def score_many(self, data: Any) -> Floats:
        """Scores in row order for an array, data frame, records or dataset; NaN for an empty row."""
        return self.score_encoded(self.encode(data))

    def explain(self, row: Any) -> list[Contribution]:
        """The row's known attributes, largest share first. Shares add up to 1, or are all 0."""
        cells = self._row_encoder.cells(row)
        values = self._row_encoder.encode(cells)[0]
        with np.errstate(all="ignore"):
            return self.contributions(cells, values, *self.blame(values))

    def explain_many(self, data: Any, rows: Iterable[int] | None = None) -> list[list[Contribution]]:
        """Explanations of the scores that `score_many` gives, for all rows or for those at these positions."""
        table = as_dataset(data, infer_schema=False).table
        chosen = np.arange(table.row_count) if rows is None else np.fromiter(rows, dtype=np.int64)
        if len(chosen) == 0:
            return []
        columns = [
            as_array(table.column(name)[chosen]).tolist()
            for name in table.names_for(self.diagnostics.attribute_names)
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
        return [
            Contribution(
                (attribute := self.attribute_schema[at]).name,
                float(values[at]) if attribute.is_continuous else cells[at],
                attribute.decode(expected[at]),
                float(shares[at]),
            )
            for at in np.argsort(-shares, kind="stable")
            if known[at]
        ]

    @guarded_by(guard_model)
    def stream(self) -> "Stream[Any]":
        """A running stream that continues from this model. Only stream detectors have one."""
        raise OptionError(
            "invalid_option", f"{self.options.name} is no stream detector; use score or score_many"
        )

    def summary(self) -> Iterator[tuple[str, str]]:
        """The (heading, text) lines that `print` shows."""
        yield "learned from", f"{self.diagnostics.example_count:,} examples of {self.training_dataset!r}"
        yield "attributes", listing(self.diagnostics.attribute_names)
        yield from self.option_lines()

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
