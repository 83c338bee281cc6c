"""Compiling a model's kernels before its first real row."""

from typing import Any

import numpy as np

from anomaly_protocols.banded.model import BandModel
from anomaly_protocols.data.rows import RowEncoder
from anomaly_protocols.data.times.units import MINUTE
from anomaly_protocols.errors import gathered_warnings
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.frozen import read_only
from anomaly_protocols.model import Model
from anomaly_protocols.stream import StreamModel
from detectors.numerics.kernels import compiling_ahead

# Enough for the code that only batches run.
_BATCH_ROWS = 512
# A few days, at a step so short that a fit pools neighbouring slots.
_ROWS_TO_FIT, _STEP = 500, 10 * MINUTE
_ANY_TIME = "2000-01-01"


def compile_ahead(model: Model[Any] | Fleet, *, streaming: bool = True) -> None:
    """Compile, or load from the disk cache, what a table or stream model needs to score and to explain.

    No later call then pauses, and the first ones run at full speed. Other threads may score meanwhile.

    Args:
        model: A model or a fleet.
        streaming: Whether a band model will also run as a stream. One that stays frozen needs much less.

    >>> import hornwatch as hw
    >>> hw.compile_ahead(hw.learn([9, 11], "z_score"))
    """
    every = model.every_model()
    with compiling_ahead(), gathered_warnings():
        # A fleet's last model may be its fallback, which runs other code.
        for member in every[:1] + every[1:][-1:]:
            if member.options.family == "stream" and isinstance(member, BandModel):
                _exercise_bands(member, streaming)
            elif member.options.family == "band":
                member.judge_rows(
                    _dummy_rows(member)[:1] * _BATCH_ROWS, member.threshold(), times=[_ANY_TIME] * _BATCH_ROWS
                )
            elif member.options.family != "series":
                _exercise(member)


def compile_update(model: StreamModel[Any]) -> None:
    """Only what a band model's stream needs to take a row."""
    if isinstance(model, BandModel):
        times = None if model.clock is None else np.zeros(1, dtype=np.int64)
        with compiling_ahead(), gathered_warnings():
            model.stream().take(read_only(np.zeros((1, len(model.attribute_schema)))), times, times)


def _dummy_rows(model: Model[Any]) -> list[dict[str, Any]]:
    """A whole row, and one with a gap."""
    schema = model.attribute_schema
    whole = {each.name: each.categories[0] if each.categories else 0.0 for each in schema}
    first, *others = (each.name for each in schema if each.has_weight)
    return [whole, whole | {first: None}] if others else [whole]


def _exercise(model: Model[Any]) -> None:
    for row in _dummy_rows(model):
        values = RowEncoder(model.attribute_schema).encode(row)
        model.score_encoded_row(values)
        for count in (1, _BATCH_ROWS):
            model.score_encoded(read_only(np.repeat(values, count, axis=0)))
        model.explain(row)
        if isinstance(model, StreamModel):
            model.stream().update(row)


def _exercise_bands(model: BandModel[Any], streaming: bool) -> None:
    if not model.is_cold:
        times = None if model.clock is None else np.zeros(_BATCH_ROWS, dtype=np.int64)
        model.bands_at(times, times, _BATCH_ROWS)
        if model.clock is not None and not model.needs_previous_row:
            model.band_at(0, 0)
            model.explain(_dummy_rows(model)[0], _ANY_TIME)
    if streaming:
        # The model's own stream would take only rows that are later than its history.
        stream = model.for_new_keys().stream()
        rows = np.arange(_ROWS_TO_FIT)
        rising = np.repeat((rows + np.sin(rows) / 2)[:, None], len(model.attribute_schema), axis=1)
        times = None if model.clock is None else rows * _STEP
        stream.take(read_only(rising), times, times)
