"""Values on their way to a stream."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from anomaly_protocols.data.keys import Key, key_text
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.stream import StreamModel


@dataclass
class Batch:
    """Values with their line numbers. `times`, `truths` and `keys` are empty where the input has none."""

    lines: list[int] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    times: list[Any] = field(default_factory=list)
    truths: list[bool] = field(default_factory=list)
    keys: list[Key] = field(default_factory=list)

    def take(self, places: Sequence[int]) -> "Batch":
        return Batch(
            **{name: column and [column[at] for at in places] for name, column in vars(self).items()}
        )


def in_frames(batches: Iterable[Batch], frames: int, size: int) -> Iterator[Batch]:
    """The first `frames` × `size` values, at most `size` at a time."""
    remaining = frames * size
    for batch in batches:
        wanted = range(min(remaining, len(batch.values)))
        for start in range(0, max(1, len(wanted)), size):
            yield batch.take(wanted[start : start + size])
        remaining -= len(wanted)
        if not remaining:
            return


def not_yet_seen(batches: Iterable[Batch], checkpoint: StreamModel[Any] | Fleet) -> Iterator[Batch]:
    """Without the values that the checkpoint has taken in since it was learned, key by key."""
    models: Any = checkpoint if isinstance(checkpoint, Fleet) else {(): checkpoint}
    seen = Counter(
        {key_text(key): model.values_seen - model.diagnostics.example_count for key, model in models.items()}
    )
    for batch in batches:
        if not (seen := +seen):
            yield batch
            continue
        kept = []
        for at, value in enumerate(batch.values):
            if seen[text := key_text(batch.keys[at] if batch.keys else ())] > 0:
                seen[text] -= math.isfinite(value)
            else:
                kept.append(at)
        yield batch.take(kept)
