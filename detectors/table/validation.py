"""The record of how a limit was learned, and the warning when the baseline's own end already breaks it."""

import math
from typing import Literal

import numpy as np
from pydantic import Field

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.errors import listing, warn
from anomaly_protocols.frozen import Floats, Frozen
from anomaly_protocols.splitter import BLOCKS, PARTS_A_BLOCK
from detectors.table.calibration import limit_for_rate

# Alarms come in runs, so a stretch's rate is rough. It is broken at ten times its promise, and ten alarms.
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
    limit = limit_for_rate(np.concatenate(np.array_split(held_out, BLOCKS)[1:-1]), rate)
    alarms = held_out > limit
    # A change that began just before the end is lost in the whole last block.
    stretches = [math.ceil(len(alarms) / pieces) for pieces in (BLOCKS, BLOCKS * PARTS_A_BLOCK)]
    for stretch in stretches:
        reached = float(alarms[-stretch:].mean())
        if reached > min(_BROKEN * rate, (1 + rate) / 2) and reached * stretch > _BROKEN:
            _warn_of_drift(baseline, round(stretch * len(baseline.values) / len(alarms)), reached, rate)
            break
    return Validation(row_order="time", last_block_rate=float(alarms[-stretches[0] :].mean()))


def _warn_of_drift(baseline: Baseline, last_rows: int, reached: float, rate: float) -> None:
    drifting = _drifting(baseline, last_rows, reached)
    where = f"in {listing(drifting, 5)}" if drifting else "in how its columns go together"
    warn(
        f"the baseline drifts {where}: {reached:.0%} of its last {last_rows:,} rows are beyond the limit that "
        f"earlier rows give, where {100 * rate:.3g}% was asked for. If that lasts, later rows will alarm too; "
        "learn from a longer or steadier period, or ignore what drifts"
    )


def _drifting(baseline: Baseline, last_rows: int, reached: float) -> list[str]:
    """The columns that leave their earlier range at least half as often as the last rows alarm, worst first."""
    shares = np.zeros(len(baseline.schema))
    for at, attribute in enumerate(baseline.schema):
        column = baseline.values[:, at]
        earlier, last = (part[part == part] for part in np.split(column, [-last_rows]))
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
