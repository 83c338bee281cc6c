"""Detectors by name. A model file can only name what has been registered here."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any, TypeVar

from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import OptionError, quoted, suggestion
from anomaly_protocols.model import Model

ModelClass = TypeVar("ModelClass", bound=type[Model[Any]])
Declaration = str | Detector | Mapping[str, Any]

# Each name with the module that registers it. Importing all of them would take a third of a cold start.
BUILT_IN = {
    "subsequence": "detectors.series.subsequence",
    "trend": "detectors.series.trend",
    "adaptive_ewma": "detectors.stream.adaptive_ewma",
    "novelty": "detectors.stream.novelty",
    "seasonal": "detectors.stream.seasonal.detector",
    "spot": "detectors.stream.spot",
    "xtreme": "detectors.stream.xtreme",
    "auto": "detectors.table.auto",
    "cusum": "detectors.table.cusum",
    "ewma": "detectors.table.ewma",
    "iqr": "detectors.table.iqr",
    "isolation_forest": "detectors.table.isolation_forest",
    "knn_distance": "detectors.table.knn_distance",
    "lof": "detectors.table.lof",
    "mahalanobis": "detectors.table.mahalanobis",
    "modified_z_score": "detectors.table.modified_z_score",
    "one_class_svm": "detectors.table.one_class_svm",
    "z_score": "detectors.table.z_score",
}

_models: dict[str, type[Model[Any]]] = {}


def register(model: ModelClass) -> ModelClass:
    """Class decorator for `class MyModel(TableModel[MyDetector])`: makes the pair known by name."""
    name = _detector_of(model).name
    holder = _models.get(name, model)
    home = BUILT_IN.get(name, holder.__module__)
    # Running a notebook cell again defines the same class anew, which is no clash.
    if (home, holder.__qualname__) != (model.__module__, model.__qualname__):
        raise OptionError("duplicate_detector", f"the name {name!r} is taken by {home}; choose another")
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
    return sorted({*BUILT_IN, *_models})


def model_class(name: str) -> type[Model[Any]]:
    if isinstance(name, str) and name in BUILT_IN and name not in _models:
        import_module(BUILT_IN[name])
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
