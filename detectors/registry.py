"""Detectors by name. A model file can only name what is registered here, or declared by an installed package."""

from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import OptionError, listing, quoted, suggestion, warn
from anomaly_protocols.model import Model

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint, EntryPoints

ModelClass = TypeVar("ModelClass", bound=type[Model[Any]])
Declaration = str | Detector | Mapping[str, Any]

# Each name with the module that registers it. Importing all of them would take a third of a cold start.
BUILT_IN = {
    "subsequence": "detectors.series.subsequence",
    "trend": "detectors.series.trend",
    "adaptive_ewma": "detectors.stream.adaptive_ewma",
    "novelty": "detectors.stream.novelty",
    "seasonal": "detectors.seasonal.detector",
    "spot": "detectors.stream.spot",
    "xtreme": "detectors.stream.xtreme",
    "regression": "detectors.regression.detector",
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

ENTRY_POINT_GROUP = "hornwatch.detectors"

_models: dict[str, type[Model[Any]]] = {}


def register(model: ModelClass) -> ModelClass:
    """Make a detector of your own known by its name. Use it as a decorator on the model's class.

    Args:
        model: A model class that names its detector, as `class MyModel(TableModel[MyDetector])` does.

    Returns:
        The same class.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> class Distance(hw.TableDetector):
    ...     name = "distance"
    ...     def fit(self, baseline):
    ...         return DistanceModel.learned(self, baseline, centre=np.nanmean(baseline.values, axis=0), limit=5)
    >>> @hw.register
    ... class DistanceModel(hw.TableModel[Distance]):
    ...     centre: hw.Vector
    ...     def raw(self, values):
    ...         return np.nansum(abs(values - self.centre), axis=1)
    ...     def blame(self, row):
    ...         return self.centre, abs(row - self.centre)
    >>> hw.learn([9, 11], "distance").score(15)
    0.5
    """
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


def _plugins() -> "EntryPoints":
    """What installed packages declare. Reading that takes time, so a built-in name never comes here."""
    from importlib.metadata import entry_points

    return entry_points(group=ENTRY_POINT_GROUP)


def _load_plugin(name: str) -> None:
    entries = {entry.value: entry for entry in _plugins().select(name=name)}
    if len(entries) > 1:
        raise OptionError(
            "duplicate_detector",
            f"installed packages declare the detector {name!r} as {listing(sorted(entries))}; keep only one",
        )
    for entry in entries.values():
        try:
            loaded = entry.load()
            if isinstance(loaded, type) and issubclass(loaded, Model):
                register(loaded)
        except Exception as error:
            raise _broken_plugin(entry, f"raised {quoted(error, 200)}") from error
        if name not in _models:
            raise _broken_plugin(entry, "registers no detector of that name")


def _broken_plugin(entry: "EntryPoint", fault: str) -> OptionError:
    package = entry.dist.name if entry.dist else entry.module
    return OptionError(
        "broken_plugin",
        f"the package {package!r} declares the detector {entry.name!r}, but {entry.value} {fault}; "
        "repair or uninstall that package",
    )


def detector_names() -> list[str]:
    """The names of all detectors: built in, registered, or declared by an installed package.

    >>> import hornwatch as hw
    >>> "z_score" in hw.detector_names()
    True
    """
    return sorted({*BUILT_IN, *_models, *_plugins().names})


def is_detector(name: str) -> bool:
    return name in BUILT_IN or name in _models or name in _plugins().names


def usable_names() -> Iterator[str]:
    """`detector_names`, with a warning in place of each that cannot be loaded."""
    for name in detector_names():
        try:
            model_class(name)
        except OptionError as error:
            warn(error.message)
        else:
            yield name


def model_class(name: str) -> type[Model[Any]]:
    if isinstance(name, str) and name not in _models:
        if name in BUILT_IN:
            import_module(BUILT_IN[name])
        else:
            _load_plugin(name)
    if not isinstance(name, str) or name not in _models:
        raise OptionError(
            "unknown_detector",
            f"there is no detector {quoted(name)}; {suggestion(str(name), detector_names())}",
        )
    return _models[name]


def detector_class(name: str) -> type[Detector]:
    return _detector_of(model_class(name))


def declare(detector: Declaration, /, **options: Any) -> Detector:
    """Make a detector with checked options, ready to learn.

    Args:
        detector: A name, a mapping with a "detector" key beside the options, or another detector.
        **options: Options to set. They override those that `detector` has.

    >>> import hornwatch as hw
    >>> hw.declare("z_score", z_limit=2).declaration()
    {'detector': 'z_score', 'z_limit': 2.0}
    """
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
