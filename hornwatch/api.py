"""Learning and streaming by name or by declaration."""

from typing import Any

from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import OptionError, listing
from anomaly_protocols.model import Model
from anomaly_protocols.stream import Stream, StreamDetector
from detectors.registry import Declaration, declare, detector_class, detector_names


def learn(data: Any, detector: Declaration = "auto", **options: Any) -> Model[Any]:
    """Learn what is normal from a dataset, or from a bare array, series or frame, which is all baseline.

    `detector` is a name, a detector, or a mapping such as `{"detector": "ewma", "smoothing_factor": 0.3}`.

    >>> learn([[1, 10], [2, 20], [3, 30]], "z_score").predict([2, 90])
    <Label.ANOMALY: 'anomaly'>
    """
    return declare(detector, **options).learn(data)


def stream(detector: Declaration = "novelty", **options: Any) -> Stream[Any]:
    """A stream with no history, which warms up on its first values.

    >>> stream("adaptive_ewma").update_many([1, 2] * 20 + [9]).is_anomaly.nonzero()
    (array([40]),)
    """
    declared = declare(detector, **options)
    if not isinstance(declared, StreamDetector):
        raise not_a_stream(declared)
    return declared.stream()


def not_a_stream(detector: Detector) -> OptionError:
    streams = [name for name in detector_names() if issubclass(detector_class(name), StreamDetector)]
    return OptionError(
        "invalid_option",
        f"{detector.name} is a {detector.family} detector: learn it and score with it, or stream {listing(streams)}",
    )
