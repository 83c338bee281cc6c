"""Model files: clauses inside an envelope that names the format and its version."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import orjson
from pydantic import ValidationError

from anomaly_protocols import limits
from anomaly_protocols.collector import collector_paused
from anomaly_protocols.errors import ModelFileError, listing, quoted
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.stream import FleetStream
from anomaly_protocols.frozen import first_fault
from serialization.atomic import atomic_write
from serialization.clauses import (
    DEFAULT_FUNCTOR,
    FORMAT_NAME,
    FORMAT_VERSION,
    Loaded,
    Models,
    export_to_clauses,
    functor_and_term,
    load_all_clauses,
    load_clauses,
)
from serialization.fleets import ModelOf, fleet_by_functor, is_roster
from serialization.progress import Progress
from serialization.reader import Checked, Reader, invalid

FilePath = str | os.PathLike[str]
# Given each of a fleet's models as soon as it is checked, and returns what to keep in its place.
Keep = Callable[[Any], Any]

_LARGEST_INDENTED_BYTES = 32_768
_BUFFER_BYTES = 2**18
_FIRST_LINE = f'{{"format":"{FORMAT_NAME}","version":{FORMAT_VERSION},"clauses":[\n'.encode()


@collector_paused()
def export_to_bytes(model: Models, functor: str = DEFAULT_FUNCTOR) -> bytes:
    """The content of a model file. The same model always gives the same bytes."""
    content = b"".join(_pieces(model, functor, None))
    _check_size(len(content), "the model")
    return content


def export_to_file(model: Models, path: FilePath, functor: str = DEFAULT_FUNCTOR) -> None:
    """Write a model to a JSON file. If that fails, an earlier file stays whole.

    Args:
        model: A model, a fleet, or a mapping from functors to models.
        path: The file to write.
        functor: The name under which the model is stored.

    >>> import tempfile
    >>> import hornwatch as hw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hw.export_to_file(hw.learn([9, 11], "z_score"), f"{folder}/pump.json")
    ...     print(hw.load(f"{folder}/pump.json").predict(30))
    anomaly
    """
    _write(_pieces(model, functor, None), path)


def save_checkpoint(model: Models, progress: Progress | None, path: FilePath) -> None:
    """A model file that also says how much input the model stands for."""
    _write(_pieces(model, DEFAULT_FUNCTOR, progress), path)


def checkpoint_pieces(stream: FleetStream, progress: Progress) -> Iterator[bytes]:
    """What `save_checkpoint` would write for its snapshot. Each key's model is made only when its turn comes."""
    yield from _pieces(stream.held(), DEFAULT_FUNCTOR, progress, stream.snapshot_of)


@collector_paused()
def _write(pieces: Iterator[bytes], path: FilePath) -> None:
    # What cannot be exported is refused before the file is opened.
    first = next(pieces)
    with atomic_write(path) as file:
        file.writelines(chain([first], pieces))


def _pieces(
    model: Models, functor: str, progress: Progress | None, model_of: ModelOf | None = None
) -> Iterator[bytes]:
    """A large fleet has a clause on each line. It is written and read line by line, so only a line has a limit."""
    extra = {} if progress is None else {"progress": progress.model_dump(mode="json")}
    if isinstance(model, Fleet):
        members = fleet_by_functor(model, functor, model_of)
        clauses = (export_to_clauses(member, name)[0] for name, member in members)
        opening, size = [], 0
        while size <= _LARGEST_INDENTED_BYTES and (clause := next(clauses, None)) is not None:
            opening.append(clause)
            size += len(orjson.dumps(clause))
        if size > _LARGEST_INDENTED_BYTES:
            yield _FIRST_LINE
            for at, clause in enumerate(chain(opening, clauses)):
                yield _line(b"," if at else b"", orjson.dumps(clause))
            yield _line(b"],", orjson.dumps(extra)[1:]) if extra else b"]}\n"
            return
    else:
        opening = export_to_clauses(model, functor)
    document = {"format": FORMAT_NAME, "version": FORMAT_VERSION, "clauses": opening, **extra}
    compact = _line(orjson.dumps(document))
    is_large = len(compact) > _LARGEST_INDENTED_BYTES
    yield compact if is_large else _line(orjson.dumps(document, option=orjson.OPT_INDENT_2))


def _line(*parts: bytes) -> bytes:
    line = b"".join([*parts, b"\n"])
    _check_size(len(line), "the model")
    return line


def load(path: FilePath, functor: str | None = None) -> Loaded:
    """Read a model from a file, and check it. Nothing in the file is run.

    Args:
        path: A file that `export_to_file` wrote.
        functor: The name of the model to load, if the file holds several.

    Returns:
        A model, a fleet or a set of trends.

    >>> import tempfile
    >>> import hornwatch as hw
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hw.export_to_file(hw.learn([9, 11], "z_score"), f"{folder}/pump.json")
    ...     print(hw.load(f"{folder}/pump.json").predict(30))
    anomaly
    """
    with _contents_of(path, _as_it_is if functor is None else None) as (clauses, _):
        return load_clauses(clauses, functor)


