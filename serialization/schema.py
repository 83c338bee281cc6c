"""The JSON Schema of a model file, generated from the registered models."""

from typing import Any

from anomaly_protocols.frozen import Frozen
from serialization.clauses import FORMAT_NAME, FORMAT_VERSION
from serialization.progress import Progress
from serialization.terms import term_classes


def _object(**properties: Any) -> dict[str, Any]:
    return {
        "type": "object",
        "properties": properties,
        "required": list(properties),
        "additionalProperties": False,
    }


def json_schema() -> dict[str, Any]:
    """The JSON Schema of a model file, for editors and other languages.

    It gives types and ranges. Loading a file also checks that its parts agree.

    >>> import hornwatch as hw
    >>> hw.json_schema()["required"]
    ['format', 'version', 'clauses']
    """
    from pydantic.json_schema import GenerateJsonSchema, models_json_schema

    classes = term_classes()
    described: list[type[Frozen]] = [*classes.values(), Progress]
    references, definitions = models_json_schema([(value_class, "validation") for value_class in described])
    terms = [
        {**references[value_class, "validation"], "properties": {"term": {"const": term}}}
        for term, value_class in classes.items()
    ]
    clause = _object(
        functor={"type": "string", "minLength": 1},
        args={"type": "array", "items": {"oneOf": terms}, "minItems": 1, "maxItems": 1},
    )
    envelope = _object(
        format={"const": FORMAT_NAME},
        version={"const": FORMAT_VERSION},
        clauses={"type": "array", "items": clause, "minItems": 1},
    )
    envelope["properties"]["progress"] = references[Progress, "validation"]
    return {
        "$schema": GenerateJsonSchema.schema_dialect,
        "title": "Hornwatch model file",
        **envelope,
        **definitions,
    }
