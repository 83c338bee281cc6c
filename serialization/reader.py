"""Terms turned into checked values. What a fleet's models have in common is checked once, and then shared."""

from contextlib import suppress
from typing import Any, NamedTuple

import orjson
from pydantic import ValidationError

from anomaly_protocols.errors import ModelFileError, listing, quoted
from anomaly_protocols.frozen import Frozen, first_fault
from anomaly_protocols.model import Exportable, Model
from serialization.terms import term_class


def invalid(fault: str) -> ModelFileError:
    return ModelFileError("anomaly_detector", fault)


class Checked(NamedTuple):
    """Takes the place of a term that has been read already."""

    value: Any


class _Part(NamedTuple):
    """A field of an earlier model: as it was stored, the same as JSON, and as it was read."""

    stored: Any
    text: bytes
    value: Any


def _parts(term: dict[str, Any], value: Frozen) -> dict[str, _Part]:
    """The fields that are frozen values, or tuples of them."""
    parts = {}
    for name, own in vars(value).items():
        first = own[0] if type(own) is tuple and own else own
        if isinstance(first, Frozen) and name in term:
            with suppress(TypeError):
                parts[name] = _Part(term[name], orjson.dumps(term[name]), own)
    return parts


def _with_shared(term: dict[str, Any], parts: dict[str, _Part]) -> dict[str, Any]:
    """A part that differs once is a key's own, and is not compared again."""
    term = term.copy()
    for name, (stored, text, value) in list(parts.items()):
        try:
            # Python takes 1, 1.0 and true for equal, and JSON does NaN and null.
            is_same = term[name] == stored and orjson.dumps(term[name]) == text
        except (KeyError, TypeError, ValueError):
            is_same = False
        if is_same:
            term[name] = value
        else:
            del parts[name]
    return term


class Reader:
    """Reads the terms of one file. It compares each with the first model of its kind."""

    def __init__(self) -> None:
        self._term = ""
        self._class: type[Exportable] | None = None
        self._parts: dict[str, _Part] = {}
        self._diagnostics: dict[str, _Part] = {}
        self._options: object = None

    def value_of(self, term: object) -> Any:
        if type(term) is Checked:
            return term.value
        if not isinstance(term, dict) or not isinstance(name := term.get("term"), str):
            raise invalid("a clause's argument must be an object with a 'term'")
        if name == self._term and self._class is not None:
            return self._checked(self._class, self._shared(term))
        if (value_class := term_class(name)) is None:
            raise invalid(
                f"the term {quoted(name)} is of no registered detector; "
                "install its package, import the module that registers it, or upgrade Hornwatch"
            )
        value = self._checked(value_class, term)
        if isinstance(value, Model) and isinstance(term.get("diagnostics"), dict):
            self._term, self._class, self._options = name, value_class, value.options
            self._parts = _parts(term, value)
            self._diagnostics = _parts(term["diagnostics"], value.diagnostics)
        return value

    def _shared(self, term: dict[str, Any]) -> dict[str, Any]:
        term = _with_shared(term, self._parts)
        if type(diagnostics := term.get("diagnostics")) is dict:
            term["diagnostics"] = _with_shared(diagnostics, self._diagnostics)
        return term

    def _checked(self, value_class: type[Exportable], term: dict[str, Any]) -> Any:
        try:
            value: Any = value_class.__pydantic_validator__.validate_python(term)
        except ValidationError as error:
            raise invalid(f"not a valid {term['term']}: {first_fault(error)}") from None
        is_model = value_class is self._class
        options = value.diagnostics.options if is_model else getattr(value, "options", None)
        if options is None or options is self._options:
            return value
        # A default must never stand in for a stored option: it could change between releases.
        if unstored := type(options).model_fields.keys() - options.model_fields_set:
            raise invalid(f"not a valid {term['term']}: its options lack {listing(sorted(unstored))}")
        return value
