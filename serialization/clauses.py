"""A model as a clause, `{"functor": name, "args": [model]}`, and back again."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from anomaly_protocols import remedies
from anomaly_protocols.errors import ModelFileError, OptionError, listing, quoted
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.frozen import first_fault
from anomaly_protocols.model import Exportable, Model
from serialization.fleets import Roster, fleet_by_functor
from serialization.terms import term_class

FORMAT_NAME = "hornwatch"
FORMAT_VERSION = 1
DEFAULT_FUNCTOR = "detector"

Clause = dict[str, Any]
Models = Exportable | Fleet | Mapping[str, Exportable]
# Nearly always a detector's model; `Any` lets callers use a fleet or fitted trends without a cast.
Loaded = Model[Any] | Any


def invalid(fault: str) -> ModelFileError:
    return ModelFileError("anomaly_detector", fault)


def export_to_clauses(model: Models, functor: str = DEFAULT_FUNCTOR) -> list[Clause]:
    """Turn a model into plain JSON values, to store wherever you like. `load_clauses` turns them back.

    Args:
        model: A model, a fleet, or a mapping from functors to models.
        functor: The name under which the model is stored.

    Returns:
        A list of clauses, each a mapping with one model and its functor.

    >>> import hornwatch as hw
    >>> (clause,) = hw.export_to_clauses(hw.learn([9, 11], "z_score"), "pump")
    >>> clause["functor"], clause["args"][0]["term"]
    ('pump', 'z_score_detector')
    """
    if isinstance(model, Fleet):
        model = fleet_by_functor(model, functor)
    models = model if isinstance(model, Mapping) else {functor: model}
    if not models:
        raise invalid("there is no model to export")
    for name, each in models.items():
        if not isinstance(name, str) or not name:
            raise OptionError("invalid_option", f"a functor is a non-empty string, not {quoted(name)}")
        if isinstance(each, Fleet):
            raise invalid("a fleet needs a file of its own")
        if not isinstance(each, Exportable):
            raise invalid(f"only a learned model can be exported, not {quoted(each)}")
    return [{"functor": name, "args": [each.model_dump(mode="json")]} for name, each in models.items()]


def load_clauses(clauses: Sequence[Mapping[str, Any]], functor: str | None = None) -> Loaded:
    """Check the clauses that `export_to_clauses` gave, and make them a model again.

    Args:
        clauses: The list of clauses.
        functor: The name of the model to load, if there are several.

    Returns:
        The model, or the fleet that the clauses make up.

    >>> import hornwatch as hw
    >>> model = hw.learn([9, 11], "z_score")
    >>> hw.load_clauses(hw.export_to_clauses(model)) == model
    True
    """
    terms = _terms_by_functor(clauses)
    choices = _outermost(terms)
    if functor is None and len(choices) > 1:
        raise ModelFileError("ambiguous_functor", f"{remedies.CHOOSE_FUNCTOR} from {listing(terms)}")
    if functor is not None and functor not in terms:
        raise ModelFileError(
            "unknown_functor", f"there is no clause {quoted(functor)}, only {listing(terms)}"
        )
    return _value(terms, choices[0] if functor is None else functor)


def load_all_clauses(clauses: Sequence[Mapping[str, Any]]) -> dict[str, Loaded]:
    terms = _terms_by_functor(clauses)
    return {functor: _value(terms, functor) for functor in _outermost(terms)}


def _outermost(terms: Mapping[str, Any]) -> list[str]:
    """A fleet's clause stands for all the others."""
    fleets = [name for name, term in terms.items() if isinstance(term, dict) and term.get("term") == "fleet"]
    return fleets[:1] or list(terms)


def _value(terms: Mapping[str, Any], functor: str) -> Loaded:
    value = _from_term(terms[functor])
    if not isinstance(value, Roster):
        return value

    def member(name: str) -> Loaded:
        try:
            return _from_term(terms[name])
        except ModelFileError as error:
            raise error.at(f"clause {quoted(name)}") from None

    try:
        return value.assemble(terms.keys() - {functor}, member)
    except ValueError as error:
        raise invalid(f"not a valid fleet: {error}") from None


def _terms_by_functor(clauses: object) -> dict[str, Any]:
    if not isinstance(clauses, list | tuple) or not clauses:
        raise invalid("expected a non-empty list of clauses")
    terms = {}
    for number, clause in enumerate(clauses):
        match clause:
            case {"functor": str(functor), "args": [term], **others} if functor and not others:
                if functor in terms:
                    raise invalid(f"more than one clause has the functor {quoted(functor)}")
                terms[functor] = term
            case _:
                raise invalid(f"clause {number} must hold just a functor and a list of one argument")
    return terms


def _from_term(term: object) -> Loaded:
    if not isinstance(term, dict) or not isinstance(term.get("term"), str):
        raise invalid("a clause's argument must be an object with a 'term'")
    if (value_class := term_class(term["term"])) is None:
        raise invalid(
            f"the term {quoted(term['term'])} is of no registered detector; "
            "install its package, import the module that registers it, or upgrade Hornwatch"
        )
    try:
        model: Any = value_class.model_validate(term)
    except ValidationError as error:
        raise invalid(f"not a valid {term['term']}: {first_fault(error)}") from None
    # A default must never stand in for a stored option: it could change between releases.
    options = getattr(model, "options", None)
    if options is not None and (unstored := type(options).model_fields.keys() - options.model_fields_set):
        raise invalid(f"not a valid {term['term']}: its options lack {listing(sorted(unstored))}")
    return model
