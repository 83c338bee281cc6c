"""What it costs to run a kernel uncompiled, and to get its compiled form: rough seconds, known without numba."""

import os
import sys
import zlib
from pathlib import Path
from types import FunctionType
from typing import Any

# Only the ratios of these matter, and they differ little between machines.
_A_ROW = 5e-6
_AN_INNER_STEP = 5e-7
_STARTING_NUMBA = 0.2
_STARTING_ITS_COMPILER = 0.3
_LOADING_A_KERNEL = 0.005
_COMPILING_A_LINE = 0.03


def seconds_uncompiled(rows: int, steps: int) -> float:
    return max(rows * _A_ROW, steps * _AN_INNER_STEP)


def seconds_to_load() -> float:
    return _LOADING_A_KERNEL + (0.0 if "numba" in sys.modules else _STARTING_NUMBA)


def seconds_to_compile(function: Any) -> float:
    """Nothing if the disk cache has the kernel."""
    if _is_cached(function):
        return 0.0
    codes = [each.__code__ for each in (function, *callees(function))]
    return _STARTING_ITS_COMPILER + _COMPILING_A_LINE * sum(
        len({line for _, _, line in code.co_lines()}) for code in codes
    )


def callees(function: Any) -> list[FunctionType]:
    """The plain functions that it calls by their global names, directly or not."""
    found = [function]
    for caller in found:
        for name in caller.__code__.co_names:
            callee = caller.__globals__.get(name)
            if isinstance(callee, FunctionType) and callee not in found:
                found.append(callee)
    return found[1:]


def cached_name(function: Any) -> str:
    """Numba's cache watches only the kernel's own file, so the name carries a checksum of all its files."""
    files = sorted({Path(each.__code__.co_filename) for each in (function, *callees(function))})
    checksum = zlib.crc32(b"".join(file.read_bytes() for file in files if file.is_file()))
    return f"{function.__qualname__}_{checksum:08x}"


def shared_caches() -> list[Path]:
    """Where numba writes if not beside the source: the folder that the user chose, or else a user's usual ones."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    usual = (os.environ.get("XDG_CACHE_HOME"), os.environ.get("LOCALAPPDATA"), "~/.cache", "~/Library/Caches")
    try:
        return [Path(cache, "numba").expanduser() for cache in usual if cache]
    except RuntimeError:  # There is no home.
        return []


def own_caches(function: Any) -> list[Path]:
    beside = Path(function.__code__.co_filename).parent / "__pycache__"
    return [] if os.environ.get("NUMBA_CACHE_DIR") else [beside]


def _is_cached(function: Any) -> bool:
    """Looks where numba writes. A wrong answer only costs time."""
    source = Path(function.__code__.co_filename)
    index = f"{source.stem}.{cached_name(function)}-*.py{sys.version_info.major}{sys.version_info.minor}*.nbi"
    try:
        return any(any(folder.glob(index)) for folder in own_caches(function)) or any(
            any(root.glob(f"**/{source.parent.name}_*/{index}")) for root in shared_caches()
        )
    except OSError:
        return False
