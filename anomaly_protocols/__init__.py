"""The contracts that every detector shares: datasets, options, models, streams, the score rule and errors."""

from anomaly_protocols.banded import (
    BandContribution,
    BandDetector,
    BandModel,
    Bands,
    BandStream,
    Clock,
    Explained,
    Finding,
    Verdicts,
)
from anomaly_protocols.baseline import Baseline, Policy
from anomaly_protocols.contributions import Contribution
from anomaly_protocols.data.dataset import Dataset, DatasetProtocol, Example
from anomaly_protocols.detector import Detector
from anomaly_protocols.diagnostics import Diagnostics
from anomaly_protocols.errors import (
    ContractError,
    DataError,
    HornwatchError,
    HornwatchWarning,
    ModelFileError,
    OptionError,
)
from anomaly_protocols.model import Model
from anomaly_protocols.options import Options, Search
from anomaly_protocols.readings import Reading, Readings
from anomaly_protocols.scorer import ScoredExample, Scorer
from anomaly_protocols.scores import ALARM_LINE, Label, score_from_raw
from anomaly_protocols.series import RawSeriesModel, SeriesDetector, SeriesModel
from anomaly_protocols.stream import Stream, StreamDetector, StreamModel

__all__ = [
    "ALARM_LINE",
    "BandContribution",
    "BandDetector",
    "BandModel",
    "BandStream",
    "Bands",
    "Baseline",
    "Clock",
    "ContractError",
    "Contribution",
    "DataError",
    "Dataset",
    "DatasetProtocol",
    "Detector",
    "Diagnostics",
    "Example",
    "Explained",
    "Finding",
    "HornwatchError",
    "HornwatchWarning",
    "Label",
    "Model",
    "ModelFileError",
    "OptionError",
    "Options",
    "Policy",
    "RawSeriesModel",
    "Reading",
    "Readings",
    "ScoredExample",
    "Scorer",
    "Search",
    "SeriesDetector",
    "SeriesModel",
    "Stream",
    "StreamDetector",
    "StreamModel",
    "Verdicts",
    "score_from_raw",
]
