"""What a clause can hold, by term: the models of registered detectors, and values registered here."""

from collections.abc import Callable

from anomaly_protocols.errors import ModelFileError, OptionError
from anomaly_protocols.model import TERM_SUFFIX, Exportable
from detectors.registry import is_detector, model_class, usable_names
from serialization.fleets import Roster

_others: dict[str, Callable[[], type[Exportable]]] = {"fleet": lambda: Roster}


def register_term(term: str, value_class: Callable[[], type[Exportable]]) -> None:
    """For a value that is no detector's model. Its class is fetched only when a file holds one."""
    _others[term] = value_class


def term_class(term: str) -> type[Exportable] | None:
    if term in _others:
        return _others[term]()
    name = term.removesuffix(TERM_SUFFIX)
    try:
        return model_class(name) if name != term and is_detector(name) else None
    except OptionError as error:
        raise ModelFileError(error.kind, error.message) from error


def term_classes() -> dict[str, type[Exportable]]:
    models = {name + TERM_SUFFIX: model_class(name) for name in usable_names()}
    return models | {term: value_class() for term, value_class in _others.items()}
