"""Channels of a machine that are out together, though none is far enough out to alarm alone."""

from collections.abc import Iterator

import numpy as np

from detectors.alarms import weights
from detectors.alarms.episodes import episodes
from detectors.alarms.joint import joint_ratios
from detectors.incidents.channels import Channels
from detectors.incidents.excursions import excursion
from detectors.incidents.spans import LULL, Span


def find_together(channels: Channels, line: float) -> Iterator[Span]:
    """A span for each channel that is outside its own band meanwhile, or else for the one that comes nearest."""
    each = [judged.ratios for judged in channels.apart.values()]
    block_rows = max(fit.own.block_rows for fit in channels.fits.values())
    ratios = joint_ratios(each, channels.series.trusted, block_rows)
    for first, stop in np.transpose(episodes(ratios >= line, LULL)).tolist():
        # The evidence lags behind the rows that gave it.
        rows = slice(max(0, first - weights.JOINT.rows + 1), stop)
        sizes = np.nan_to_num(np.abs([own[rows] for own in each]))
        furthest = float(sizes.max())
        for (at, fit), own in zip(channels.fits.items(), sizes, strict=True):
            if len(out := rows.start + np.flatnonzero(own >= min(1.0, furthest))):
                values = channels.series.values[:, at]
                span = excursion(fit.own, values, channels.apart[at], slice(int(out[0]), int(out[-1]) + 1))
                yield span._replace(
                    ratio=float(ratios[rows].max()), weight=span.weight * span.ratio / furthest
                )
