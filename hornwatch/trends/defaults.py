"""The step and the period that suit a frame when none is given."""

import numpy as np

from detectors.series.segments import repeating_pattern
from hornwatch.trends.frame import MetricFrame

# A pattern counts if it leaves less than this share of the changes that one fitted to noise would leave.
_LEFT_UNEXPLAINED = 0.85


def pooled(frame: MetricFrame) -> MetricFrame:
    """Raw event times only say something when pooled by day, hour or minute."""
    step = frame.calendar.axis.pooling_step(frame.events.positions)
    return frame if step is None else frame.replace(step=step)


def evident_period(frame: MetricFrame) -> int | None:
    """The steps in a week, or else in a day, if that pattern explains much of the total's changes from step to step."""
    periods = frame.calendar.axis.calendar_periods()
    for total in frame.events.series([()]) if periods else ():
        for period in periods:
            if len(cycle := repeating_pattern(total.positions.astype(float), total.values, period)):
                rest = total.values - cycle[total.positions % period]
                by_chance = (1 - period / len(rest)) * np.abs(np.diff(total.values)).mean()
                if np.abs(np.diff(rest)).mean() < _LEFT_UNEXPLAINED * by_chance:
                    return period
    return None
