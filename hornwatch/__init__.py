"""Hornwatch: learn what is normal, freeze it as JSON, and score new data against it anywhere."""

from hornwatch import _shadowing  # noqa: F401

# isort: split
import detectors
from anomaly_protocols.baseline import Baseline
from anomaly_protocols.dataset import Dataset, DatasetProtocol, Example
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, HornwatchError, HornwatchWarning, ModelFileError, OptionError
from anomaly_protocols.frozen import Matrix, Vector
from anomaly_protocols.model import Contribution, Model, ScoredExample
from anomaly_protocols.scores import Label
from detectors.registry import declare, detector_names, register
from detectors.table.base import TableDetector, TableModel
from hornwatch.api import learn
from hornwatch.reading import read_dataset
from hornwatch.reading.specs import read_spec
from serialization import export_to_clauses, export_to_file, json_schema, load, load_all, load_clauses

__version__ = "0.1.0"

__all__ = [
    "Baseline",
    "Contribution",
    "DataError",
    "Dataset",
    "DatasetProtocol",
    "Detector",
    "Example",
    "HornwatchError",
    "HornwatchWarning",
    "Label",
    "Matrix",
    "Model",
    "ModelFileError",
    "OptionError",
    "ScoredExample",
    "TableDetector",
    "TableModel",
    "Vector",
    "declare",
    "detector_names",
    "detectors",
    "export_to_clauses",
    "export_to_file",
    "json_schema",
    "learn",
    "load",
    "load_all",
    "load_clauses",
    "read_dataset",
    "read_spec",
    "register",
]
