"""What a server says of its model: a summary, and an OpenAPI description."""

import datetime
from typing import Any

from anomaly_protocols.data.attributes import Attribute
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.scores import ALARM_LINE, Label
from anomaly_protocols.scoring_columns import PREDICTION, REASON, SCORE
from hornwatch.serving.answers import Answers
from hornwatch.serving.refusals import JSON
from hornwatch.serving.served import ServedFile

Json = dict[str, Any]

_NUMBER = {"type": ["number", "null"]}
_TEXT = {"type": "string"}
_SCALAR = {"type": ["string", "number", "boolean", "null"]}


def promised_rate(answers: Answers) -> float | None:
    """The promise holds only at the usual alarm line."""
    return answers.model.promised_rate if answers.threshold == ALARM_LINE else None


def summary(file: ServedFile) -> Json:
    (answers, written), fault = file.loaded, file.fault
    model = answers.model
    if isinstance(model, Fleet):
        own = {"by": model.by, "key_count": len(model), "unseen_keys": model.unseen_keys}
    else:
        own = {"training_dataset": model.training_dataset, "example_count": model.diagnostics.example_count}
    return {
        "detector": model.options.name,
        "attributes": [attribute.model_dump(mode="json") for attribute in model.attribute_schema],
        "time": answers.time_field,
        **own,
        "options": model.options.model_dump(mode="json"),
        "metadata": model.metadata,
        "threshold": answers.threshold,
        "false_alarm_rate": promised_rate(answers),
        "written": datetime.datetime.fromtimestamp(written, datetime.UTC),
        "reload_error": None if fault is None else {"kind": fault.kind, "message": fault.message},
    }


def openapi(answers: Answers, max_rows: int) -> Json:
    from hornwatch import __version__

    refused = _response("Bad input", _named("Refusal"))
    score = {
        "operationId": "score",
        "summary": "Score a row, or a list of rows in order",
        "requestBody": {"required": True, "content": {JSON: {"schema": _one_or_list("Row", max_rows)}}},
        "responses": {"200": _response("Scored", _one_or_list("Answer", max_rows)), "4XX": refused},
    }
    metrics = {"description": "Metrics for Prometheus", "content": {"text/plain": {"schema": _TEXT}}}
    others = {
        "health": _response("The server is ready", {"type": "object"}),
        "model": _response("The model in service", {"type": "object"}),
        "metrics": metrics,
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": f"Hornwatch: {answers.model.options.name}", "version": __version__},
        "paths": {"/score": {"post": score}}
        | {
            f"/{name}": {"get": {"operationId": name, "responses": {"200": ok}}}
            for name, ok in others.items()
        },
        "security": [{}, {"bearer": []}],
        "components": {
            "securitySchemes": {"bearer": {"type": "http", "scheme": "bearer"}},
            "schemas": {
                "Row": _row(answers),
                "Answer": _answer(answers),
                "Refusal": _object({"error": _object({"kind": _TEXT, "message": _TEXT})}),
            },
        },
    }


def _row(answers: Answers) -> Json:
    fields: Json = dict.fromkeys(answers.model.key_columns, _SCALAR)
    if answers.time_field is not None:
        fields[answers.time_field] = {"type": ["string", "number"], "description": "ISO 8601, or an epoch"}
    schema = answers.model.attribute_schema
    unweighted = {each.name: _SCALAR for each in schema if not each.has_weight}
    return _object(fields | {each.name: _attribute(each) for each in schema if each.has_weight}, unweighted)


def _attribute(attribute: Attribute) -> Json:
    """Categories are examples rather than an enum, since an unseen one is scored too."""
    return _NUMBER if attribute.is_continuous else _SCALAR | {"examples": attribute.categories}


def _answer(answers: Answers) -> Json:
    verdict = {SCORE: _NUMBER | {"minimum": 0, "exclusiveMaximum": 1}, PREDICTION: {"enum": list(Label)}}
    return _object(verdict | dict.fromkeys(answers.band_fields, _NUMBER), {REASON: _TEXT})


def _object(required: Json, optional: Json | None = None) -> Json:
    return {"type": "object", "properties": required | (optional or {}), "required": list(required)}


def _named(schema: str) -> Json:
    return {"$ref": f"#/components/schemas/{schema}"}


def _one_or_list(schema: str, most: int) -> Json:
    return {"oneOf": [_named(schema), {"type": "array", "items": _named(schema), "maxItems": most}]}


def _response(description: str, schema: Json) -> Json:
    return {"description": description, "content": {JSON: {"schema": schema}}}