def load_all(path: FilePath) -> dict[str, Loaded]:
    """Read every model in a file, and check each.

    Args:
        path: A file that `export_to_file` wrote.

    Returns:
        The models by functor, which is the name under which each was stored.

    >>> import tempfile
    >>> import hornwatch as hw
    >>> models = {"pump": hw.learn([9, 11], "z_score"), "fan": hw.learn([1, 3], "z_score")}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hw.export_to_file(models, f"{folder}/plant.json")
    ...     sorted(hw.load_all(f"{folder}/plant.json"))
    ['fan', 'pump']
    """
    with _contents_of(path, _as_it_is) as (clauses, _):
        return load_all_clauses(clauses)


def _as_it_is(model: Any) -> Any:
    return model


def load_checkpoint(path: FilePath, keep: Keep = _as_it_is) -> tuple[Loaded, Progress | None]:
    """The model, and its progress if the file has any. `keep` sees only the models of a file that is read by line."""
    with _contents_of(path, keep) as (clauses, progress):
        return load_clauses(clauses), progress


@collector_paused()
def load_bytes(content: bytes) -> Loaded:
    """The inverse of `export_to_bytes`."""
    return load_clauses(_open_envelope(_parse(content))[0])


@contextmanager
def _contents_of(path: FilePath, keep: Keep | None) -> Iterator[tuple[Any, Progress | None]]:
    """A file's clauses and progress; any fault found in them is given the file's name."""
    with collector_paused():
        try:
            with Path(path).open("rb", buffering=_BUFFER_BYTES) as file:
                document = _read(file, keep, is_regular=Path(path).is_file())
            yield _open_envelope(document)
        except OSError as error:
            raise ModelFileError("unreadable_file", f"cannot read {path}: {error.strerror}") from error
        except ModelFileError as error:
            raise error.at(str(path)) from None


def _read(file: BinaryIO, keep: Keep | None, *, is_regular: bool) -> Any:
    size = os.fstat(file.fileno()).st_size
    if is_regular:
        try:
            if file.read(len(_FIRST_LINE)) == _FIRST_LINE:
                return _read_by_line(file, keep)
        except ModelFileError:
            # A smaller file may have been reformatted. If it is broken, the whole shows where.
            if size > limits.MODEL_FILE_BYTES:
                raise
        file.seek(0)
    _check_size(size, "it")
    content = file.read() if is_regular else file.read(limits.MODEL_FILE_BYTES + 1)
    _check_size(len(content), "it")
    return _parse(content)


def _read_by_line(file: BinaryIO, keep: Keep | None) -> Any:
    """With `keep`, each model is checked as its line comes, so that the JSON of all is never in memory at once."""
    clauses: list[Any] = []
    reader = Reader()
    # The clauses of the keys, the fleet and the fallback, and the last line.
    for at in range(limits.KEYS + 3):
        _check_size(len(line := file.readline(limits.MODEL_FILE_BYTES + 1)), "a line")
        if line.startswith(b"]"):
            return _parse(_FIRST_LINE + line + file.read(_BUFFER_BYTES)) | {"clauses": clauses}
        if line.startswith(b",") != (at > 0):
            raise invalid(
                "not a model file, or one cut short: it is not valid JSON (a comma is out of place)"
            )
        clauses.append(clause := _parse(line[at > 0 :]))
        if keep is not None and (entry := functor_and_term(clause)) and not is_roster(entry[1]):
            try:
                clause["args"][0] = Checked(keep(reader.value_of(entry[1])))
            except ModelFileError:
                # A faulty term stays as it is, and is refused in its turn.
                continue
    raise ModelFileError("too_large", f"it has more than {limits.KEYS:,} keys, the limit of a fleet")


def _check_size(size: int, owner: object) -> None:
    if size > limits.MODEL_FILE_BYTES:
        raise ModelFileError(
            "too_large", f"{owner} has more than {limits.MODEL_FILE_BYTES:,} bytes, the limit of a model file"
        )


def _parse(content: bytes) -> Any:
    try:
        # Editors add byte-order marks, and PowerShell's redirection writes UTF-16.
        is_utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        return orjson.loads(content.decode("utf-16") if is_utf16 else content.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        raise invalid(f"not a model file, or one cut short: it is not valid JSON ({error})") from None


def _open_envelope(document: Any) -> tuple[Any, Progress | None]:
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
    if strays := document.keys() - {"format", "version", "clauses", "progress"}:
        raise invalid(f"unexpected key {listing(sorted(strays))}")
    try:
        progress = Progress.model_validate(document["progress"]) if "progress" in document else None
    except ValidationError as error:
        raise invalid(f"not a valid progress: {first_fault(error)}") from None
    return document.get("clauses"), progress
