"""Model files: clauses inside an envelope that names the format and its version."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import orjson

from anomaly_protocols import limits
from anomaly_protocols.errors import ModelFileError, listing, quoted
from serialization.atomic import atomic_write
from serialization.clauses import (
    DEFAULT_FUNCTOR,
    FORMAT_NAME,
    FORMAT_VERSION,
    Loaded,
    Models,
    export_to_clauses,
    invalid,
    load_all_clauses,
    load_clauses,
)

FilePath = str | os.PathLike[str]

_LARGEST_INDENTED_BYTES = 32_768


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A fleet is millions of new objects and no cycles; searching them for garbage would double the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_collector_paused()
def export_to_bytes(model: Models, functor: str = DEFAULT_FUNCTOR) -> bytes:
    """The content of a model file. The same model always gives the same bytes."""
    document = {
        "format": FORMAT_NAME,
        "version": FORMAT_VERSION,
        "clauses": export_to_clauses(model, functor),
    }
    compact = orjson.dumps(document, option=orjson.OPT_APPEND_NEWLINE)
    _check_size(len(compact), "the model")
    if len(compact) > _LARGEST_INDENTED_BYTES:
        return compact
    return orjson.dumps(document, option=orjson.OPT_APPEND_NEWLINE | orjson.OPT_INDENT_2)


def export_to_file(model: Models, path: FilePath, functor: str = DEFAULT_FUNCTOR) -> None:
    """Write a model, a fleet, or a mapping from functors to models. If it fails, an earlier file stays whole."""
    content = export_to_bytes(model, functor)
    with atomic_write(path) as file:
        file.write(content)


def load(path: FilePath, functor: str | None = None) -> Loaded:
    """The checked model in a file; `functor` picks one of several."""
    with _clauses_in(path) as clauses:
        return load_clauses(clauses, functor)


def load_all(path: FilePath) -> dict[str, Loaded]:
    """Every model in a file, checked, by functor."""
    with _clauses_in(path) as clauses:
        return load_all_clauses(clauses)


def load_bytes(content: bytes) -> Loaded:
    """The inverse of `export_to_bytes`."""
    return load_clauses(_open_envelope(content))


@contextmanager
def _clauses_in(path: FilePath) -> Iterator[Any]:
    """A file's clauses; any fault found in them is given the file's name."""
    try:
        with Path(path).open("rb") as file:
            _check_size(os.fstat(file.fileno()).st_size, path)
            content = file.read() if Path(path).is_file() else file.read(limits.MODEL_FILE_BYTES + 1)
            _check_size(len(content), path)
    except OSError as error:
        raise ModelFileError("unreadable_file", f"cannot read {path}: {error.strerror}") from error
    try:
        with _collector_paused():
            yield _open_envelope(content)
    except ModelFileError as error:
        raise error.at(str(path)) from None


def _check_size(size: int, owner: object) -> None:
    if size > limits.MODEL_FILE_BYTES:
        raise ModelFileError(
            "too_large", f"{owner} has more than {limits.MODEL_FILE_BYTES:,} bytes, the limit of a model file"
        )


def _open_envelope(content: bytes) -> Any:
    try:
        # Editors add byte-order marks, and PowerShell's redirection writes UTF-16.
        is_utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        document = orjson.loads(
            content.decode("utf-16") if is_utf16 else content.removeprefix(b"\xef\xbb\xbf")
        )
    except ValueError as error:
        raise invalid(f"not a model file, or one cut short: it is not valid JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT_NAME:
        raise invalid(f'not a Hornwatch model file: it lacks "format": "{FORMAT_NAME}"')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise invalid(f"the format version must be a whole number from 1, not {quoted(version)}")
    if version > FORMAT_VERSION:
        raise ModelFileError(
            "unsupported_version",
            f"format version {version} is newer than this release reads ({FORMAT_VERSION}); upgrade Hornwatch",
        )
    if strays := document.keys() - {"format", "version", "clauses"}:
        raise invalid(f"unexpected key {listing(sorted(strays))}")
    return document.get("clauses")
