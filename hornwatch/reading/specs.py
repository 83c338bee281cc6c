"""Spec files: a detector's declaration in TOML or JSON."""

from pathlib import Path

import orjson

from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import OptionError
from detectors.registry import declare
from hornwatch.reading.source import decode, name_of, read_bytes, unreadable
from serialization.files import FilePath


def read_spec(path: FilePath) -> Detector:
    """The detector that a file declares: a `detector` key with its name, beside its options."""
    import tomllib

    text = decode(read_bytes(path), path)
    is_json = Path(path).suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        declaration = orjson.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise unreadable(path, f"it is not valid {'JSON' if is_json else 'TOML'} ({error})") from None
    if not isinstance(declaration, dict):
        raise unreadable(path, "a spec is an object with a 'detector' key and its options")
    try:
        return declare(declaration)
    except OptionError as error:
        raise error.at(name_of(path)) from None
