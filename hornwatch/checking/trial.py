"""What the checks share: seeded data, a model learned from it, and ways to state what must hold."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import ContractError, HornwatchError
from anomaly_protocols.frozen import Floats
from anomaly_protocols.model import Model
from anomaly_protocols.scores import ALARM_LINE
from serialization.files import export_to_bytes, load_bytes

# The values are standard normal, so no detector can miss this one.
SPIKE = 40.0
SPIKE_ROW = 120
# The longest warm-up that the checks allow a stream.
WARM_UP = 1500
# How far scores may differ when the same sums are taken in another order.
ROUNDING = 1e-12
AWKWARD = (
    np.nan,
    np.inf,
    -np.inf,
    1e300,
    -1e300,
    np.finfo(float).max,
    np.finfo(float).min,
    5e-324,
    -0.0,
    1e16,
)


class Trial:
    """One detector under test."""

    def __init__(self, detector: Detector) -> None:
        self.detector = detector
        is_stream = detector.family == "stream"
        self.width = (
            1 if is_stream or detector.takes_one_attribute else 2 if detector.family == "series" else 3
        )
        self.baseline_size = WARM_UP if is_stream else 400

    def noise(self, count: int, seed: int) -> Floats:
        return np.random.RandomState(seed).normal(size=(count, self.width))

    def baseline(self) -> Floats:
        return self.noise(self.baseline_size, seed=0)

    @cached_property
    def model(self) -> Model[Any]:
        return self.detector.learn(self.baseline())

    def as_frame(self, rows: Floats, first_hour: int) -> dict[str, Any]:
        """One row an hour, with a category that says nothing of the numbers."""
        hours = first_hour + np.arange(len(rows))
        frame = {"time": np.datetime64("2026-01-05", "h") + hours} | {
            f"x{at}": own for at, own in enumerate(rows.T)
        }
        kinds = np.random.RandomState(first_hour).choice(["a", "b"], len(rows))
        return frame | {"kind": kinds} if self.detector.takes_categories else frame

    @cached_property
    def frame_model(self) -> Model[Any]:
        return self.detector.learn(self.as_frame(self.baseline(), first_hour=0))

    @cached_property
    def spike(self) -> float:
        """Upwards, unless the detector alarms only at one downwards."""
        up, down = (self.model.score_many(self._with(size))[SPIKE_ROW] for size in (SPIKE, -SPIKE))
        return -SPIKE if up < ALARM_LINE <= down else SPIKE

    def spiked(self) -> Floats:
        return self._with(self.spike)

    def _with(self, spike: float) -> Floats:
        rows = self.noise(200, seed=2)
        rows[SPIKE_ROW, -1] = spike
        return rows

    def awkward_batches(self) -> Iterator[Floats]:
        """Rows with each awkward value in one cell and in all; then short batches that mix them."""
        random = np.random.RandomState(3)
        for value in AWKWARD:
            rows = self.noise(5, seed=4)
            rows[1, -1] = rows[3] = value
            yield rows
        for count in (1, 1, 2, 3, 8, 12):
            rows = random.uniform(-9, 9, (count, self.width))
            yield np.where(random.random(rows.shape) < 0.4, random.choice(AWKWARD, rows.shape), rows)


def expect(condition: object, fault: str) -> None:
    if not condition:
        raise ContractError("broken_contract", fault)


def expect_same(one: Any, other: Any, fault: str, tolerance: float = 0.0) -> None:
    same_shape = np.shape(one) == np.shape(other)
    expect(same_shape and np.allclose(one, other, rtol=0, atol=tolerance, equal_nan=True), fault)


def expect_scale(scores: Floats, rows: Floats) -> None:
    expect(
        scores.dtype == np.float64 and scores.shape == (len(rows),), "there must be one float64 score a row"
    )
    wrong = np.where(np.isnan(rows).all(axis=1), ~np.isnan(scores), ~((scores >= 0) & (scores < 1)))
    at = np.argmax(wrong)
    expect(not wrong.any(), f"the row {rows[at].tolist()} scored {scores[at]}")


@contextmanager
def expect_refusal(kind: str, *words: str) -> Iterator[None]:
    try:
        yield
    except HornwatchError as error:
        is_right = error.kind == kind and all(word in error.message for word in words)
        expect(is_right, f"expected the error {kind}, but got {error.kind}: {error}")
    else:
        expect(False, f"expected the error {kind}, but got none")


def reloaded(model: Model[Any]) -> Any:
    return load_bytes(export_to_bytes(model))
