"""Progress bars on standard error, for work that turns out to be long."""

import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

from anomaly_protocols.printable import printable
from anomaly_protocols.progress import Advance, reporting_to

_PATIENCE_SECONDS = 0.5


def progress_bars(wanted: bool = True) -> AbstractContextManager[None]:
    """Within this block, long work shows a bar if standard error is a terminal or a notebook."""
    visible = wanted and sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    return reporting_to(_bar if visible else None)


@contextmanager
def _bar(activity: str, total: int | None) -> Iterator[Advance]:
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task, start = bar.add_task(escape(printable(activity)), total=total), time.monotonic()
    with ExitStack() as shown:

        def advance(amount: int) -> None:
            bar.advance(task, amount)
            if not bar.live.is_started and time.monotonic() - start > _PATIENCE_SECONDS:
                shown.enter_context(bar)

        yield advance
