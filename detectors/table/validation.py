"""The record of how a limit was learned, and the warning when the baseline's own end already breaks it."""

from typing import Literal

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.errors import listing, warn
from anomaly_protocols.frozen import Floats, Frozen, Mask
from anomaly_protocols.splitter import BLOCKS
from detectors.table.calibration import limit_for_rate

# Alarms come in runs, so one block's rate is rough. It is broken at ten times its promise.
_BROKEN = 10
# A column's usual range leaves out this share at each end.
_RANGE_TAIL = 0.01


class Validation(Frozen):
    """`last_block_rate` is the share of the last block that alarms, under the limit that the inner blocks give."""

    row_order: Literal["any", "time"]
    last_block_rate: float | None = Field(default=None, ge=0, le=1)

    def __str__(self) -> str:
        if self.last_block_rate is None:
            return "rows in any order"
        return f"blocks of time; {self.last_block_rate:.1%} of the last one alarms"


OF_ANY_ORDER = Validation(row_order="any")


def validation_of(baseline: Baseline, held_out: Floats, rate: float) -> Validation:
    """For statistics in the order of the baseline's rows. It warns of drift."""
    if baseline.splitter is None or not baseline.splitter.in_time or len(held_out) < BLOCKS:
        return OF_ANY_ORDER
    # A drift makes the first block as odd as the last, so it must not set the limit either.
    _, *inner, last = np.array_split(held_out, BLOCKS)
    reached = float(np.mean(last > limit_for_rate(np.concatenate(inner), rate)))
    if reached > min(_BROKEN * rate, (1 + rate) / 2) and reached * len(last) > _BROKEN:
        drifting = _drifting(baseline, baseline.splitter.blocks == BLOCKS - 1, reached)
        where = f"in {listing(drifting, 5)}" if drifting else "in how its columns go together"
        warn(
            f"the baseline drifts {where}: {reached:.0%} of its last fifth is beyond the limit that earlier rows "
            f"give, where {rate:.2%} was asked for. Later rows may alarm as often; learn from a longer or steadier "
            "period, or ignore what drifts"
        )
    return Validation(row_order="time", last_block_rate=reached)


def _drifting(baseline: Baseline, is_last: Mask, reached: float) -> list[str]:
    """The columns that leave their earlier range at least half as often as the last rows alarm, worst first."""
    shares = np.zeros(len(baseline.schema))
    for at, attribute in enumerate(baseline.schema):
        column = baseline.values[:, at]
        earlier, last = (column[rows & (column == column)] for rows in (~is_last, is_last))
        if not len(earlier) or not len(last):
            continue
        if attribute.is_continuous:
            low, high = np.quantile(earlier, [_RANGE_TAIL, 1 - _RANGE_TAIL], method="nearest")
            shares[at] = np.mean((last < low) | (last > high)) - 2 * _RANGE_TAIL
        else:
            shares[at] = np.isin(last, earlier, invert=True).mean()
    return [
        baseline.schema[at].name for at in np.argsort(-shares, kind="stable") if shares[at] >= reached / 2
    ]
