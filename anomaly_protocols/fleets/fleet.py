"""A fleet: one model per key, used like a single model."""

from collections.abc import Iterable
from datetime import timedelta
from typing import Any, TypeGuard, cast

import numpy as np

from anomaly_protocols.contributions import Contribution
from anomaly_protocols.data.counters import TELLING
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.gaps import now_empty
from anomaly_protocols.data.keys import (
    Key,
    key_text,
    without_keys,
)
from anomaly_protocols.data.tables import Table
from anomaly_protocols.display import aligned, as_html
from anomaly_protocols.errors import DataError, listing, warn
from anomaly_protocols.fleets.keyed import KeyedModels
from anomaly_protocols.fleets.room import WhenFull
from anomaly_protocols.fleets.stream import FleetStream
from anomaly_protocols.frozen import Floats, Integers
from anomaly_protocols.model import Model
from anomaly_protocols.observations import Observations
from anomaly_protocols.scorer import Memory, Scorer
from anomaly_protocols.scores import Label, label_of
from anomaly_protocols.verdicts import Explained


class Fleet(KeyedModels, Scorer):
    """Models of one declaration and one schema, by key. A row is judged by the model of its key.

    `hw.learn(data, by=...)` makes one. It is also a mapping from keys to models.

    Args:
        models: A model for each key. A key of several columns is a tuple.
        by: The column or columns that hold the key.
        unseen_keys: What becomes of a key that has no model: its rows are "unknown", are an "error", or go to the
            "fallback".
        fallback: The model for such keys.
        failures: The keys that could not be learned, each with the kind and the message of its error.

    >>> import hornwatch as hw
    >>> fleet = hw.learn({"host": ["a", "a", "b", "b"], "load": [9, 11, 90, 110]}, "z_score", by="host")
    >>> list(fleet), fleet["a"].diagnostics.example_count
    (['a', 'b'], 2)
    """

    def score(self, row: Any, time: Any = None) -> float:
        """Score one row by the model of its key.

        Args:
            row: A mapping that holds the key and the attributes.
            time: The row's time, unless that is among its entries. Only band models read it.

        >>> import hornwatch as hw
        >>> fleet = hw.learn({"host": ["a", "a", "b", "b"], "load": [9, 11, 90, 110]}, "z_score", by="host")
        >>> round(fleet.score({"host": "b", "load": 130}), 2)
        0.56
        """
        return self._model_of(row).score_at(row, time)

    def _model_of(self, row: Any) -> Model[Any]:
        return cast("Model[Any]", self.model_for_row(row, required=True))

    def predict(self, row: Any, anomaly_threshold: float | None = None, time: Any = None) -> Label:
        """Say whether one row is normal or an anomaly for its key.

        Args:
            row: A mapping that holds the key and the attributes.
            anomaly_threshold: The score from which it is an anomaly. By default, the models' own.
            time: The row's time, unless that is among its entries. Only band models read it.

        >>> import hornwatch as hw
        >>> fleet = hw.learn({"host": ["a", "a", "b", "b"], "load": [9, 11, 90, 110]}, "z_score", by="host")
        >>> print(fleet.predict({"host": "a", "load": 100}), fleet.predict({"host": "b", "load": 100}))
        anomaly normal
        """
        return label_of(self.score(row, time), self.threshold(anomaly_threshold))

    def explain(self, row: Any, time: Any = None) -> list[Contribution]:
        """Say which attributes make a row odd for its key, largest share first.

        Args:
            row: A mapping that holds the key and the attributes.
            time: The row's time, unless that is among its entries. Only band models read it.

        >>> import hornwatch as hw
        >>> fleet = hw.learn({"host": ["a", "a", "b", "b"], "load": [9, 11, 90, 110]}, "z_score", by="host")
        >>> fleet.explain({"host": "a", "load": 100})[0].expected
        10.0
        """
        return self._model_of(row).explain_at(row, time)

    def score_many(self, data: Any) -> Floats:
        """Score many rows, each by the model of its key. Each key's rows are a series of their own.

        Args:
            data: A frame, a list of mappings or a dataset, with the key's columns and the attributes.

        Returns:
            An array of scores in row order, with NaN for an empty row or an unknown key.

        >>> import hornwatch as hw
        >>> fleet = hw.learn({"host": ["a", "a", "b", "b"], "load": [9, 11, 90, 110]}, "z_score", by="host")
        >>> fleet.score_many({"host": ["a", "b", "c"], "load": [13, 100, 13]}).round(2).tolist()
        [0.56, 0.0, nan]
        """
        return self.judge_rows(data, self.threshold()).readings.score

    def judge_rows(
        self,
        data: Any,
        threshold: float,
        *,
        explain: bool = False,
        times: Any = None,
        memory: Memory | None = None,
    ) -> Explained:
        dataset, judged = as_dataset(data, infer_schema=False), None
        if assigned := self.assign(dataset.table, frozen=True):
            seen = Observations(without_keys(dataset, self.by), self.attribute_schema, times)
            self._warn_of_emptied(assigned, seen.values)
            if members := [
                (key_text(key), model, rows) for key, model, rows in assigned if model is not None
            ]:
                memory = {} if memory is None else memory
                judged = self._example.judge_members(members, seen, threshold, explain=explain, memory=memory)
        if judged is None:
            return Explained.gathered(self.judged_attributes, len(dataset), (), threshold)
        return self._with_reasons(judged, dataset) if explain and not judged.attributes else judged

    def _warn_of_emptied(
        self, assigned: list[tuple[Key | None, Model[Any] | None, Integers]], values: Floats
    ) -> None:
        """Once, for the attributes that all the rows lack, or else for those that all of some key's rows do."""
        if len(values) < TELLING or self._example.always_filled is None:
            return
        judged = [(key, model, rows) for key, model, rows in assigned if model is not None]
        weighted = [attribute.has_weight for attribute in self.attribute_schema]
        first_rows = values[[rows[0] for _, _, rows in judged]]
        has_gap = np.asarray(np.isnan(first_rows[:, weighted]).any(axis=1))
        if not has_gap.any():
            return
        # The key with the longest baseline stands for all, since each key's rows may be few.
        longest = max((model for _, model, _ in judged), key=lambda model: model.diagnostics.example_count)
        if has_gap.all() and (names := longest.emptied(values)):
            warn(now_empty(listing(names), "every row of a batch"))
            return
        suspects = (each for each, gap in zip(judged, has_gap.tolist(), strict=True) if gap)
        if emptied := {key: found for key, model, rows in suspects if (found := model.emptied(values[rows]))}:
            names = list(dict.fromkeys(name for found in emptied.values() for name in found))
            warn(now_empty(listing(names), f"a batch's rows for {listing(emptied, 5)}"))

    def explain_many(self, data: Any, rows: Iterable[int] | None = None) -> list[list[Contribution]]:
        """Explain the scores that `score_many` gives, with a list such as `explain` gives for each row.

        Args:
            data: Rows, as `score_many` takes them.
            rows: The positions of the rows to explain. By default, all of them.

        >>> import hornwatch as hw
        >>> fleet = hw.learn({"host": ["a", "a", "b", "b"], "load": [9, 11, 90, 110]}, "z_score", by="host")
        >>> [parts[0].expected for parts in fleet.explain_many({"host": ["a", "b"], "load": [50, 50]})]
        [10.0, 100.0]
        """
        dataset = as_dataset(data, infer_schema=False)
        chosen = np.arange(len(dataset))[slice(None) if rows is None else np.fromiter(rows, dtype=np.int64)]
        if len(chosen) == 0:
            return []
        wanted, found = np.isin(np.arange(len(dataset)), chosen), dict[int, list[Contribution]]()
        keyless = without_keys(dataset, self.by)
        for _, model, own in self.assign(dataset.table, frozen=True):
            if model is not None and len(places := np.flatnonzero(wanted[own])):
                explanations = model.explain_many(keyless.take(own), places)
                found.update(zip(own[places].tolist(), explanations, strict=True))
        return [found.get(row, []) for row in chosen.tolist()]

    def unscored(self, table: Table, row: int) -> DataError:
        key, model, _ = next(group for group in self.assign(table, frozen=True) if row in group[2])
        return self.no_model(key) if model is None else super().unscored(table, row)

    def stream(
        self,
        *,
        max_keys: int | None = None,
        when_full: WhenFull = "refuse",
        expire_after: float | timedelta | None = None,
    ) -> FleetStream:
        """Start one running stream per key. Only the models of a stream detector have them.

        A key that is refused or dropped is told by a warning, and counted in the stream's `losses`.

        Args:
            max_keys: The most keys to keep.
            when_full: Past that, "refuse" a new key, whose rows are then unknown, or "evict" the key that is idle
                longest.
            expire_after: A timedelta, or seconds. A key with no row for so long is dropped.

        >>> import hornwatch as hw
        >>> fleet = hw.learn({"host": ["a"] * 40, "load": [9, 11] * 20}, "adaptive_ewma", by="host")
        >>> fleet.stream(max_keys=100).update({"host": "a", "load": 30}).is_anomaly
        True
        """
        self._example.stream()
        return FleetStream(self, max_keys=max_keys, when_full=when_full, expire_after=expire_after)

    def bands(self, times: Any) -> Any:
        """The `bands` of a fleet of band models, as one frame with the key in front.

        Args:
            times: Rows with a key and a time each, or bare times, which give the bands of every key.

        >>> import numpy as np
        >>> import hornwatch as hw
        >>> load = np.random.default_rng(0).normal(100, 2, 96)
        >>> hours = np.arange("2026-01-05", "2026-01-09", dtype="datetime64[h]")
        >>> fleet = hw.learn({"host": ["a"] * 96, "time": hours, "load": load}, "seasonal", by="host")
        >>> fleet.bands(["2026-01-09 03:00"]).columns
        ['host', 'time', 'attribute', 'expected', 'lower', 'upper']
        """
        from anomaly_protocols.fleets.band_frames import fleet_bands

        return fleet_bands(self, times)

    @property
    def metadata(self) -> dict[str, Any]:
        """A copy of the mapping that `learn` was given, which each key's model holds.

        >>> import hornwatch as hw
        >>> hw.learn({"host": ["a", "a"], "load": [9, 11]}, "z_score", by="host", metadata={"v": 2}).metadata
        {'v': 2}
        """
        return self._example.metadata

    def _summary(self) -> list[tuple[str, str]]:
        lines = [("keys", listing(self)), ("unseen keys", self.unseen_keys)]
        lines += [("not learned", listing(self._failures))] if self._failures else []
        summaries = (model.diagnostics.baseline for model in self.values())
        if periods := [each.period for each in summaries if each is not None and each.period is not None]:
            lines.append(
                ("period", f"{min(first for first, _ in periods)} to {max(last for _, last in periods)}")
            )
        lines += [*self._example.purpose_lines(), *self._example.attribute_lines(), *self.option_lines()]
        return lines

    def __str__(self) -> str:
        return aligned(repr(self)[1:-1], self._summary())

    def _repr_html_(self) -> str:
        return as_html(repr(self)[1:-1], self._summary())

    def __repr__(self) -> str:
        return f"<fleet of {len(self):,} {self.options.name} models by {listing(self.by)}>"


def is_scorer(value: object) -> TypeGuard[Model[Any] | Fleet]:
    """As opposed to a declaration, or to fitted trends."""
    return isinstance(value, Scorer)
