"""Model files, for whatever scores with them."""

from typing import Any

from anomaly_protocols.errors import ModelFileError
from anomaly_protocols.fleets.fleet import Fleet, is_scorer
from anomaly_protocols.model import Model
from serialization.files import FilePath, load


def load_scorer(path: FilePath, functor: str | None = None) -> Model[Any] | Fleet:
    """A model that can score, which fitted trends cannot."""
    model = load(path, functor)
    if not is_scorer(model):
        raise ModelFileError("anomaly_detector", f"{path} holds a {model}, not a detector's model")
    return model
