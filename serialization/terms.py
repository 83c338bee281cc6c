"""What a clause can hold, by term: the models of registered detectors, and values registered here."""

from typing import TypeVar

from anomaly_protocols.model import Exportable, term_of
from detectors.registry import detector_class, detector_names, model_class

ExportableClass = TypeVar("ExportableClass", bound=type[Exportable])

_others: dict[str, type[Exportable]] = {}


def register_term(value_class: ExportableClass) -> ExportableClass:
    """Class decorator for a value that is no detector's model. Its `term` field must have a default."""
    _others[value_class.__pydantic_fields__["term"].default] = value_class
    return value_class


def term_classes() -> dict[str, type[Exportable]]:
    return {term_of(detector_class(name)): model_class(name) for name in detector_names()} | _others
