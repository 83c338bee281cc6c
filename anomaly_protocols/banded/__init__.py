"""The band protocol: a frozen model that gives each attribute a band at each time, and also runs as a stream."""

from anomaly_protocols.banded.clock import Clock
from anomaly_protocols.banded.detector import BandDetector
from anomaly_protocols.banded.model import BandModel
from anomaly_protocols.banded.stream import BandStream
from anomaly_protocols.banded.verdicts import Bands, Explained, Finding, Verdicts
from anomaly_protocols.banded.wording import BandContribution

__all__ = [
    "BandContribution",
    "BandDetector",
    "BandModel",
    "BandStream",
    "Bands",
    "Clock",
    "Explained",
    "Finding",
    "Verdicts",
]
