"""Learned state with one small, readable record for each attribute."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import Any, Generic, TypeVar

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline, stacked
from anomaly_protocols.frozen import Floats, Frozen, require
from detectors.numerics.statistics import column_moments, usable_spread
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
    return list(map(MeanEncoder.model_validate, next(mean_encoder_fields([baseline]))))


def mean_encoder_fields(baselines: Sequence[Baseline]) -> Iterator[tuple[dict[str, Any], ...]]:
    """The fields of each baseline's encoders, for baselines of one schema and size."""
    names = [attribute.name for attribute in baselines[0].schema]
    values = baselines[0].values if len(baselines) == 1 else stacked(baselines)
    moments = (part.reshape(-1, len(names)).tolist() for part in column_moments(values))
    for means, deviations in zip(*moments, strict=True):
        yield tuple(
            {"attribute": name, "mean": mean, "scale": usable_spread(deviation)}
            for name, mean, deviation in zip(names, means, deviations, strict=True)
        )


@cache
def _numbers_of(encoder: type[Encoder]) -> tuple[str, ...]:
    return tuple(field for field in encoder.model_fields if field != "attribute")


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
        fields = _numbers_of(type(self.encoders[0]))
        table = np.array([[getattr(encoder, field) for encoder in self.encoders] for field in fields])
        table.setflags(write=False)
        return {field: table[at] for at, field in enumerate(fields)}

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        for encoder in self.encoders[:_ENCODERS_SHOWN]:
            numbers = ", ".join(f"{field} {getattr(encoder, field):.6g}" for field in self.vectors)
            yield repr(encoder.attribute), numbers
        if len(self.encoders) > _ENCODERS_SHOWN:
            yield "...", f"and {len(self.encoders) - _ENCODERS_SHOWN:,} more attributes"
