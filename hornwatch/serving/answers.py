"""A frozen model's answers to rows of JSON. A row is read in the same way alone and in a list."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from anomaly_protocols.banded.clock import TIME_COLUMN
from anomaly_protocols.banded.model import BandModel
from anomaly_protocols.banded.verdicts import Bands, score_in_band
from anomaly_protocols.data.rows import RowEncoder
from anomaly_protocols.errors import DataError, OptionError, gathered_warnings
from anomaly_protocols.fleets.banded import band_models, has_bands
from anomaly_protocols.fleets.fleet import Fleet, keys_of
from anomaly_protocols.frozen import Floats, read_only
from anomaly_protocols.model import Model
from anomaly_protocols.scores import Label
from anomaly_protocols.scoring_columns import PREDICTION, SCORE, band_column_name
from hornwatch.models.reasons import in_words
from hornwatch.models.warming import compile_ahead
from hornwatch.serving.bodies import Row, check_row

Answer = dict[str, Any]

REASON = "reason"
# Plain text is quicker to look up and to write than an enum's members.
_NORMAL, _ANOMALY = Label.NORMAL.value, Label.ANOMALY.value


class Answers:
    """Of a table model, or a fleet of them. NaN and infinity in an answer become JSON's null."""

    time_field: str | None = None
    band_fields: tuple[str, ...] = ()

    def __init__(self, model: Model[Any] | Fleet, threshold: float | None) -> None:
        self.model, self.threshold = model, model.threshold(threshold)
        self.names = tuple(attribute.name for attribute in model.attribute_schema)
        self._fields = (*self.names, *keys_of(model))
        self._encoder = RowEncoder(model.attribute_schema)
        self._single = None if isinstance(model, Fleet) else model

    def one(self, row: Any) -> Answer:
        """Like `model.score`, it refuses a row that cannot be judged."""
        check_row(row, self._fields)
        if (member := self._single or self._member(row)) is None:
            assert isinstance(self.model, Fleet)
            raise self.model.no_model(self.model.key_in(row))
        return self._judge(member, row, self._encoder.encode(row))

    def many(self, rows: list[Any]) -> list[Answer]:
        """Like `model.score_many`, it calls such a row unknown."""
        unknown = {SCORE: None, PREDICTION: Label.UNKNOWN} | dict.fromkeys(self.band_fields)
        answers: list[Answer] = [unknown] * len(rows)
        members, groups = {}, defaultdict[int, dict[int, Floats]](dict)
        for at, row in enumerate(rows):
            try:
                check_row(row, self._fields)
                member, values = self._single or self._member(row), self._encoder.encode(row)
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

    def _member(self, row: Row) -> Model[Any] | None:
        if isinstance(fleet := self.model, Fleet):
            return fleet.model_for(fleet.key_in(row), frozen=True)
        return fleet

    def _judge(self, member: Model[Any], row: Row, values: Floats) -> Answer:
        return self._answer(member, row, member.score_encoded_row(values))

    def _answer(self, member: Model[Any], row: Row, score: float) -> Answer:
        if score >= self.threshold:
            return {SCORE: score, PREDICTION: _ANOMALY, REASON: in_words(member.explain(row))}
        return {SCORE: score, PREDICTION: _NORMAL}

    def age_warning(self) -> str | None:
        """What the model says if it is too old for the rows that it gets."""
        return None

    def warm(self) -> None:
        """Compile each kernel that requests will need."""
        compile_ahead(self.model, streaming=False)


class BandAnswers(Answers):
    """Of a band model, or a fleet of them: each answer also has the band at its row's time."""

    def __init__(self, model: Model[Any] | Fleet, threshold: float | None) -> None:
        super().__init__(model, threshold)
        columns = [each.clock.column or TIME_COLUMN for each in band_models(model) if each.clock]
        self.time_field = columns[0]
        self._fields = (*self._fields, *{TIME_COLUMN, *columns})
        self._band_names = [
            [band_column_name(part, name, is_alone=len(self.names) == 1) for part in Bands._fields]
            for name in self.names
        ]
        self.band_fields = tuple(field for fields in self._band_names for field in fields)
        self._last_asked: tuple[BandModel[Any], int] | None = None

    def _judge(self, member: Any, row: Row, values: Floats) -> Answer:
        clock = member.clock
        if clock.column not in row and TIME_COLUMN not in row:
            raise clock.absent()
        instant, local = clock.read_row(row, None, self.names)
        self._last_asked = member, instant
        worst, limits = 0.0, dict[str, float]()
        bands = member.band_at(instant, local)
        for value, band, (expected, lower, upper) in zip(
            values.tolist()[0], bands, self._band_names, strict=True
        ):
            limits[expected], limits[lower], limits[upper] = band
            if not math.isnan(value) and (score := score_in_band(value, *band)) > worst:
                worst = score
        return self._answer(member, row, worst) | limits

    def age_warning(self) -> str | None:
        with gathered_warnings() as messages:
            if self._last_asked is not None:
                member, instant = self._last_asked
                member.check_age(instant)
        return messages[0] if messages else None


def answers_of(model: Model[Any] | Fleet, threshold: float | None = None) -> Answers:
    """It refuses a model that cannot judge a row on its own."""
    name, family = model.options.name, model.options.family
    watch = "run `hornwatch watch --model FILE`"
    if family == "table":
        return Answers(model, threshold)
    if family == "series":
        fault = f"{name} judges a whole series at once; run `hornwatch score`, or learn seasonal to serve"
    elif not has_bands(model):
        fault = f"{name} judges a value by those before it; {watch}, or learn seasonal to serve"
    elif not (members := band_models(model)) or not any(each.ready for each in members):
        fault = f"this {name} model has too little history; learn it from more, or {watch}"
    elif any(each.needs_previous_row for each in members):
        fault = f"a counter is judged by its growth since the row before; learn from its rate, or {watch}"
    elif any(each.clock is None for each in members):
        fault = f"this {name} model counts rows; learn it from data with times, or {watch}"
    else:
        return BandAnswers(model, threshold)
    raise OptionError("needs_stream", f"a server keeps nothing between requests, but {fault}")
