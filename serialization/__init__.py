"""Models to and from JSON clauses."""

from serialization.clauses import FORMAT_VERSION, export_to_clauses, load_clauses
from serialization.files import export_to_file, load, load_all
from serialization.schema import json_schema

__all__ = [
    "FORMAT_VERSION",
    "export_to_clauses",
    "export_to_file",
    "json_schema",
    "load",
    "load_all",
    "load_clauses",
]
