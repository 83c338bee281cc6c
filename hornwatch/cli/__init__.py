"""The `hornwatch` command. Data goes to standard output, and messages to standard error."""

import gc
import signal
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from anomaly_protocols.errors import HornwatchError, HornwatchWarning
from anomaly_protocols.printable import printable
from hornwatch import __version__
from hornwatch.cli.common import BAD_INPUT, INTERNAL_FAILURE, reads_data, say
from hornwatch.cli.flags import name_flags
from hornwatch.writing.progress_bars import progress_bars
from hornwatch.writing.standard_streams import guarded_stdout

# Each command's module and function. A command imports no other's, which halves the time to start.
_READING_DATA = {
    "detect": ("detect", "detect"),
    "learn": ("learn", "learn"),
    "score": ("score", "score"),
    "watch": ("watch", "watch"),
    "audit": ("audit", "audit"),
    "evaluate": ("evaluate", "evaluate"),
    "tune": ("evaluate", "tune"),
    "trends": ("trends", "trends"),
}
_COMMANDS = _READING_DATA | {
    "export": ("export", "export"),
    "pull": ("pull", "pull"),
    "serve": ("serve", "serve"),
    "monitor": ("monitor", "monitor"),
    "show": ("describe", "show"),
    "simulate": ("simulate", "simulate"),
    "detectors": ("describe", "list_detectors"),
}


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            # The reader has seen enough, as with `head`.
            return 0


def _hornwatch(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Learn what is normal, freeze it as JSON, and score new data against it."""
    if version or context.invoked_subcommand is None:
        print(f"hornwatch {__version__}" if version else context.get_help())
        raise typer.Exit


def _application(names: Iterable[str]) -> typer.Typer:
    app = typer.Typer(
        cls=_Commands, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback(invoke_without_command=True)(_hornwatch)
    for name in names:
        module, function = _COMMANDS[name]
        command = getattr(import_module(f"{__name__}.{module}"), function)
        app.command(name)(reads_data(command) if name in _READING_DATA else command)
    return app


def __getattr__(name: str) -> typer.Typer:
    """`app` is the application with every command."""
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _application(_COMMANDS)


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
    first = (sys.argv[1:] if arguments is None else arguments)[:1]
    app = _application([name for name in first if name in _COMMANDS] or _COMMANDS)
    with warnings.catch_warnings(), progress_bars(), _tidy_termination():
        warnings.simplefilter("default", HornwatchWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {name_flags(printable(message))}")
        try:
            with guarded_stdout():
                return int(app(arguments, prog_name="hornwatch", standalone_mode=False) or 0)
        except HornwatchError as error:
            say(f"error: {name_flags(' '.join(error.message.splitlines()))} [{error.kind}]")
        except typer.TyperException as error:
            say(f"error: {error.format_message()} (see --help)")
        except OSError as error:
            say(f"error: {error} [system_error]")
    return BAD_INPUT


def run() -> int:
    """`main` in a process of its own, where collecting garbage among imports and at exit is time lost."""
    gc.set_threshold(200_000)
    try:
        status = main()
    except (KeyboardInterrupt, SystemExit):
        raise
    # Python would exit with 1, which means that anomalies were found. A panic in polars is no Exception.
    except BaseException as error:
        if isinstance(error, MemoryError):
            say(f"error: there is not enough memory for this data. {error} [out_of_memory]")
        else:
            for line in traceback.format_exc().splitlines():
                say(line)
            say("error: this is a fault in Hornwatch; please report it [internal_failure]")
        status = INTERNAL_FAILURE
    gc.freeze()
    return status
