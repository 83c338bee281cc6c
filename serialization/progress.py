"""What a checkpoint keeps beside its model: how far the input has been read."""

from pydantic import Field

from anomaly_protocols.frozen import Frozen


class KeyRows(Frozen):
    """How many rows of a key were consumed. The empty key stands for all."""

    key: tuple[str, ...]
    rows: int = Field(ge=0)


class IdleKey(Frozen):
    """For how long a key has had no row."""

    key: tuple[str, ...]
    seconds: float = Field(ge=0)


class Progress(Frozen):
    """It is in the model's own file, so that the two are always of the same moment."""

    consumed: tuple[KeyRows, ...]
    idle: tuple[IdleKey, ...] = ()
