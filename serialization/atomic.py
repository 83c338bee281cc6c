"""Writing a file so that it is either whole or as it was."""

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from anomaly_protocols.errors import HornwatchError, warn
from serialization.temporaries import claim, remove_abandoned, temporary_for

_MOST_LINKS = 40


@contextmanager
def writing_to(name: object) -> Iterator[None]:
    """A failure within is an `unwritable_file`, unless it is only that a pipe's reader has left."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise HornwatchError("unwritable_file", f"cannot write {name}: {error.strerror or error}") from error


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block ends without an error.

    A pipe, a device or an open descriptor such as /dev/stdout is written to, not replaced.
    """
    with writing_to(path):
        if (target := file_to_replace(path)) is not None:
            with _replacing(target) as file:
                yield file
        else:
            # Opening a descriptor's name anew would erase a file that the shell opened to append to.
            number = _descriptor(Path(path))
            with Path(path).open("wb") if number is None else os.fdopen(os.dup(number), "wb") as file:
                yield file


def flush_to_disk(file: BinaryIO) -> None:
    """Do the slow part of ending an atomic write ahead of time."""
    file.flush()
    if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        os.fsync(file.fileno())


def file_to_replace(path: str | os.PathLike[str]) -> Path | None:
    """The ordinary file, old or new, that a path leads to; None if it leads to anything else."""
    given = Path(path)
    if _descriptor(given) is not None or (given.exists() and not given.is_file()):
        return None
    return Path(os.path.realpath(given))


def _descriptor(path: Path) -> int | None:
    """The descriptor of this process that a path names, perhaps through links."""
    folders = {os.path.realpath(folder) for folder in ("/dev/fd", "/proc/self/fd")}
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and os.path.realpath(path.parent) in folders and path.exists():
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    remove_abandoned(target)
    temporary = temporary_for(target)
    old = target.stat() if target.exists() else None
    # It is private until it has the old file's permissions.
    mode = 0o666 if old is None else 0o600
    try:
        with ExitStack() as until_renamed:
            with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                until_renamed.enter_context(claim(file))
                yield file
                file.flush()
                if old is not None:
                    _keep_access(target, old, temporary)
                os.fsync(file.fileno())
            temporary.replace(target)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


def _keep_access(target: Path, old: os.stat_result, new: Path) -> None:
    """Group, owner, access list and mode. The mode is last, since a change of owner clears some of its bits."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            os.setxattr(new, "system.posix_acl_access", os.getxattr(target, "system.posix_acl_access"))
    new.chmod(stat.S_IMODE(old.st_mode))
    now = new.stat()
    if (now.st_uid, now.st_gid) != (old.st_uid, old.st_gid):
        warn(
            f"{target} now belongs to {now.st_uid}:{now.st_gid}, "
            f"because this user may not give it back to {old.st_uid}:{old.st_gid}"
        )
