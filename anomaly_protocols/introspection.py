"""What `help` and `dir` show of options and models: their own fields and methods, and none of pydantic's."""

from collections.abc import Iterable, Mapping
from inspect import Parameter, Signature, cleandoc
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def own_names(owner: type[BaseModel], names: Iterable[str]) -> list[str]:
    """The names that are neither pydantic's nor Python's. The others still work."""
    hidden = set(dir(BaseModel)) - owner.model_fields.keys()
    return [name for name in names if name not in hidden and not name.startswith("__")]


class PlainHelp(ModelMetaclass):
    """`help` lists a class's members by `dir`, which only a metaclass can change."""

    def __dir__(self: Any) -> list[str]:
        return own_names(self, super().__dir__())

    @property
    def __signature__(self: Any) -> Signature:
        return Signature(
            [
                Parameter(name, Parameter.KEYWORD_ONLY, default=_default(field))
                for name, field in self.model_fields.items()
            ]
        )

    @__signature__.setter
    def __signature__(self, _: object) -> None:
        """pydantic offers one in which the names are lost among the validation rules."""


def _default(field: FieldInfo) -> Any:
    if field.is_required():
        return Parameter.empty
    return field.default if field.default_factory is None else ...


def with_options(docstring: str | None, fields: Mapping[str, FieldInfo]) -> str:
    """The docstring with a section on the options, between its prose and its example."""
    prose, prompt, example = cleandoc(docstring or "").partition("\n\n>>>")
    entries = [f"    {name}: {_described(field)}" for name, field in fields.items()]
    return "\n".join([prose, "", "Args:", *entries]) + prompt + example


def _described(field: FieldInfo) -> str:
    default = _default(field)
    facts = [
        "Required" if default is Parameter.empty else "Optional" if default is ... else f"Default {default!r}"
    ]
    if get_origin(field.annotation) is Literal:
        facts.append("one of " + ", ".join(map(repr, get_args(field.annotation))))
    bounds = [
        f"{words} {bound}"
        for rule in field.metadata
        for kind, words in _BOUNDS.items()
        if (bound := getattr(rule, kind, None)) is not None
    ]
    if bounds:
        facts.append(" and ".join(bounds))
    return f"{field.description or ''}\n        {'; '.join(facts)}.".lstrip()


def keep_purpose(schema: dict[str, Any]) -> None:
    """A JSON schema describes a class by its docstring, of which only the first paragraph is about the file."""
    purpose = schema.pop("description", "").partition("\n\n")[0]
    if purpose and not purpose.startswith("Args:"):
        schema["description"] = purpose
