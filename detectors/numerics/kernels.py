"""How kernels run: uncompiled while the work is small, then compiled, and in blocks over threads.

A kernel is a plain function over arrays and scalars. It may call other plain functions by their global names.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from types import FunctionType
from typing import Any, Generic, Literal, ParamSpec, TypeVar

import numpy as np

from anomaly_protocols.cores import thread_count
from anomaly_protocols.errors import OptionError, warn
from anomaly_protocols.progress import progress
from detectors.numerics import kernel_costs, kernel_debts

P = ParamSpec("P")
R = TypeVar("R")
Mode = Literal["auto", "compiled", "uncompiled"]
# What a kernel knows of one channel: a numpy record, or a mapping of the same fields.
State = Any

# From this many rows, a kernel's form in numpy is quicker than its loops in Python.
_ROWS_FOR_NUMPY = 8


class _Batch(threading.local):
    """How many blocks of its batch are left, counting the one that this thread works on."""

    blocks_left = 1


_batch = _Batch()
_forced_mode: Mode | None = None
_compiling_thread: int | None = None
_compile_lock = threading.Lock()
_ahead_lock = threading.RLock()
_known_to_numba: set[FunctionType] = set()


def _renew_locks() -> None:
    global _compile_lock, _ahead_lock
    _compile_lock, _ahead_lock = threading.Lock(), threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)


def _mode() -> str:
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return "uncompiled"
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
    with _ahead_lock:
        previous, _compiling_thread = _compiling_thread, threading.get_ident()
        try:
            with running("uncompiled" if _mode() == "uncompiled" else "compiled"):
                yield
        finally:
            _compiling_thread = previous


class Kernel(Generic[P, R]):
    """Decorates a plain function. `kernel.sized(rows)(...)` calls the form that suits so much work."""

    def __init__(self, function: Callable[P, R]) -> None:
        self.function = function
        self.numpy_form: Callable[P, R] | None = None
        self._numpy_advantage = 1
        self._compiled: Callable[P, R] | None = None
        self._dispatcher: Any = None
        self._has_run = self._cannot_compile = False
        self._seconds_spent = 0.0

    def in_numpy(self, advantage: int) -> Callable[[Callable[P, R]], Callable[P, R]]:
        """Decorates a form that gives the same bits, and is so many times as quick as the loops on a batch."""

        def keep(form: Callable[P, R]) -> Callable[P, R]:
            self.numpy_form, self._numpy_advantage = form, advantage
            return form

        return keep

    def sized(self, rows: int, steps: int = 0) -> Callable[P, R]:
        if self._compiled is not None and _forced_mode is None:
            return self._compiled
        form, expected = self.function, kernel_costs.seconds_uncompiled(rows, steps)
        if self.numpy_form is not None and rows >= _ROWS_FOR_NUMPY:
            form, expected = self.numpy_form, expected / self._numpy_advantage
        return self._compiled_to_save(expected, rows) or self._timed(form)

    def compiled_if_worth_it(self, rows: int, steps: int = 0) -> Callable[P, R] | None:
        """For a caller that has its own way to do small work, which takes as long as these rows or steps."""
        if self._compiled is not None and _forced_mode is None and _compiling_thread is None:
            return self._compiled
        expected = kernel_costs.seconds_uncompiled(rows, steps)
        compiled = self._compiled_to_save(expected, rows)
        self._seconds_spent += expected
        return compiled

    @cached_property
    def _seconds_to_compile(self) -> float:
        return kernel_costs.seconds_to_compile(self.function)

    @cached_property
    def _debt(self) -> kernel_debts.Debt:
        return kernel_debts.Debt(self.function)

    def _is_worth_it(self, expected: float) -> bool:
        """Whether the time spent uncompiled, with the work in hand, reaches what the compiled form costs.

        Whatever work follows, the process then takes at most about twice as long as it would with foresight. So does
        a job that is run again and again, since what earlier processes lost for want of a cached kernel counts too.
        """
        spare = self._seconds_spent + expected * _batch.blocks_left - kernel_costs.seconds_to_load()
        if spare < 0:
            return False
        return spare >= self._seconds_to_compile or spare + self._debt.note(spare) >= self._seconds_to_compile

    def _compiled_to_save(self, expected: float, rows: int) -> Callable[P, R] | None:
        # A process that scores a single row never compiles, however large its model is.
        first_row, self._has_run = rows == 1 and not self._has_run, True
        mode = _mode()
        if mode == "uncompiled" or self._cannot_compile:
            return None
        if mode == "auto" and self._dispatcher is None and (first_row or not self._is_worth_it(expected)):
            return None
        if _compiling_thread not in (None, threading.get_ident()):
            return self._compiled
        with _compile_lock:
            if self._dispatcher is None:
                try:
                    self._dispatcher = _compile(self.function)
                except Exception as error:  # Numba may be absent, switched off, or another than we know.
                    self._do_without_numba(error)
                    return None
                self._debt.settle()
            return self._compiled or self._first_call

    def _first_call(self, *args: P.args, **kwargs: P.kwargs) -> R:
        """Numba compiles only when it sees the arguments. If that fails, none of the kernel has run."""
        if not self._cannot_compile:
            try:
                result: R = self._dispatcher(*args, **kwargs)
            except Exception as error:
                if getattr(self._dispatcher, "signatures", None):
                    raise
                self._do_without_numba(error)
            else:
                self._compiled = self._dispatcher
                return result
        return self._timed(self.function)(*args, **kwargs)

    def _do_without_numba(self, error: Exception) -> None:
        self._cannot_compile = True
        if not (isinstance(error, ModuleNotFoundError) and error.name == "numba"):
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            warn(f"numba cannot compile, so Hornwatch is slower; its results are the same ({cause})")

    def _timed(self, form: Callable[P, R]) -> Callable[P, R]:
        def run(*args: P.args, **kwargs: P.kwargs) -> R:
            start = time.thread_time()
            # Compiled code overflows to infinity without a warning.
            with np.errstate(all="ignore"):
                result = form(*args, **kwargs)
            self._seconds_spent += time.thread_time() - start
            return result

        return run


def _compile(function: Any) -> Any:
    import numba
    from numba.extending import register_jitable

    from detectors.numerics.kernel_cache import with_cache

    for callee in set(kernel_costs.callees(function)) - _known_to_numba:
        # Some bring their own code: see `detectors.numerics.vectors`.
        if hasattr(callee, "register_with_numba"):
            callee.register_with_numba()
        else:
            register_jitable(error_model="numpy", forceinline=True)(callee)
        _known_to_numba.add(callee)
    twin = FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    twin.__qualname__ = kernel_costs.cached_name(function)
    return with_cache(numba.njit(twin, nogil=True, error_model="numpy"))


def for_each_block(
    work: Callable[[slice], object], row_count: int, block_rows: int, activity: str = "scoring"
) -> None:
    """Call `work` on consecutive slices of the rows, on several threads if there are several."""
    blocks = [slice(start, min(start + block_rows, row_count)) for start in range(0, row_count, block_rows)]
    if len(blocks) == 1:
        work(blocks[0])
        return
    from concurrent.futures import ThreadPoolExecutor

    def work_on(at: int) -> None:
        outer, _batch.blocks_left = _batch.blocks_left, len(blocks) - at
        try:
            work(blocks[at])
        finally:
            _batch.blocks_left = outer

    threads = thread_count()
    # A pool that lives for one call leaves no thread behind to break a fork.
    with ThreadPoolExecutor(threads) as pool, progress(activity, len(blocks)) as advance:
        for _ in (pool.map if threads > 1 else map)(work_on, range(len(blocks))):
            advance(1)
