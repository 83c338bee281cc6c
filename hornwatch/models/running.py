"""A model at work on rows that come in pieces: frozen, or as a stream that goes on learning."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from anomaly_protocols.banded.run import FrozenRun
from anomaly_protocols.clock import Timetable
from anomaly_protocols.data.dataset import Dataset, as_dataset
from anomaly_protocols.data.keys import Groups, group_rows, key_text, without_keys
from anomaly_protocols.data.times import Instants
from anomaly_protocols.errors import DataError, FirstWarning, OptionError
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.room import KeyText, Room
from anomaly_protocols.fleets.stream import FleetStream
from anomaly_protocols.model import Model
from anomaly_protocols.observations import EVERY_ROW, Observations, Observed
from anomaly_protocols.scorer import Memory
from anomaly_protocols.stream import judge_each_as_next
from anomaly_protocols.verdicts import Explained
from serialization.progress import FrozenPlace


def check_live(model: Model[Any] | Fleet, *, frozen: bool) -> None:
    """Refuse a model that cannot judge rows as they arrive."""
    name, family = model.options.name, model.options.family
    if family == "series":
        raise OptionError(
            "invalid_option", f"{name} is no stream detector: it judges a whole series at once, with score"
        )
    members: list[Any] = model.every_model()
    if frozen and family == "stream" and not any(each.ready for each in members):
        raise OptionError(
            "invalid_option",
            f"this {name} model has too little history to run frozen; learn it from more, or run it as a stream",
        )


def times_of(dataset: Dataset, model: Model[Any] | Fleet) -> Instants | None:
    """As they were given, whether or not the model reads them."""
    timetable = Timetable(
        dataset.table,
        None,
        [*(each.name for each in model.attribute_schema if each.has_weight), *model.key_columns],
    )
    with suppress(DataError):
        clock = model.time_reader
        return timetable.as_given(clock) if clock else timetable.own()
    return None


class Run:
    """Only a stream detector's model can learn on, so any other is always frozen.

    `bounds` are the arguments of a fleet's stream. They bound a frozen fleet's keys too.
    """

    def __init__(
        self,
        model: Model[Any] | Fleet,
        threshold: float | None = None,
        *,
        frozen: bool = False,
        bounds: Mapping[str, Any] | None = None,
    ) -> None:
        self.is_frozen = frozen or model.options.family != "stream"
        self._given_threshold, self._bounds = threshold, bounds or {}
        self._start(model)

    def _start(self, model: Model[Any] | Fleet) -> None:
        self.stream, self.room = None if self.is_frozen else model.stream(**self._bounds), None
        if isinstance(self.stream, FleetStream):
            self.room, model = self.stream.room, self.stream.outline
        elif self._bounds:
            self.room = Room(map(key_text, model.models_by_key()), **self._bounds)
        self.take_up(model)

    def adopt(self, names: Sequence[str]) -> None:
        """A stream with no history starts again, with these attributes."""
        self._start(self.model.with_columns(names))

    def take_up(self, model: Model[Any] | Fleet) -> None:
        """Go on, frozen, with another model."""
        self.model, self.threshold = model, model.threshold(self._given_threshold)
        self._memory: Memory = {}
        self._warning = FirstWarning()

    @property
    def losses(self) -> Counter[str]:
        return Counter() if self.room is None else self.room.losses.copy()

    def snapshot(self) -> Model[Any] | Fleet:
        return self.model if self.stream is None else self.stream.snapshot()

    def groups(self, dataset: Dataset) -> Groups:
        """Each key's rows, under the model's spelling of it. With no keys, all are under None."""
        if isinstance(self.model, Fleet):
            return group_rows(dataset.table, self.model.by, self.model.own_key)
        return {None: np.arange(len(dataset))}

    def has_model(self, key: KeyText) -> bool:
        model = self.model
        if not isinstance(model, Fleet):
            return True
        has_stand_in = model.fallback is not None and (model.fallback.can_stand_in or not self.is_frozen)
        return has_stand_in or (key if len(key) > 1 else key[0]) in model

    def holds(self, key: KeyText) -> bool:
        """Whether the key has a model, and has not been refused or dropped."""
        return self.has_model(key) if self.room is None else key in self.room and self.has_model(key)

    def expect(self, keys: Iterable[KeyText]) -> None:
        """Keys of an earlier run. A stream has them from its checkpoint, but a frozen fleet may never have met them."""
        if self.is_frozen and (room := self.room) is not None:
            room.keep([key for key in keys if key not in room])

    def expire(self) -> None:
        """Drop the keys that have been idle too long, as judging does."""
        if isinstance(self.stream, FleetStream):
            self.stream.expire()
        elif self.room is not None:
            self._forget(self.room.expire(()))
            self.room.tell()

    def judge(self, data: Any, *, explain: bool = False, times: Any = None) -> Explained:
        if self.stream is not None:
            return self.stream.judge_rows(data, self.threshold, explain=explain, times=times)
        with self._warning.only():
            judged = self._judge_frozen(data, explain, times)
        return judged if self.room is None else self._within(self.room, data, judged)

    def _judge_frozen(self, data: Any, explain: bool, times: Any) -> Explained:
        model = self.model
        if model.options.family != "stream" or model.options.has_bands:
            return model.judge_rows(data, self.threshold, explain=explain, times=times, memory=self._memory)
        dataset = as_dataset(data, infer_schema=False)
        members: list[Any] = [(None, model, EVERY_ROW)]
        if isinstance(model, Fleet):
            members, dataset = model.assign(dataset.table, frozen=True), without_keys(dataset, model.by)
        seen = Observations(dataset, model.attribute_schema)
        return judge_each_as_next([each[1:] for each in members], seen, self.threshold, explain=explain)

    def _within(self, room: Room, data: Any, judged: Explained) -> Explained:
        """The rows of keys that find no room become unknown."""
        is_judged = ~np.isnan(judged.readings.score)
        groups = self.groups(as_dataset(data, infer_schema=False)).items()
        rows = {key_text(key): own for key, own in groups if key is not None and is_judged[own].any()}
        self._forget(room.expire(rows))
        refused = room.refuse({key: len(own) for key, own in rows.items()})
        self._forget([*refused, *room.keep(key for key in rows if key not in refused)])
        room.tell()
        return judged.without(np.concatenate([rows[key] for key in refused])) if refused else judged

    def _forget(self, keys: Iterable[KeyText]) -> None:
        for key in keys:
            self._memory.pop(key, None)

    def places(self) -> tuple[FrozenPlace, ...]:
        """What a frozen model that counts rows, or looks back a row, needs to go on after a restart."""
        return tuple(
            FrozenPlace(key=key, rows=run.rows, **_as_fields(run.carried))
            for key, run in self._memory.items()
            if run.model.time_reader is None or run.model.needs_previous_row
        )

    def resume(self, places: Iterable[FrozenPlace]) -> None:
        model = self.model
        for place in places:
            key = place.key if len(place.key) != 1 else place.key[0]
            own = model.get(key, model.fallback) if isinstance(model, Fleet) else model
            fits = place.values is not None and place.values.shape[1] == len(model.attribute_schema)
            carried = Observed(place.values, place.instants, place.local) if fits else None  # type: ignore[arg-type]
            self._memory[place.key] = FrozenRun(own, place.rows, carried)


def _as_fields(carried: Observed | None) -> dict[str, Any]:
    if carried is None:
        return {}
    return carried._replace(values=np.where(np.isinf(carried.values), np.nan, carried.values))._asdict()
