"""How kernels run: uncompiled while the work is small, then compiled, and in blocks over threads.

A kernel is a plain function over arrays and scalars. It may call other plain functions by their global names.
"""

import os
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType
from typing import Any, Generic, Literal, ParamSpec, TypeVar

import numpy as np

from anomaly_protocols.errors import OptionError
from anomaly_protocols.progress import progress

P = ParamSpec("P")
R = TypeVar("R")
Mode = Literal["auto", "compiled", "uncompiled"]

# A kernel is compiled once it has been given this many rows, or inner-loop steps, in all.
ROWS_WORTH_COMPILING = 1_000
STEPS_WORTH_COMPILING = 500_000

_forced_mode: Mode | None = None
_compiling_thread: int | None = None
_compile_lock = threading.Lock()
_known_to_numba: set[FunctionType] = set()


def _renew_lock() -> None:
    global _compile_lock
    _compile_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def _mode() -> str:
    mode = _forced_mode or os.environ.get("HORNWATCH_KERNELS") or "auto"
    if mode not in ("auto", "compiled", "uncompiled"):
        raise OptionError(
            "invalid_option", f"HORNWATCH_KERNELS is {mode!r}; use auto, compiled or uncompiled"
        )
    return mode


@contextmanager
def running(mode: Mode) -> Iterator[None]:
    """Run every kernel of the process one way, to compare the two."""
    global _forced_mode
    previous, _forced_mode = _forced_mode, mode
    try:
        yield
    finally:
        _forced_mode = previous


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """This thread compiles each kernel that it calls. Meanwhile other threads run it uncompiled, and do not wait."""
    global _compiling_thread
    _compiling_thread = threading.get_ident()
    try:
        with running("uncompiled" if _mode() == "uncompiled" else "compiled"):
            yield
    finally:
        _compiling_thread = None


class Kernel(Generic[P, R]):
    """Decorates a plain function. `kernel.sized(rows)(...)` calls the form that suits so much work."""

    def __init__(self, function: Callable[P, R]) -> None:
        self.function = function
        self._compiled: Callable[P, R] | None = None
        self._rows = 0
        self._steps = 0

    def sized(self, rows: int, steps: int = 0) -> Callable[P, R]:
        if self._compiled is not None and _forced_mode is None:
            return self._compiled
        return self.compiled_if_worth_it(rows, steps) or self._uncompiled

    def compiled_if_worth_it(self, rows: int, steps: int = 0) -> Callable[P, R] | None:
        """For a caller that has a better way than plain Python to do small work."""
        # A process that scores a single row never compiles, however large its model is.
        first_row = self._rows == 0 and rows == 1
        self._rows += rows
        self._steps += steps
        worth_it = not first_row and (
            self._rows >= ROWS_WORTH_COMPILING or self._steps >= STEPS_WORTH_COMPILING
        )
        mode = _mode()
        if mode == "uncompiled" or (mode == "auto" and not worth_it and self._compiled is None):
            return None
        if _compiling_thread not in (None, threading.get_ident()):
            return self._compiled if getattr(self._compiled, "signatures", None) else None
        with _compile_lock:
            if self._compiled is None:
                self._compiled = _compile(self.function)
            return self._compiled

    def _uncompiled(self, *args: P.args, **kwargs: P.kwargs) -> R:
        # Compiled code overflows to infinity without a warning.
        with np.errstate(all="ignore"):
            return self.function(*args, **kwargs)


def _callees(function: Any, found: list[FunctionType]) -> list[FunctionType]:
    for name in function.__code__.co_names:
        callee = function.__globals__.get(name)
        if isinstance(callee, FunctionType) and callee not in found:
            found.append(callee)
            _callees(callee, found)
    return found


def _compile(function: Any) -> Any:
    import numba
    from numba.extending import register_jitable

    from detectors.kernel_cache import with_cache

    callees = _callees(function, [])
    for callee in set(callees) - _known_to_numba:
        if hasattr(callee, "register_with_numba"):  # It brings its own code: see `detectors.vectors`.
            callee.register_with_numba()
        else:
            register_jitable(error_model="numpy", forceinline=True)(callee)
        _known_to_numba.add(callee)
    # Numba's cache watches only the kernel's own file, so the name carries a checksum of all its files.
    files = sorted({Path(callee.__code__.co_filename) for callee in (function, *callees)})
    checksum = zlib.crc32(b"".join(file.read_bytes() for file in files if file.is_file()))
    twin = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    twin.__qualname__ = f"{function.__qualname__}_{checksum:08x}"
    return with_cache(numba.njit(twin, nogil=True, error_model="numpy"))


def thread_count() -> int:
    """HORNWATCH_THREADS, or else the cores that this process may use."""
    setting = os.environ.get("HORNWATCH_THREADS")
    if not setting:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise OptionError("invalid_option", f"HORNWATCH_THREADS is {setting!r}; use a whole number from 1")
    return int(setting)


def for_each_block(
    work: Callable[[slice], object], row_count: int, block_rows: int, activity: str = "scoring"
) -> None:
    """Call `work` on consecutive slices of the rows, on several threads if there are several."""
    blocks = [slice(start, min(start + block_rows, row_count)) for start in range(0, row_count, block_rows)]
    if len(blocks) == 1:
        work(blocks[0])
        return
    from concurrent.futures import ThreadPoolExecutor

    # A pool that lives for one call leaves no thread behind to break a fork.
    with ThreadPoolExecutor(thread_count()) as pool, progress(activity, len(blocks)) as advance:
        for _ in pool.map(work, blocks):
            advance(1)
