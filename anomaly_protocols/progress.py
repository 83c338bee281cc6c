"""How long work reports its progress, without knowing who is listening."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Advance = Callable[[int], object]
Display = Callable[[str, int | None], AbstractContextManager[Advance]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


@contextmanager
def reporting_to(display: Display | None) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def progress(activity: str, total: int | None) -> Iterator[Advance]:
    """Gives a function to call with each amount done. Only the outermost activity is shown."""
    display = _display.get()
    if display is None:
        yield lambda _: None
    else:
        with reporting_to(None), display(activity, total) as advance:
            yield advance
