"""What a program can rely on in whichever version is imported: names, arguments, options and flags."""

import dataclasses
import importlib
import inspect

import pydantic
import typer

import detectors
import hornwatch as hw
import serialization
from hornwatch.cli import app

OWN_PACKAGES = ("anomaly_protocols", "detectors", "hornwatch", "serialization")
MODULES = ("hornwatch.spark", "hornwatch.sklearn", "hornwatch.simulate", "hornwatch.evaluation")


def is_own(thing):
    return str(getattr(thing, "__module__", "")).split(".")[0] in OWN_PACKAGES


def arguments(function):
    """In order: name, kind, and whether it must be given."""
    return [
        [each.name, each.kind.name, each.default is each.empty and "VAR_" not in each.kind.name]
        for each in inspect.signature(function).parameters.values()
    ]


def of_class(name, kind):
    """Maps a name to its arguments, or to None if it takes none."""
    found, is_model = {name: None}, issubclass(kind, pydantic.BaseModel)
    if not is_model and (is_own(kind.__init__) or issubclass(kind, tuple)):
        found[name] = arguments(kind)
    fields = (
        kind.model_fields if is_model else kind.__dataclass_fields__ if dataclasses.is_dataclass(kind) else ()
    )
    members = dict.fromkeys(fields) | {
        each: None for base in kind.__mro__ if is_own(base) for each in vars(base)
    }
    for member in members:
        if not member.startswith(("_", "model_")):
            value = None if member in fields else getattr(kind, member)
            found[f"{name}.{member}"] = (
                arguments(value) if inspect.isroutine(value) and is_own(value) else None
            )
    return found


def names():
    found = {}
    for module in (hw, serialization, detectors, *map(importlib.import_module, MODULES)):
        own = [
            name
            for name, value in vars(module).items()
            if getattr(value, "__module__", "") == module.__name__
        ]
        for name in getattr(module, "__all__", None) or [name for name in own if name[0] != "_"]:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                found |= of_class(path, value)
            else:
                found[path] = arguments(value) if inspect.isfunction(value) else None
    return found


def flags():
    """For each command, its flags and the places of its arguments, and whether each must be given."""
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        places = [each for each in command.params if each.param_type_name == "argument"]
        found[name] = {f"argument {at}": each.required for at, each in enumerate(places)} | {
            flag: each.required
            for each in command.params
            if each not in places
            for flag in (*each.opts, *each.secondary_opts)
        }
    return found


def broken_calls(old, new):
    """How a call that suited the old arguments can fail with the new ones."""
    kinds, was_required = {name: kind for name, kind, _ in new}, {name: required for name, _, required in old}
    for at, (name, kind, _) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in kinds.values():
                yield f"takes no further arguments as {name}"
        elif kind != "KEYWORD_ONLY" and (new[at : at + 1] or [[]])[0][:2] != [name, kind]:
            yield f"{name} is no longer argument {at}"
        elif name not in kinds and "VAR_KEYWORD" not in kinds.values():
            yield f"{name} is gone"
    yield from (
        f"{name} must now be given" for name, _, required in new if required and not was_required.get(name)
    )
