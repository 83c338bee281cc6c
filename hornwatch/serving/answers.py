"""A frozen model's answers to rows of JSON. A row is read in the same way alone and in a list."""

from collections import defaultdict
from typing import Any

import numpy as np

from anomaly_protocols.clock import TIME_COLUMN
from anomaly_protocols.contributions import causes, in_words
from anomaly_protocols.data.rows import RowEncoder
from anomaly_protocols.errors import DataError, OptionError, gathered_warnings
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.frozen import Floats, read_only
from anomaly_protocols.model import Model
from anomaly_protocols.scores import Label
from anomaly_protocols.scoring_columns import PREDICTION, REASON, SCORE, band_column_name
from anomaly_protocols.verdicts import Bands
from hornwatch.models.warming import compile_ahead
from hornwatch.serving.bodies import Row, check_row

Answer = dict[str, Any]

# Plain text is quicker to look up and to write than an enum's members.
_NORMAL, _ANOMALY = Label.NORMAL.value, Label.ANOMALY.value


class Alarmed(dict[str, Any]):
    """An answer that also knows, for the metrics, which attribute is most to blame."""

    attribute: str


class Answers:
    """With a band model, each answer also has its row's band. NaN and infinity become JSON's null."""

    def __init__(self, model: Model[Any] | Fleet, threshold: float | None) -> None:
        self.model, self.threshold = model, model.threshold(threshold)
        self.names = tuple(attribute.name for attribute in model.attribute_schema)
        self._clock, self._encoder = model.time_reader, RowEncoder(model.attribute_schema)
        columns = [clock.column or TIME_COLUMN for each in model.every_model() if (clock := each.time_reader)]
        self.time_field = next(iter(columns), None)
        self._times = {TIME_COLUMN, *columns} if columns else set()
        self._fields = (*self.names, *model.key_columns, *self._times)
        judged = model.judged_attributes if model.options.has_bands else ()
        self._band_names = [
            [band_column_name(part, name, is_alone=len(judged) == 1) for part in Bands._fields]
            for name in judged
        ]
        self.band_fields = tuple(field for fields in self._band_names for field in fields)
        self._last_asked: tuple[Model[Any], int | None] | None = None

    def one(self, row: Any) -> Answer:
        """Like `model.score`, it refuses a row that cannot be judged."""
        check_row(row, self._fields)
        return self._judge(self.model.model_for_row(row, required=True), row, self._encoder.encode(row))

    def many(self, rows: list[Any]) -> list[Answer]:
        """Like `model.score_many`, it calls such a row unknown."""
        unknown = {SCORE: None, PREDICTION: Label.UNKNOWN} | dict.fromkeys(self.band_fields)
        answers: list[Answer] = [unknown] * len(rows)
        members, groups = {}, defaultdict[int, dict[int, Floats]](dict)
        for at, row in enumerate(rows):
            try:
                check_row(row, self._fields)
                member, values = self.model.model_for_row(row), self._encoder.encode(row)
                if member is not None and self.band_fields:
                    answers[at] = self._judge(member, row, values)
                elif member is not None:
                    members[id(member)], groups[id(member)][at] = member, values
            except DataError as error:
                if error.kind != "non_empty_known_values":
                    raise error.at(f"row {at + 1}") from None
        for identity, group in groups.items():
            scores = members[identity].score_encoded(read_only(np.concatenate(list(group.values()))))
            for at, score in zip(group, scores.tolist(), strict=True):
                answers[at] = self._answer(members[identity], rows[at], score)
        return answers

    def _judge(self, member: Any, row: Row, values: Floats) -> Answer:
        if self._clock is not None and self._times.isdisjoint(row):
            raise self._clock.absent()
        score, bands, instant = member.judge_row(values, row)
        answer = self._answer(member, row, score)
        if not bands:
            return answer
        self._last_asked = member, instant
        for band, (expected, lower, upper) in zip(bands, self._band_names, strict=True):
            answer[expected], answer[lower], answer[upper] = band
        return answer

    def _answer(self, member: Model[Any], row: Row, score: float) -> Answer:
        if score >= self.threshold:
            parts = member.explain(row)
            answer = Alarmed({SCORE: score, PREDICTION: _ANOMALY, REASON: in_words(parts)})
            answer.attribute = causes(parts)[0].attribute if parts else ""
            return answer
        return {SCORE: score, PREDICTION: _NORMAL if score == score else Label.UNKNOWN}

    def age_warning(self) -> str | None:
        """What the model says if it is too old for the rows that it gets."""
        with gathered_warnings() as messages:
            if self._last_asked is not None and (instant := self._last_asked[1]) is not None:
                self._last_asked[0].check_age(instant)
        return messages[0] if messages else None

    def warm(self) -> None:
        """Compile each kernel that requests will need."""
        compile_ahead(self.model, streaming=False)


def answers_of(model: Model[Any] | Fleet, threshold: float | None = None) -> Answers:
    """It refuses a model that cannot judge a row on its own."""
    name, family = model.options.name, model.options.family
    watch = "run `hornwatch watch --model FILE`"
    if family in ("table", "band"):
        return Answers(model, threshold)
    members: list[Any] = [each for each in model.every_model() if not each.is_cold]
    if family == "series":
        fault = f"{name} judges a whole series at once; run `hornwatch score`, or learn seasonal to serve"
    elif not model.options.has_bands:
        fault = f"{name} judges a value by those before it; {watch}, or learn seasonal to serve"
    elif not any(each.ready for each in members):
        fault = f"this {name} model has too little history; learn it from more, or {watch}"
    elif model.needs_previous_row:
        fault = f"a counter is judged by its growth since the row before; learn from its rate, or {watch}"
    elif any(each.time_reader is None for each in members):
        fault = f"this {name} model counts rows; learn it from data with times, or {watch}"
    else:
        return Answers(model, threshold)
    raise OptionError("needs_stream", f"a server keeps nothing between requests, but {fault}")
