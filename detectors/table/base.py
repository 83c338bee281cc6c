"""What table detectors share: a raw statistic a row, and one limit that turns it into a score."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.contributions import Contribution, Remarked
from anomaly_protocols.detector import Detector
from anomaly_protocols.frozen import Floats, Mask, read_only, require
from anomaly_protocols.guards import guarded_by
from anomaly_protocols.model import Model
from anomaly_protocols.options import InOlderFiles
from anomaly_protocols.progress import progress
from anomaly_protocols.scores import score_from_raw, scores_from_raw
from anomaly_protocols.splitter import RowOrder
from detectors.numerics.kernels import Kernel, for_each_block
from detectors.table.calibration import limit_for_rate, rows_wanted
from detectors.table.contrast import Contrast, contrasted
from detectors.table.guard import guard_raw
from detectors.table.row_order import have_lone_rows, with_splitter
from detectors.table.strays import may_have_strays, without_strays
from detectors.table.validation import Validation, validation_of

# Small enough to stay in cache between the statistic and the score rule.
_BLOCK_CELLS = 1 << 19


class TableDetector(Detector):
    """A detector that judges each row on its own. `help(hw.register)` shows how to write one.

    >>> import hornwatch as hw
    >>> hw.declare("z_score").family
    'table'
    """

    family: ClassVar[str] = "table"
    takes_anomalies: ClassVar[bool] = True
    # The option that sets the method's classical limit, if there is one.
    limit_option: ClassVar[str | None] = None

    false_alarm_rate: float | None = Field(
        default=None,
        gt=0,
        le=0.5,
        description="The share of fresh normal rows that may alarm; sets the limit.",
    )
    row_order: Annotated[RowOrder, InOlderFiles("any")] = Field(
        default="auto",
        description="How rows are held out to learn the limit: at random (any), or in blocks (time). "
        "auto takes blocks if rows resemble their neighbours.",
    )
    skip_error_codes: Annotated[bool, InOlderFiles(False)] = Field(
        default=True,
        description="Whether a few values far beyond all others, such as 9999, are not learned from.",
    )

    def unused_options(self) -> dict[str, str]:
        if self.false_alarm_rate is None:
            return dict.fromkeys(("row_order", "skip_error_codes"), "without a false_alarm_rate")
        return {} if self.limit_option is None else {self.limit_option: "with a false_alarm_rate"}

    @abstractmethod
    def fit(self, baseline: Baseline) -> "TableModel[Any]": ...

    if TYPE_CHECKING:

        def learn(self, data: Any) -> "TableModel[Any]": ...

    def learn_baseline(self, baseline: Baseline) -> "TableModel[Any]":
        return self.calibrated(baseline)[0]

    def calibrated(self, baseline: Baseline) -> tuple["TableModel[Any]", Floats]:
        """The model with its limit, and the held-out statistics that set it, if a rate did."""
        if (rate := self.false_alarm_rate) is None:
            model, held_out = self.fit(baseline), np.empty(0)
        else:
            baseline = with_splitter(
                without_strays(baseline) if self.skip_error_codes else baseline, self.row_order
            )
            model, held_out = self.fit_with_held_out(baseline, rate)
            model = self.with_limit(model, held_out, baseline, rate)
        if baseline.anomalies is not None:
            model = model.model_copy(
                update=contrasted(model.raw_encoded, model.limit, held_out, baseline, rate)
            )
        return model, held_out

    def with_limit(
        self, model: "TableModel[Any]", held_out: Floats, baseline: Baseline, rate: float
    ) -> "TableModel[Any]":
        """The model with the limit that its held-out statistics give."""
        update = {
            "limit": limit_for_rate(held_out, rate),
            "validation": validation_of(baseline, held_out, rate),
        }
        # Unlike `replace`, this keeps a model's indexes, and does not check its stored rows again.
        return model.model_copy(update=update)

    def need_no_preparing(self, baselines: Sequence[Baseline], values: Floats) -> Mask:
        """Which of a stack of baselines surely have no strays, no copies and no order."""
        plain: Mask = have_lone_rows(baselines, values, self.row_order) & ~may_have_strays(values).any(axis=1)
        return plain

    def fit_with_held_out(self, baseline: Baseline, rate: float) -> tuple["TableModel[Any]", Floats]:
        """The model, and statistics of baseline rows from models that did not see them."""
        return self.fit(baseline), cross_fitted_raw(self, baseline, rate)


def cross_fitted_raw(detector: TableDetector, baseline: Baseline, rate: float) -> Floats:
    """Each fold's statistics under a model of the other folds. A lone row is judged by its own model."""
    rows = np.flatnonzero(~np.isnan(baseline.values).all(axis=1))
    folds, statistics = baseline.split().take(rows).folds(rows_wanted(rate)), []
    if not folds:
        return detector.fit(baseline).raw(read_only(baseline.values[rows]))
    with progress("calibrating", len(folds)) as advance:
        for judges, fold in folds:
            model = detector.fit(baseline.take(rows[judges]))
            for block in np.array_split(rows[fold], math.ceil(len(fold) / model.block_rows())):
                statistics.append(model.raw(read_only(baseline.values[block])))
            advance(1)
    return np.concatenate(statistics)


TableDetectorT = TypeVar("TableDetectorT", bound=TableDetector)


