"""What a model records about how it was learned."""

from typing import Any, ClassVar, Generic, TypeVar

from pydantic import Field, field_validator

from anomaly_protocols.detector import Detector
from anomaly_protocols.frozen import Frozen
from anomaly_protocols.summary import Summary

DetectorT = TypeVar("DetectorT", bound=Detector)


class Diagnostics(Frozen, Generic[DetectorT]):
    """`example_count` counts rows after the baseline policy; `options` holds every effective option."""

    # All that a detector from outside could have made changeable.
    outside_fields: ClassVar[tuple[str, ...]] = ("options",)

    model: str
    training_dataset: str
    attribute_names: tuple[str, ...]
    feature_count: int
    example_count: int = Field(ge=0, lt=2**63)
    options: DetectorT
    # Older files have none of these, and nor has a stream that began with no history.
    baseline: Summary | None = Field(default=None, exclude_if=lambda summary: summary is None)
    promised_rate: float | None = Field(default=None, gt=0, le=1, exclude_if=lambda rate: rate is None)
    metadata: dict[str, Any] = Field(default_factory=dict, exclude_if=lambda metadata: not metadata)

    @field_validator("options", mode="before")
    @classmethod
    def _fill_in_later_options(cls, stored: Any) -> Any:
        declared: Any = cls.model_fields["options"].annotation
        return declared.in_older_files() | stored if isinstance(stored, dict) else stored

    def __reduce__(self) -> tuple[Any, ...]:
        # Process pools pickle models, and pickle cannot find a parametrised class by its name.
        return _rebuild, (dict(self),)


def _rebuild(fields: dict[str, Any]) -> Any:
    return Diagnostics.__class_getitem__(type(fields["options"]))(**fields)
