"""`hornwatch show` and `hornwatch detectors`."""

from typing import Annotated, Any

import orjson
import typer

from detectors.registry import detector_class, usable_names
from hornwatch.cli import common
from serialization import load, load_all

_BOUNDS = {"minimum": ">=", "exclusiveMinimum": ">", "maximum": "<=", "exclusiveMaximum": "<"}


def show(model_file: common.ModelFile, functor: common.Functor = None) -> None:
    """Check a model file and summarise it."""
    models = load_all(model_file) if functor is None else {functor: load(model_file, functor)}
    for name, model in models.items():
        print(f"{model_file}, clause {name!r}: a valid {model}")


def list_detectors(name: Annotated[str | None, typer.Argument(help="Only this detector.")] = None) -> None:
    """List the detectors with their options and defaults."""
    from rich.table import Table

    for detector in map(detector_class, usable_names() if name is None else [name]):
        options = Table("option", "default", "valid", "meaning", box=None, padding=(0, 0, 0, 2))
        options.columns[0].no_wrap = True
        properties = detector.model_json_schema()["properties"]
        defaults = detector.model_construct().model_dump(mode="json")
        for option in detector.model_fields:
            schema = properties[option]
            default = orjson.dumps(defaults[option]).decode() if option in defaults else "required"
            options.add_row(option, default, _valid(schema), schema.get("description", ""))
        purpose = (detector.__doc__ or "").partition("\n")[0]
        common.display(f"{detector.name} ({detector.family}): {purpose}", options, "")


def _valid(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        return ", or ".join(map(_valid, schema["anyOf"]))
    if choices := schema.get("enum", [schema["const"]] if "const" in schema else None):
        return ", ".join(map(str, choices))
    bounds = [f"{sign} {schema[key]:,}" for key, sign in _BOUNDS.items() if key in schema]
    return " and ".join(bounds) or str(schema.get("type", "")).replace("array", "list").replace(
        "object", "mapping"
    )
