"""The JSON Schema of a model file, generated from the registered models."""

from typing import Any

from anomaly_protocols.model import term_of
from detectors.registry import detector_class, detector_names, model_class
from serialization.clauses import FORMAT_NAME, FORMAT_VERSION


def _object(**properties: Any) -> dict[str, Any]:
    return {
        "type": "object",
        "properties": properties,
        "required": list(properties),
        "additionalProperties": False,
    }


def json_schema() -> dict[str, Any]:
    """Types and ranges, for editors and other languages. Loading also checks that the parts agree."""
    from pydantic.json_schema import GenerateJsonSchema, models_json_schema

    names = detector_names()
    references, definitions = models_json_schema([(model_class(name), "validation") for name in names])
    terms = [
        {
            **references[model_class(name), "validation"],
            "properties": {"term": {"const": term_of(detector_class(name))}},
        }
        for name in names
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
    return {
        "$schema": GenerateJsonSchema.schema_dialect,
        "title": "Hornwatch model file",
        **envelope,
        **definitions,
    }
