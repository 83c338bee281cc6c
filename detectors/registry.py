"""Detectors by name. A model file can only name what has been registered here."""

from collections.abc import Mapping
from typing import Any, TypeVar

from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import OptionError, quoted, suggestion
from anomaly_protocols.model import Model

ModelClass = TypeVar("ModelClass", bound=type[Model[Any]])
Declaration = str | Detector | Mapping[str, Any]

_models: dict[str, type[Model[Any]]] = {}


def register(model: ModelClass) -> ModelClass:
    """Class decorator for `class MyModel(TableModel[MyDetector])`: makes the pair known by name."""
    name = _detector_of(model).name
    holder = _models.get(name, model)
    # Running a notebook cell again defines the same class anew, which is no clash.
    if (holder.__module__, holder.__qualname__) != (model.__module__, model.__qualname__):
        raise OptionError(
            "duplicate_detector", f"the name {name!r} is taken by {holder.__module__}; choose another"
        )
    _models[name] = model
    return model


def _detector_of(model: type[Model[Any]]) -> type[Detector]:
    diagnostics: Any = model.model_fields["diagnostics"].annotation
    detector = diagnostics.model_fields["options"].annotation
    if not (isinstance(detector, type) and issubclass(detector, Detector) and hasattr(detector, "name")):
        raise TypeError(
            f"{model.__name__} must subclass a model of a named detector, as in TableModel[MyDetector]"
        )
    return detector


def detector_names() -> list[str]:
    """The names of all registered detectors."""
    return sorted(_models)


def model_class(name: str) -> type[Model[Any]]:
    if not isinstance(name, str) or name not in _models:
        raise OptionError(
            "unknown_detector",
            f"there is no detector {quoted(name)}; {suggestion(str(name), detector_names())}",
        )
    return _models[name]


def detector_class(name: str) -> type[Detector]:
    return _detector_of(model_class(name))


def declare(detector: Declaration, /, **options: Any) -> Detector:
    """A detector from its name, a mapping with a "detector" key, or another detector; `options` override."""
    if isinstance(detector, Detector):
        return detector.replace(**options) if options else detector
    if isinstance(detector, Mapping):
        declared = {str(option): value for option, value in detector.items()}
        if "detector" not in declared:
            raise OptionError(
                "invalid_option",
                f"the declaration needs a 'detector' key; {suggestion('', detector_names())}",
            )
        return detector_class(declared.pop("detector"))(**declared | options)
    return detector_class(detector)(**options)
