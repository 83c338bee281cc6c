"""Pointing from the default detector to a better one."""

from collections.abc import Sequence

import numpy as np

from anomaly_protocols.data.dataset import Dataset
from anomaly_protocols.data.keys import group_rows, without_keys
from anomaly_protocols.data.times import find_period
from anomaly_protocols.errors import DataError, warn

# A glance must stay cheap: at so many rows and attributes. The rows hold over five days of minutes.
_ROWS, _ATTRIBUTES = 8192, 4
# Among several keys' rows, one key's are sought in this many.
_MIXED_ROWS = 200_000
# A cycle is clear if it comes this often, and the autocorrelation climbs this far at its length.
_REPEATS, _RISE = 3, 0.4


def warn_of_unused_cycle(dataset: Dataset, by: Sequence[str]) -> None:
    """`auto` leaves the times out, and so cannot tell the night from the rush hour."""
    sample = dataset.take(np.arange(min(len(dataset), _MIXED_ROWS if by else _ROWS)))
    if sample.times is None:
        return
    if by:
        sample = without_keys(sample, by).take(max(group_rows(sample.table, by).values(), key=len)[:_ROWS])
    distinct, order = np.unique(np.asarray(sample.times), return_index=True)
    if 2 * len(distinct) <= len(sample):
        return
    for attribute in [attribute for attribute in sample.schema if attribute.is_continuous][:_ATTRIBUTES]:
        try:
            values = sample.table.encode([attribute], order)[:, 0]
        except DataError:  # A stray word, in a row that the baseline policy dropped.
            continue
        values = values[np.isfinite(values)]
        if period := find_period(values, len(values) // _REPEATS, _RISE):
            warn(
                f"{attribute.name!r} repeats every {period:,} rows, but auto leaves the times out; "
                "the detector 'seasonal' (--detector seasonal) judges each value by its time"
            )
            return
