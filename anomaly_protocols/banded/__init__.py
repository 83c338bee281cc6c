"""The band protocol: a frozen model that gives values a band, by their time or their row, and may learn on."""

from anomaly_protocols.banded.detector import BandDetector
from anomaly_protocols.banded.model import BandModel
from anomaly_protocols.banded.stream import BandStream
from anomaly_protocols.banded.wording import BandContribution
from anomaly_protocols.clock import Clock
from anomaly_protocols.verdicts import Bands, Explained, Finding, Verdicts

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
