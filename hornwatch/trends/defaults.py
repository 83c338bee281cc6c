"""The step that suits a frame when none is given."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hornwatch.trends.frame import MetricFrame

# Fewer distinct times are readings to be shown as they are.
_FEWEST_EVENTS = 20


def pooled(frame: "MetricFrame") -> "MetricFrame":
    """Raw event times only say something when pooled by day, hour or minute."""
    if frame.__dict__["_given"]["step"] is not None or len(frame.events.positions) < _FEWEST_EVENTS:
        return frame
    step = frame.calendar.axis.pooling_step(frame.events.positions)
    return frame if step is None else frame.replace(step=step)
