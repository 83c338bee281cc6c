"""Independent pieces of work, spread over the cores. Numpy and the kernels let other threads run meanwhile."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from contextvars import ContextVar, copy_context
from typing import TYPE_CHECKING, TypeVar

from anomaly_protocols.errors import OptionError, gathered_warnings, warn

if TYPE_CHECKING:
    from concurrent.futures import Future

Item = TypeVar("Item")
Result = TypeVar("Result")

# With fewer rows in a piece, threads only wait for each other.
_ROWS_WORTH_THREADS = 10_000

_is_spread: ContextVar[bool] = ContextVar("is_spread", default=False)


def thread_count() -> int:
    """HORNWATCH_THREADS, or else the cores that this process may use; 1 for work that is spread already."""
    if _is_spread.get():
        return 1
    setting = os.environ.get("HORNWATCH_THREADS")
    if not setting:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise OptionError("invalid_option", f"HORNWATCH_THREADS is {setting!r}; use a whole number from 1")
    return int(setting)


def spread(work: Callable[[Item], Result], items: Iterable[Item], rows_each: int) -> Iterator[Result]:
    """`map`, with the same results, warnings and first error. Few items are taken ahead, which bounds the memory."""
    is_lone = isinstance(items, Sized) and len(items) == 1
    if is_lone or rows_each < _ROWS_WORTH_THREADS or (threads := thread_count()) == 1:
        yield from map(work, items)
        return
    from concurrent.futures import ThreadPoolExecutor

    def quietly(item: Item) -> tuple[Result, list[str]]:
        _is_spread.set(True)
        with gathered_warnings() as messages:
            return work(item), messages

    def finished() -> Result:
        result, messages = begun.popleft().result()
        for message in messages:
            warn(message)
        return result

    begun: deque[Future[tuple[Result, list[str]]]] = deque()
    # A pool that lives for one call leaves no thread behind to break a fork.
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            begun.append(pool.submit(copy_context().run, quietly, item))
            if len(begun) > 2 * threads:
                yield finished()
        while begun:
            yield finished()
