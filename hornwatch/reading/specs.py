"""Spec files: a detector's declaration in TOML or JSON."""

import re
from pathlib import Path
from typing import Any

import orjson

from anomaly_protocols import limits
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import OptionError
from detectors.registry import declare, is_detector
from hornwatch.reading.encodings import utf8_blocks
from hornwatch.reading.source import blocks_of, name_of, unreadable, whole
from serialization.files import FilePath


def read_spec(path: FilePath) -> Detector:
    """Read a detector and its options from a file.

    Args:
        path: A TOML or JSON file, with the detector's name under the key `detector`, beside its options.

    >>> import tempfile
    >>> from pathlib import Path
    >>> import hornwatch as hw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "spec.json").write_text('{"detector": "z_score", "z_limit": 2.5}')
    ...     hw.read_spec(f"{folder}/spec.json").z_limit
    2.5
    """
    declaration = read_settings(path, "a spec is an object with a 'detector' key and its options")
    try:
        return declare(_in_lower_case(declaration))
    except OptionError as error:
        raise error.at(name_of(path)) from None


def read_settings(path: FilePath, wanted: str) -> dict[str, Any]:
    """The object in a TOML or JSON file. `wanted` is the complaint if it holds anything else."""
    import tomllib

    name = name_of(path)
    text = whole(
        utf8_blocks(blocks_of(path), name, None, lenient=True), name, limits.SPEC_FILE_BYTES
    ).decode()
    text = re.sub(r"\r\n?", "\n", text)
    is_json = Path(path).suffix.lower() == ".json" or text.lstrip().startswith("{")
    try:
        declaration = orjson.loads(text) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise unreadable(name, f"it is not valid {'JSON' if is_json else 'TOML'} ({error})") from None
    if not isinstance(declaration, dict):
        raise unreadable(name, wanted)
    return declaration


def _in_lower_case(declaration: dict[str, Any]) -> dict[str, Any]:
    """Names of options and of the detector may be typed in any case."""
    lowered = {key.strip().lower(): value for key, value in declaration.items()}
    if len(lowered) < len(declaration):
        raise OptionError("invalid_option", "an option is given twice, in different letter case")
    name = lowered.get("detector")
    return lowered | (
        {"detector": name.strip().lower()} if isinstance(name, str) and not is_detector(name) else {}
    )
