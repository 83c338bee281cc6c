"""What a checkpoint keeps beside its model: how far the input has been read."""

from typing import Any, Self

from pydantic import Field, model_validator

from anomaly_protocols.frozen import Frozen, IndexVector, MatrixWithGaps, require


class KeyRows(Frozen):
    """How many rows of a key were consumed. The empty key stands for all."""

    key: tuple[str, ...]
    rows: int = Field(ge=0)


class IdleKey(Frozen):
    """For how long a key has had no row."""

    key: tuple[str, ...]
    seconds: float = Field(ge=0)


class FrozenPlace(Frozen):
    """How many rows of a key a frozen model has judged, and those of them that it looks back to."""

    key: tuple[str, ...]
    rows: int = Field(ge=0, lt=2**53)
    values: MatrixWithGaps | None = None
    instants: IndexVector | None = None
    local: IndexVector | None = None

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        lengths = {len(each) for each in (self.values, self.instants, self.local) if each is not None}
        require(len(lengths) <= 1, "values, instants and local must be equally long")
        return self


class Progress(Frozen):
    """It is in the model's own file, so that the two are always of the same moment."""

    consumed: tuple[KeyRows, ...]
    idle: tuple[IdleKey, ...] = ()
    # Only in the checkpoint of a frozen run.
    frozen: tuple[FrozenPlace, ...] | None = Field(default=None, exclude_if=lambda places: places is None)
    # Incidents and undelivered events. Whoever resumes them checks them.
    paging: dict[str, Any] | None = Field(default=None, exclude_if=lambda state: state is None)
