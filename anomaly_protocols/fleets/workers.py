"""Long work over many keys, spread over processes. Threads would only queue for the interpreter between numpy's calls.

Unlike those of `multiprocessing`, these neither fork nor run the user's script again, and none outlives the call.
"""

import os
import pickle
import sys
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

from anomaly_protocols.cores import thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")

# A worker takes a second or two to start, and is worth that if it gets so many seconds of work.
_SECONDS_A_WORKER = 4.0
# Each takes some 200 MB, and this process could not feed more.
_MOST_WORKERS = 8
# The pace is the median of so many items, since one of them may have waited for a compiler.
_PACE_ITEMS = 15
_PROGRAM = (
    f"import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); import {__name__}; {__name__}.serve()"
)


def spread(
    work: Callable[[Item], Result], items: Iterable[Item], count: int
) -> Generator[Result, None, None]:
    """`map` over `count` items, in this process until it is clear that workers pay. `work` has no side effect."""
    items, pace = iter(items), deque[float](maxlen=_PACE_ITEMS)
    for done, item in enumerate(items, 1):
        start, result = time.perf_counter(), work(item)
        pace.append(time.perf_counter() - start)
        yield result
        is_known = len(pace) == _PACE_ITEMS or (done > 2 and sum(pace) > _SECONDS_A_WORKER)
        if is_known and (workers := _workers_for((count - done) * sorted(pace)[len(pace) // 2])) > 1:
            yield from _in_workers(work, items, workers)


def _workers_for(seconds: float) -> int:
    wanted = min(int(seconds / _SECONDS_A_WORKER), _MOST_WORKERS, thread_count())
    # Where Python is embedded in another program, that is the executable.
    if wanted < 2 or getattr(sys, "frozen", False) or "python" not in Path(sys.executable or "").name.lower():
        return 1
    try:
        from joblib import cpu_count
    except ImportError:
        return 1
    # It knows a container's quota.
    return min(wanted, int(cpu_count()))


def _in_workers(work: Callable[[Item], Result], items: Iterator[Item], count: int) -> Iterator[Result]:
    from concurrent.futures import Future, ThreadPoolExecutor
    from queue import SimpleQueue

    idle, begun = SimpleQueue[_Worker](), deque[tuple[Item, Future[list[Any]]]]()

    def ask(item: Item) -> list[Any]:
        try:
            return (worker := idle.get()).answer(work, item)
        finally:
            idle.put(worker)

    def finished() -> Result:
        item, future = begun.popleft()
        # What a worker failed at is done here, where a real fault shows itself.
        result: Result = answer[0] if (answer := future.result()) else work(item)
        return result

    with ThreadPoolExecutor(count) as pool, ExitStack() as workers:
        for _ in range(count):
            idle.put(worker := _Worker())
            workers.callback(worker.stop)
        for item in items:
            begun.append((item, pool.submit(ask, item)))
            if len(begun) > 4 * count:
                yield finished()
        while begun:
            yield finished()


class _Worker:
    def __init__(self) -> None:
        from subprocess import DEVNULL, PIPE, Popen

        self._process: Any = None
        alone = dict.fromkeys(("HORNWATCH_THREADS", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"), "1")
        with suppress(OSError):
            command = [sys.executable, "-P", "-c", _PROGRAM]
            self._process = Popen(command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL, env=os.environ | alone)
            _send(sys.path, self._process.stdin)

    def answer(self, work: Callable[[Item], Result], item: Item) -> list[Result]:
        """The result in a list, which is empty once anything has gone wrong."""
        try:
            _send((work, item), self._process.stdin)
            return [pickle.load(self._process.stdout)]
        except Exception:  # Pickling can raise anything, and a worker may be gone.
            self.stop()
            return []

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
            # Leaving closes its pipes, and waits for it.
            with suppress(OSError, ValueError), self._process:
                pass


def _send(message: object, pipe: Any) -> None:
    # Protocol 5 keeps an array read-only.
    pipe.write(pickle.dumps(message, 5))
    pipe.flush()


def serve() -> None:
    """A worker's life, which ends when its parent's pipe does."""
    with os.fdopen(os.dup(1), "wb") as answers, suppress(EOFError):
        os.dup2(2, 1)
        while True:
            work, item = pickle.load(sys.stdin.buffer)
            _send(work(item), answers)
