"""Learned state with one small, readable record for each attribute."""

from collections.abc import Iterator
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.frozen import Floats, Frozen, read_only, require
from detectors.statistics import mean_and_deviation, per_column, usable_spread
from detectors.table.base import TableDetectorT, TableModel

_ENCODERS_SHOWN = 20


class Encoder(Frozen):
    """What was learned about one attribute. A subclass adds its numbers."""

    attribute: str


class MeanEncoder(Encoder):
    """The mean and the population standard deviation."""

    mean: float
    scale: float = Field(gt=0)


def learn_mean_encoders(baseline: Baseline) -> list[MeanEncoder]:
    return [
        MeanEncoder(attribute=attribute.name, mean=mean, scale=usable_spread(deviation))
        for attribute, mean, deviation in zip(
            baseline.schema, *per_column(mean_and_deviation, baseline.values), strict=True
        )
    ]


EncoderT = TypeVar("EncoderT", bound=Encoder)


class EncoderModel(TableModel[TableDetectorT], Generic[TableDetectorT, EncoderT]):
    """A model whose state is one encoder an attribute, in declared order."""

    encoders: tuple[EncoderT, ...]

    def check_state(self) -> None:
        names = tuple(encoder.attribute for encoder in self.encoders)
        require(names == self.diagnostics.attribute_names, "encoders must match the attributes, in order")

    @cached_property
    def vectors(self) -> dict[str, Floats]:
        """Each number of the encoders, as an array over the attributes."""
        fields = [field for field in type(self.encoders[0]).model_fields if field != "attribute"]
        return {field: read_only(np.array([getattr(e, field) for e in self.encoders])) for field in fields}

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        for encoder in self.encoders[:_ENCODERS_SHOWN]:
            numbers = ", ".join(f"{field} {getattr(encoder, field):.6g}" for field in self.vectors)
            yield repr(encoder.attribute), numbers
        if len(self.encoders) > _ENCODERS_SHOWN:
            yield "...", f"and {len(self.encoders) - _ENCODERS_SHOWN:,} more attributes"
