"""The step that suits a frame when none is given."""

from hornwatch.trends.frame import MetricFrame


def pooled(frame: MetricFrame) -> MetricFrame:
    """Raw event times only say something when pooled by day, hour or minute."""
    step = frame.calendar.axis.pooling_step(frame.events.positions)
    return frame if step is None else frame.replace(step=step)
