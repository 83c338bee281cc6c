"""Scoring rows, whole or in pieces, and the columns that it adds to them."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from anomaly_protocols.banded.detector import require_bands
from anomaly_protocols.data.columns import as_array
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.new_frames import library_of
from anomaly_protocols.data.tables import Table
from anomaly_protocols.data.times import Instants
from anomaly_protocols.errors import OptionError, quoted
from anomaly_protocols.fleets.fleet import Fleet, is_scorer
from anomaly_protocols.frozen import Floats, Integers
from anomaly_protocols.model import Model
from anomaly_protocols.scores import Label, label_codes
from anomaly_protocols.scoring_columns import PREDICTION, REASON, SCORE, band_column_name, check_free
from anomaly_protocols.verdicts import Bands, Explained
from hornwatch.models.queue import checked_top, highest, reasons_for
from hornwatch.models.running import Run

_LABELS = pl.Series(PREDICTION, list(Label), dtype=pl.Enum([label.value for label in Label]))


class Scoring:
    """A stream goes on from one piece to the next, but a band model stays frozen."""

    def __init__(
        self,
        model: Model[Any] | Fleet,
        threshold: float | None,
        *,
        explain: bool,
        bands: bool,
        top: int | None = None,
    ) -> None:
        if bands:
            require_bands(model.options)
        self._run = Run(model, threshold, frozen=model.options.has_bands)
        self._explain, self._bands = explain, bands
        self._top, self._best = None if top is None else checked_top(top), np.empty(0)
        # With `top`, how many of all rows have each label.
        self.counts: Integers | None = None

    def scored(self, piece: Any) -> tuple[Integers | None, list[pl.Series]]:
        """The added columns. With `top`, only of some rows: those that are among the highest so far, in that order."""
        run, top = self._run, self._top
        judged = run.judge(piece, explain=self._explain and (top is None or run.model.options.has_bands))
        if top is None:
            return None, list(self._columns(judged))
        scores = judged.readings.score
        counts = np.bincount(label_codes(scores, run.threshold), minlength=len(Label))
        self.counts = counts if self.counts is None else self.counts + counts
        rows = highest(scores, top, self._best[-1] if len(self._best) == top else -1.0)
        self._best = np.sort(np.append(self._best, scores[rows]))[::-1][:top]
        rows = rows[scores[rows] >= self._best[-1]] if len(rows) else rows
        reasons = reasons_for(run, piece, judged, rows.tolist()) if self._explain else []
        return rows, list(self._columns(judged.take(rows)._replace(reasons=dict(enumerate(reasons)))))

    def _columns(self, judged: Explained) -> Iterator[pl.Series]:
        scores = judged.readings.score
        yield from verdict_columns(scores, self._run.threshold)
        for at, attribute in enumerate(judged.attributes if self._bands else ()):
            for part in Bands._fields:
                name = band_column_name(part, attribute, is_alone=len(judged.attributes) == 1)
                yield limit_column(name, getattr(judged.verdicts, part)[:, at])
        if self._explain:
            yield pl.Series(REASON, list(map(judged.reasons.get, range(len(scores)))), dtype=pl.String)


def verdict_columns(scores: Floats, threshold: float) -> list[pl.Series]:
    return [pl.Series(SCORE, scores, nan_to_null=True), _LABELS.gather(label_codes(scores, threshold))]


def limit_column(name: str, numbers: Floats) -> pl.Series:
    """An absent limit is left empty, since not every format has infinity."""
    return pl.Series(name, np.where(np.isinf(numbers), np.nan, numbers), nan_to_null=True)


def score(
    model: Model[Any] | Fleet,
    data: Any,
    *,
    threshold: float | None = None,
    explain: bool = False,
    bands: bool = False,
    top: int | None = None,
) -> Any:
    """Give rows back with their scores and predictions beside them, as `hornwatch score` does.

    Args:
        model: A model or a fleet.
        data: Rows, as `score_many` takes them.
        threshold: The score from which a row is an anomaly. By default, the model's own.
        explain: Whether to add each alarm's `reason`.
        bands: Whether to add a band model's `expected`, `lower` and `upper`.
        top: Keep only so many rows: those with the highest scores, in that order. With `explain`, each has a reason.

    Returns:
        The frame, with its index and all its columns, plus `anomaly_score` and `prediction`. Other data comes back
        as a polars frame.

    >>> import hornwatch as hw
    >>> model = hw.learn({"heat": [19, 21]}, "z_score")
    >>> hw.score(model, {"heat": [20, 35]}, explain=True).row(1)[2:]
    ('anomaly', 'heat is 35, expected 20')
    """
    if not is_scorer(model):
        raise OptionError("invalid_option", f"score needs a learned model first, not {quoted(model)}")
    data = data.collect() if isinstance(data, pl.LazyFrame) else data
    scoring, dataset = (
        Scoring(model, threshold, explain=explain, bands=bands, top=top),
        as_dataset(data, infer_schema=False),
    )
    if len(dataset) == 1:
        model.every_model()[0].check_lone_row()
    rows, columns = scoring.scored(dataset)
    added = {
        column.name: column.cast(pl.String) if column.name == PREDICTION else column for column in columns
    }
    check_free(added, dataset.table.names, "the data")
    if library_of(data) == "pandas":
        frame = data if hasattr(data, "columns") else data.to_frame()
        frame = frame if rows is None else frame.iloc[rows]
        return frame.assign(**{name: column.to_numpy() for name, column in added.items()})
    if hasattr(data, "append_column"):
        data = data if rows is None else data.take(rows)
        for name, column in added.items():
            data = data.append_column(name, column.to_arrow())
        return data
    frame = _as_polars(data, dataset.table)
    return (frame if rows is None else frame[rows]).hstack(list(added.values()))


def _as_polars(data: Any, table: Table) -> pl.DataFrame:
    """Named columns go to polars as they came, since a table keeps only what a model needs of their types."""
    if isinstance(data, pl.DataFrame):
        return data
    is_named = isinstance(data, Mapping) or (isinstance(data, list) and data and isinstance(data[0], dict))
    if is_named:
        # Polars refuses some data, such as times in units that it lacks.
        with suppress(ValueError, TypeError, pl.exceptions.PolarsError):
            return pl.DataFrame(data, strict=False, infer_schema_length=None)
    columns = {name: as_array(table.column(name)) for name in table.names}
    cells = {
        name: (Instants.of(own) if own.dtype.kind == "M" else own).tolist() for name, own in columns.items()
    }
    return pl.DataFrame(cells, strict=False)
