"""Hornwatch: learn what is normal, freeze it as JSON, and score new data against it anywhere."""

from hornwatch import _shadowing  # noqa: F401

# isort: split
from importlib import import_module
from typing import TYPE_CHECKING, Any

import detectors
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
from anomaly_protocols.baseline import Baseline
from anomaly_protocols.blind_spots import BlindSpot
from anomaly_protocols.contributions import Contribution
from anomaly_protocols.data.dataset import Dataset, DatasetProtocol, Example
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import (
    ContractError,
    DataError,
    HornwatchError,
    HornwatchWarning,
    ModelFileError,
    OptionError,
)
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.stream import FleetStream
from anomaly_protocols.frozen import Matrix, Vector
from anomaly_protocols.model import Model
from anomaly_protocols.observations import Observed
from anomaly_protocols.options import InOlderFiles, Search
from anomaly_protocols.readings import Reading, Readings
from anomaly_protocols.scorer import ScoredExample
from anomaly_protocols.scores import Label, score_from_raw
from anomaly_protocols.series import RawSeriesModel, SeriesDetector, SeriesModel
from anomaly_protocols.stream import Stream, StreamDetector, StreamModel
from detectors.registry import declare, detector_names, register
from detectors.table.base import TableDetector, TableModel
from hornwatch.api import learn, stream
from serialization import export_to_clauses, export_to_file, json_schema, load, load_all, load_clauses
from serialization.terms import register_term

# What scoring does not need is imported on first use, which keeps a cold start short.
_LAZY = {
    "anomaly_protocols.stepping": ("State", "Step", "StepModel"),
    "hornwatch.auditing.findings": ("Drift",),
    "hornwatch.auditing.result": ("Audit", "Comparison"),
    "hornwatch.auditing.run": ("audit",),
    "hornwatch.causes.finding": ("Cause", "find_causes"),
    "hornwatch.checking": ("check_detector",),
    "hornwatch.detecting.detection": ("Detection",),
    "hornwatch.detecting.incidents": ("Incident",),
    "hornwatch.detecting.run": ("detect",),
    "hornwatch.evaluation.comparison": ("Evaluation", "evaluate"),
    "hornwatch.evaluation.leaderboards": ("nab_score", "vus_buffer", "vus_pr"),
    "hornwatch.evaluation.metrics": ("Metrics", "RunningMetrics", "evaluate_scores"),
    "hornwatch.evaluation.tuning": ("Tuning", "tune"),
    "hornwatch.prometheus.monitoring": ("Monitor",),
    "hornwatch.prometheus.pulling": ("pull",),
    "hornwatch.reading": ("read_dataset",),
    "hornwatch.reading.specs": ("read_spec",),
    "hornwatch.trends.changes": ("Change",),
    "hornwatch.trends.findings": ("TrendFinding",),
    "hornwatch.trends.fitted": ("Trends",),
    "hornwatch.trends.frame": ("MetricFrame",),
    "hornwatch.models.warming": ("compile_ahead",),
    "hornwatch.models.scoring": ("score",),
    "hornwatch.paging.events": ("Event",),
    "hornwatch.watching.alarms": ("Alarm",),
    "hornwatch.watching.in_python": ("watch",),
    "serialization.sql": ("export_to_sql", "register_sql"),
}
_LAZY_MODULES = ("simulate", "sklearn", "spark")

if TYPE_CHECKING:
    from anomaly_protocols.stepping import State, Step, StepModel
    from hornwatch import simulate
    from hornwatch.auditing.findings import Drift
    from hornwatch.auditing.result import Audit, Comparison
    from hornwatch.auditing.run import audit
    from hornwatch.causes.finding import Cause, find_causes
    from hornwatch.checking import check_detector
    from hornwatch.detecting.detection import Detection
    from hornwatch.detecting.incidents import Incident
    from hornwatch.detecting.run import detect
    from hornwatch.evaluation.comparison import Evaluation, evaluate
    from hornwatch.evaluation.leaderboards import nab_score, vus_buffer, vus_pr
    from hornwatch.evaluation.metrics import Metrics, RunningMetrics, evaluate_scores
    from hornwatch.evaluation.tuning import Tuning, tune
    from hornwatch.models.scoring import score
    from hornwatch.models.warming import compile_ahead
    from hornwatch.paging.events import Event
    from hornwatch.prometheus.monitoring import Monitor
    from hornwatch.prometheus.pulling import pull
    from hornwatch.reading import read_dataset
    from hornwatch.reading.specs import read_spec
    from hornwatch.trends.changes import Change
    from hornwatch.trends.findings import TrendFinding
    from hornwatch.trends.fitted import Trends
    from hornwatch.trends.frame import MetricFrame
    from hornwatch.watching.alarms import Alarm
    from hornwatch.watching.in_python import watch
    from serialization.sql import export_to_sql, register_sql
else:

    def __getattr__(name: str) -> Any:
        if name in _LAZY_MODULES:
            return import_module(f"{__name__}.{name}")
        for module, names in _LAZY.items():
            if name in names:
                return getattr(import_module(module), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


register_term("trends", lambda: import_module("hornwatch.trends.fitted").Trends)

__version__ = "0.3.0"

__all__ = [
    "Alarm",
    "Audit",
    "BandContribution",
    "BandDetector",
    "BandModel",
    "BandStream",
    "Bands",
    "Baseline",
    "BlindSpot",
    "Cause",
    "Change",
    "Clock",
    "Comparison",
    "ContractError",
    "Contribution",
    "DataError",
    "Dataset",
    "DatasetProtocol",
    "Detection",
    "Detector",
    "Drift",
    "Evaluation",
    "Event",
    "Example",
    "Explained",
    "Finding",
    "Fleet",
    "FleetStream",
    "HornwatchError",
    "HornwatchWarning",
    "InOlderFiles",
    "Incident",
    "Label",
    "Matrix",
    "MetricFrame",
    "Metrics",
    "Model",
    "ModelFileError",
    "Monitor",
    "Observed",
    "OptionError",
    "RawSeriesModel",
    "Reading",
    "Readings",
    "RunningMetrics",
    "ScoredExample",
    "Search",
    "SeriesDetector",
    "SeriesModel",
    "State",
    "Step",
    "StepModel",
    "Stream",
    "StreamDetector",
    "StreamModel",
    "TableDetector",
    "TableModel",
    "TrendFinding",
    "Trends",
    "Tuning",
    "Vector",
    "Verdicts",
    "audit",
    "check_detector",
    "compile_ahead",
    "declare",
    "detect",
    "detector_names",
    "detectors",
    "evaluate",
    "evaluate_scores",
    "export_to_clauses",
    "export_to_file",
    "export_to_sql",
    "find_causes",
    "json_schema",
    "learn",
    "load",
    "load_all",
    "load_clauses",
    "nab_score",
    "pull",
    "read_dataset",
    "read_spec",
    "register",
    "register_sql",
    "score",
    "score_from_raw",
    "simulate",
    "stream",
    "tune",
    "vus_buffer",
    "vus_pr",
    "watch",
]
