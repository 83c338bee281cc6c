"""Time in one place: instants, their zone, their step and their period. Importing it loads no frame library."""

from anomaly_protocols.data.times.axis import TimeAxis
from anomaly_protocols.data.times.instants import Instants
from anomaly_protocols.data.times.periods import find_period
from anomaly_protocols.data.times.reading import read_time
from anomaly_protocols.data.times.steps import describe_duration, usual_step
from anomaly_protocols.data.times.units import Times
from anomaly_protocols.data.times.zones import check_zone, to_local, to_utc

__all__ = [
    "Instants",
    "TimeAxis",
    "Times",
    "check_zone",
    "describe_duration",
    "find_period",
    "read_time",
    "to_local",
    "to_utc",
    "usual_step",
]
