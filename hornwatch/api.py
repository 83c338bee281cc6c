"""Learning by name or by declaration."""

from typing import Any

from anomaly_protocols.model import Model
from detectors.registry import Declaration, declare


def learn(data: Any, detector: Declaration, **options: Any) -> Model[Any]:
    """Learn what is normal from a dataset, or from a bare array, series or frame, which is all baseline.

    `detector` is a name, a detector, or a mapping such as `{"detector": "ewma", "smoothing_factor": 0.3}`.

    >>> learn([[1, 10], [2, 20], [3, 30]], "z_score").predict([2, 90])
    <Label.ANOMALY: 'anomaly'>
    """
    return declare(detector, **options).learn(data)
