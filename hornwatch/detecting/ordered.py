"""A dataset in time order, on its way to a judgement."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.frozen import Floats, Integers, Mask
from anomaly_protocols.model import Model
from anomaly_protocols.series import Times
from hornwatch.detecting.incidents import Incident
from hornwatch.detecting.traces import Channel, Trace

# The usual range holds all but this share of the calm points on each side.
_UNUSUAL_SHARE = 0.005


class Judgement(NamedTuple):
    model: Model[Any]
    trace: Trace
    incidents: list[Incident]
    # If there is no incident, what came nearest to being one.
    near_misses: Sequence[Incident] = ()
    # The attributes for which no relation to the others could be sought.
    unrelated: Sequence[str] = ()


@dataclass(frozen=True)
class Ordered:
    """A dataset in time order, without its labels. `usable` marks the rows that may be learned from."""

    dataset: Dataset
    rows: Integers
    times: Times | None
    values: Floats
    usable: Mask
    threshold: float
    key: Any

    def trace(
        self, scores: Floats, expected: Floats | None, limits: tuple[Floats, Floats] | None = None
    ) -> Trace:
        channels = []
        for at, attribute in enumerate(self.dataset.schema):
            values = self.values[:, at]
            center = np.full(len(values), np.nan) if expected is None else expected[:, at]
            if attribute.is_continuous:
                usual = (
                    (limits[0][:, at], limits[1][:, at])
                    if limits
                    else _usual(values, center, scores < self.threshold)
                )
                channels.append(Channel(attribute.name, values, center, *usual))
        return self.trace_of(channels, scores, is_series=expected is not None)

    @property
    def zone(self) -> str | None:
        return None if self.times is None else self.dataset.zone

    def trace_of(self, channels: Sequence[Channel], scores: Floats, *, is_series: bool) -> Trace:
        places = self.dataset.ids if self.dataset.ids.dtype.kind == "i" else self.rows
        places = places if self.times is None else self.times
        return Trace(
            self.rows, places, scores, tuple(channels), self.threshold, is_series, self.key, self.zone
        )


def _usual(values: Floats, expected: Floats, calm: Mask) -> tuple[Floats, Floats]:
    center, calm = np.nan_to_num(expected), calm & np.isfinite(values)
    if not calm.any():
        return center + np.nan, center + np.nan
    low, high = np.quantile((values - center)[calm], [_UNUSUAL_SHARE, 1 - _UNUSUAL_SHARE])
    seen = values[calm].min(), values[calm].max()
    return np.clip(center + low, *seen), np.clip(center + high, *seen)
