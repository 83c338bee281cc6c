"""Typed errors and warnings, and the phrases that their messages share."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Self


class HornwatchError(ValueError):
    """Bad input. Every error of Hornwatch derives from this one.

    Args:
        kind: A stable name for the fault, meant for programs.
        message: The cause and the remedy, meant for people.

    >>> import hornwatch as hw
    >>> try:
    ...     hw.declare("no_such_detector")
    ... except hw.HornwatchError as error:
    ...     print(error.kind)
    unknown_detector
    """

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(kind, message)
        self.kind = kind
        self.message = message

    def __str__(self) -> str:
        return self.message

    def at(self, place: str) -> Self:
        """The same error, with where it happened in front."""
        return type(self)(self.kind, f"{place}: {self.message}")


class OptionError(HornwatchError):
    """A detector, option or argument is unknown or out of range.

    >>> import hornwatch as hw
    >>> try:
    ...     hw.declare("z_score", z_limit=-1)
    ... except hw.OptionError as error:
    ...     print(error.kind)
    invalid_option
    """


class DataError(HornwatchError):
    """The data cannot be read, learned from or scored.

    >>> import hornwatch as hw
    >>> try:
    ...     hw.learn([9, 11], "z_score").score("warm")
    ... except hw.DataError as error:
    ...     print(error.kind)
    type_number
    """


class ModelFileError(HornwatchError):
    """A model file cannot be read, trusted or written.

    >>> import hornwatch as hw
    >>> try:
    ...     hw.load_clauses([{"functor": "detector", "args": [{}]}])
    ... except hw.ModelFileError as error:
    ...     print(error.kind)
    anomaly_detector
    """


class ContractError(HornwatchError):
    """A detector's own code broke a promise that every detector makes.

    >>> import hornwatch as hw
    >>> try:
    ...     raise hw.ContractError("broken_contract", "a score is not below 1")
    ... except hw.HornwatchError as error:
    ...     print(error.kind)
    broken_contract
    """


class HornwatchWarning(UserWarning):
    """The work went on, but the result may not be what was meant.

    >>> import hornwatch as hw
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always", category=hw.HornwatchWarning) as caught:
    ...     model = hw.learn([9, 11], "adaptive_ewma")
    >>> print(caught[0].message)
    2 values are too few to warm adaptive_ewma up; it scores 0 until it has more
    """


_gathered: ContextVar[list[str] | None] = ContextVar("gathered", default=None)


# scikit-learn calls our estimator on its user's behalf.
_INNER_PACKAGES = {"anomaly_protocols", "detectors", "serialization", "hornwatch", "sklearn"}


def _level_of_caller() -> int:
    """The `stacklevel` just outside our outermost frame, since other libraries' frames may lie between ours."""
    frame: FrameType | None = sys._getframe(1)
    level = outermost = 1
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] in _INNER_PACKAGES:
            outermost = level
        frame, level = frame.f_back, level + 1
    return outermost + 1


def warn(message: str) -> None:
    """Warn at the line where the user's code called ours."""
    if (gathered := _gathered.get()) is None:
        warnings.warn(message, HornwatchWarning, stacklevel=_level_of_caller())
    else:
        gathered.append(message)


def warn_anew(message: str) -> None:
    """Warn of a fault that may pass and come back. Python would show the same words only once in a process."""
    if _gathered.get() is not None:
        return warn(message)
    frame = sys._getframe()
    for _ in range(_level_of_caller() - 1):
        frame = frame.f_back or frame
    place = frame.f_code.co_filename, frame.f_lineno, str(frame.f_globals.get("__name__"))
    return warnings.warn_explicit(message, HornwatchWarning, *place, registry=None)


@contextmanager
def gathered_warnings() -> Iterator[list[str]]:
    """Our warnings as a list instead. Unlike `warnings.catch_warnings`, it leaves other threads alone."""
    messages: list[str] = []
    token = _gathered.set(messages)
    try:
        yield messages
    finally:
        _gathered.reset(token)


class FirstWarning:
    """What holds for every key and every piece, such as a model's age, is told once."""

    def __init__(self) -> None:
        self._is_told = False

    @contextmanager
    def only(self) -> Iterator[None]:
        with gathered_warnings() as messages:
            yield
        if messages and not self._is_told:
            self._is_told = True
            warn(messages[0])


def quoted(value: object, width: int = 60) -> str:
    """A value as it appears in a message: on one line, and short."""
    text = repr(value).replace("\n", " ")
    return text if len(text) <= width else text[: width - 3] + "..."


def listing(values: Iterable[object], most: int = 12) -> str:
    """
    >>> listing("abc", most=2)
    "'a', 'b' and 1 more"
    """
    items = list(values)
    shown = ", ".join(quoted(item) for item in items[:most]) or "none"
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def suggestion(name: str, known: Iterable[str]) -> str:
    """
    >>> suggestion("ewm", ["cusum", "ewma"])
    "did you mean 'ewma'?"
    """
    from difflib import get_close_matches

    names = list(known)
    nearest = get_close_matches(name[:200], names, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {listing(names, most=20)}"
