"""How many rows of input a checkpoint stands for, and passing over them when the input starts again."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from anomaly_protocols import limits
from anomaly_protocols.data.keys import key_text
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.room import KeyText
from anomaly_protocols.model import Model
from hornwatch.watching.batches import Batch
from serialization.progress import Progress

_ANY_KEY: KeyText = ()


class Consumed:
    """Rows are counted by key, so that each key's rows may grow apart; past the limit of keys, all together.

    An estimate counts only rows with a finite value.
    """

    def __init__(self, rows: Iterable[tuple[KeyText, int]] = (), *, is_estimate: bool = False) -> None:
        self.rows, self.is_estimate = +Counter(dict(rows)), is_estimate
        self.passed_over = self.still_to_pass = 0

    @classmethod
    def of(cls, checkpoint: Model[Any] | Fleet, progress: Progress | None) -> "Consumed":
        """A file with no record of its input can only tell how many values came after its history."""
        if progress is not None:
            return cls((count.key, count.rows) for count in progress.consumed)
        models: Any = checkpoint.models_by_key()
        rows = (
            (key_text(key), model.values_seen - model.diagnostics.example_count)
            for key, model in models.items()
        )
        return cls(rows, is_estimate=True)

    def add(self, batch: Batch) -> None:
        self.is_estimate = False
        if not batch.keys or _ANY_KEY in self.rows:
            self.rows[_ANY_KEY] += len(batch.values)
            return
        # Python takes True for 1, but they are two keys.
        for (key, _), count in Counter(zip(batch.keys, map(type, batch.keys), strict=True)).items():
            self.rows[key_text(key)] += count
        if len(self.rows) > limits.KEYS:
            self.rows = Counter({_ANY_KEY: self.rows.total()})

    def not_yet_seen(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        due, is_estimate = self.rows.copy(), self.is_estimate
        self.still_to_pass = due.total()
        for batch in batches:
            if not self.still_to_pass:
                yield batch
                continue
            kept = []
            for at, is_finite in enumerate(map(any, np.isfinite(batch.matrix()).tolist())):
                key = _ANY_KEY if _ANY_KEY in due or not batch.keys else key_text(batch.keys[at])
                if due[key] == 0:
                    kept.append(at)
                elif is_finite or not is_estimate:
                    due[key] -= 1
                    self.still_to_pass -= 1
                else:
                    self.rows[key if _ANY_KEY not in self.rows else _ANY_KEY] += 1
            self.passed_over += len(batch.values) - len(kept)
            yield batch.take(kept)