class TableModel(Model[TableDetectorT], Generic[TableDetectorT]):
    """A subclass adds its learned state as fields, and implements `raw` and `blame`.

    Attributes:
        limit: The raw statistic that scores 0.5.
        validation: How rows were held out, if a `false_alarm_rate` set the limit: the `row_order` that was used,
            and with blocks the `last_block_rate`.
        contrast: What it learned from known anomalies, if it was given any.

    >>> import hornwatch as hw
    >>> hw.learn([9, 11], "z_score", z_limit=2).limit
    2.0
    """

    limit: float = Field(ge=0)
    validation: Validation | None = None
    contrast: Contrast | None = Field(default=None, exclude_if=lambda contrast: contrast is None)

    @model_validator(mode="after")
    def _check_contrast(self) -> Self:
        width = len(self.attribute_schema)
        require(
            self.contrast is None or len(self.contrast.usual) == width, "contrast must know every attribute"
        )
        return self

    @abstractmethod
    @guarded_by(guard_raw)
    def raw(self, values: Floats) -> Floats:
        """The statistic, >= 0, of each row of an encoded matrix.

        NaN values are missing and must be skipped; a row of nothing else gives 0 or NaN.
        """

    def block_rows(self) -> int:
        """How many rows `raw` is given at a time."""
        return max(1, _BLOCK_CELLS // len(self.attribute_schema))

    def raw_many(self, data: Any) -> Floats:
        """The statistic behind `score_many`, before it is compared with `limit`; NaN for an empty row."""
        return self.raw_encoded(self.encode(data))

    def raw_encoded(self, values: Floats) -> Floats:
        raw = np.empty(len(values))
        for_each_block(
            lambda block: np.copyto(raw[block], self.raw(values[block])), len(values), self.block_rows()
        )
        raw[np.isnan(values).all(axis=1)] = math.nan
        return raw

    def score_encoded(self, values: Floats) -> Floats:
        scores = np.empty(len(values))
        apply_score_rule = _apply_score_rule.sized(len(values))

        def score_block(block: slice) -> None:
            apply_score_rule(values[block], *self._raw_and_limit(values[block]), scores[block])

        for_each_block(score_block, len(values), self.block_rows())
        return scores

    def score_encoded_row(self, values: Floats) -> float:
        if self.contrast is None:
            return score_from_raw(self.raw(values).item(), self.limit)
        raw, limit = self._raw_and_limit(values)
        return score_from_raw(raw.item(), limit)

    def _raw_and_limit(self, values: Floats) -> tuple[Floats, float]:
        raw = self.raw(values)
        return (
            (raw, self.limit)
            if self.contrast is None
            else (self.contrast.ratios(raw, self.limit, values), 1.0)
        )

    def contributions(
        self, cells: Any, values: Floats, expected: Floats, weights: Floats
    ) -> list[Contribution]:
        """Where the trees say more than the statistic, they share out the blame."""
        contrast, rows = self.contrast, read_only(values[None])
        if contrast is None:
            return super().contributions(cells, values, expected, weights)
        (own,), (likeness,) = contrast.parts(self.raw(rows), self.limit, rows)
        if likeness > own and (theirs := contrast.blame(values)).any():
            expected, weights = contrast.usual, theirs
        parts = super().contributions(cells, values, expected, weights)
        return (
            [Remarked.of(part, resembles=True) for part in parts]
            if likeness >= 1 or likeness > own
            else parts
        )

    def plot(self, data: Any, row: int | None = None) -> Any:
        """Draw the rows' scores beside the alarm line, and what one row is blamed for. Needs the `plot` extra.

        Args:
            data: Rows, as `score_many` takes them.
            row: The position of the row to explain. By default, that with the highest score.

        Returns:
            The matplotlib figure.

        >>> import hornwatch as hw
        >>> len(hw.learn({"heat": [19, 21], "load": [4, 6]}, "z_score").plot([[20, 5], [35, 5]]).axes)
        2
        """
        from detectors.table.drawing import draw

        return draw(self, data, row)

    def summary(self) -> Iterator[tuple[str, str]]:
        yield from super().summary()
        yield "limit", f"{self.limit:.6g}"
        if self.validation is not None:
            yield "validation", str(self.validation)
        if self.contrast is not None:
            yield "known anomalies", str(self.contrast)


@Kernel
def _apply_score_rule(values: Floats, raw: Floats, limit: float, scores: Floats) -> None:
    for row in range(len(values)):
        scores[row] = score_from_raw(raw[row], limit)
    # Reading every row again would cost a third of a z-score, so only suspects are tested for emptiness.
    for row in range(len(values)):
        if raw[row] == 0 and is_empty(values, row):
            scores[row] = math.nan


@_apply_score_rule.in_numpy(advantage=1000)
def _apply_score_rule_at_once(values: Floats, raw: Floats, limit: float, scores: Floats) -> None:
    scores[:] = scores_from_raw(raw, limit)
    suspects = np.flatnonzero(raw == 0)
    scores[suspects[np.isnan(values[suspects]).all(axis=1)]] = math.nan


def is_empty(values: Floats, row: int) -> bool:
    column = 0
    while column < values.shape[1] and math.isnan(values[row, column]):
        column += 1
    return bool(column == values.shape[1])
