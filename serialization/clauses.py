"""A model as a clause, `{"functor": name, "args": [model]}`, and back again."""

from collections.abc import Mapping, Sequence
from typing import Any

from anomaly_protocols import remedies
from anomaly_protocols.errors import ModelFileError, OptionError, listing, quoted
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.model import Exportable, Model
from serialization.fleets import Roster, fleet_by_functor, is_roster
from serialization.reader import Reader, invalid

FORMAT_NAME = "hornwatch"
FORMAT_VERSION = 1
DEFAULT_FUNCTOR = "detector"

Clause = dict[str, Any]
Models = Exportable | Fleet | Mapping[str, Exportable]
# Nearly always a detector's model; `Any` lets callers use a fleet or fitted trends without a cast.
Loaded = Model[Any] | Any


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
        model = dict(fleet_by_functor(model, functor))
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
    fleets = [name for name, term in terms.items() if is_roster(term)]
    return fleets[:1] or list(terms)


def _value(terms: Mapping[str, Any], functor: str) -> Loaded:
    reader = Reader()
    value = reader.value_of(terms[functor])
    if not isinstance(value, Roster):
        return value

    def member(name: str) -> Loaded:
        try:
            return reader.value_of(terms[name])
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
        if (entry := functor_and_term(clause)) is None:
            raise invalid(f"clause {number} must hold just a functor and a list of one argument")
        if entry[0] in terms:
            raise invalid(f"more than one clause has the functor {quoted(entry[0])}")
        terms[entry[0]] = entry[1]
    return terms


def functor_and_term(clause: object) -> tuple[str, Any] | None:
    """None if it is no clause."""
    if isinstance(clause, (dict, Mapping)) and len(clause) == 2:
        functor, arguments = clause.get("functor"), clause.get("args")
        if (
            functor
            and isinstance(functor, str)
            and isinstance(arguments, (list, tuple))
            and len(arguments) == 1
        ):
            return functor, arguments[0]
    return None
