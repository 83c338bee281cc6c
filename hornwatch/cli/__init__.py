"""The `hornwatch` command. Data goes to standard output, and messages to standard error."""

import gc
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from anomaly_protocols.errors import HornwatchError, HornwatchWarning
from anomaly_protocols.printable import printable
from hornwatch import __version__
from hornwatch.cli.common import BAD_INPUT, reads_data, say
from hornwatch.cli.describe import list_detectors, show
from hornwatch.cli.detect import detect
from hornwatch.cli.evaluate import evaluate, tune
from hornwatch.cli.export import export
from hornwatch.cli.learn import learn
from hornwatch.cli.monitor import monitor
from hornwatch.cli.pull import pull
from hornwatch.cli.score import score
from hornwatch.cli.serve import serve
from hornwatch.cli.simulate import simulate
from hornwatch.cli.trends import trends
from hornwatch.cli.watch import watch
from hornwatch.progress_bars import progress_bars
from hornwatch.standard_streams import guarded_stdout


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            # The reader has seen enough, as with `head`.
            return 0


app = typer.Typer(cls=_Commands, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (detect, learn, score, watch, evaluate, tune, trends):
    app.command()(reads_data(_command))
app.command()(export)
app.command()(pull)
app.command()(serve)
app.command()(monitor)
app.command()(show)
app.command()(simulate)
app.command("detectors")(list_detectors)


@app.callback(invoke_without_command=True)
def _hornwatch(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Learn what is normal, freeze it as JSON, and score new data against it."""
    if version or context.invoked_subcommand is None:
        print(f"hornwatch {__version__}" if version else context.get_help())
        raise typer.Exit


@contextmanager
def _tidy_termination() -> Iterator[None]:
    """SIGTERM unwinds the stack, as Ctrl-C does, so that temporary files are removed."""
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    with warnings.catch_warnings(), progress_bars(), _tidy_termination():
        warnings.simplefilter("default", HornwatchWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {printable(message)}")
        try:
            with guarded_stdout():
                return int(app(arguments, prog_name="hornwatch", standalone_mode=False) or 0)
        except HornwatchError as error:
            say(f"error: {' '.join(error.message.splitlines())} [{error.kind}]")
        except typer.TyperException as error:
            say(f"error: {error.format_message()} (see --help)")
        except OSError as error:
            say(f"error: {error} [system_error]")
    return BAD_INPUT


def run() -> int:
    """`main` in a process of its own, where collecting garbage among imports and at exit is time lost."""
    gc.set_threshold(200_000)
    status = main()
    gc.freeze()
    return status
