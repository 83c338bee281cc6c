"""How the base classes keep the promises for subclasses that are written outside Hornwatch.

A base class marks a method with `guarded_by`. Where an outside class overrides that method, calls go through the
guard, which prepares the input and checks the result. Our own detectors are held by `check_detector` in the tests
instead, and are called directly.
"""

from collections.abc import Callable
from contextvars import ContextVar
from copy import deepcopy
from functools import wraps
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel

from anomaly_protocols.errors import ContractError
from anomaly_protocols.frozen import Floats
from anomaly_protocols.scores import HIGHEST_SCORE

Method = TypeVar("Method", bound=Callable[..., Any])
Value = TypeVar("Value")
# Called with the object, its bound method, and that method's arguments.
Guard = Callable[..., Any]

_OWN_PACKAGES = ("anomaly_protocols.", "detectors.")
_guards: dict[Callable[..., Any], Guard] = {}
# A method that calls itself, as through super(), is guarded only at the outermost call.
_under_way: ContextVar[tuple[tuple[type, str], ...]] = ContextVar("under_way", default=())


def guarded_by(guard: Guard) -> Callable[[Method], Method]:
    def mark(method: Method) -> Method:
        _guards[method] = guard
        return method

    return mark


class Guarded:
    """A base class whose marked methods are guarded in outside subclasses."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if cls.__module__.startswith(_OWN_PACKAGES):
            return
        for method, guard in _guards.items():
            name = method.__name__
            owners = [base for base in cls.__mro__ if name in vars(base)]
            if any(vars(base)[name] is method for base in owners) and _is_unguarded(owners[0], cls):
                setattr(cls, name, _through(guard, vars(owners[0])[name], name))


def _is_unguarded(owner: type, subclass: type) -> bool:
    is_outside_mixin = not issubclass(owner, Guarded) and not owner.__module__.startswith(_OWN_PACKAGES)
    return owner is subclass or is_outside_mixin


def _through(guard: Guard, method: Any, name: str) -> Callable[..., Any]:
    @wraps(method)
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        return _call_through(guard, method, name, self, arguments, keywords)

    return call


# Not inside `call`, which cloudpickle copies with a notebook's class: a context variable cannot be pickled.
def _call_through(
    guard: Guard, method: Any, name: str, owner: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> Any:
    calls, key = _under_way.get(), (type(owner), name)
    if key in calls:
        return method.__get__(owner)(*arguments, **keywords)
    token = _under_way.set((*calls, key))
    try:
        subject = detached(owner) if isinstance(owner, BaseModel) else owner
        with np.errstate(all="ignore"):
            return guard(subject, method.__get__(subject), *arguments, **keywords)
    finally:
        _under_way.reset(token)


def detached(value: Value) -> Value:
    """The value itself if nothing in it can be changed, and otherwise a copy."""
    if isinstance(value, BaseModel):
        names = _changeable_fields(value)
        copies = {name: detached(getattr(value, name)) for name in names}
        return value.model_copy(update=copies) if names else value
    return deepcopy(value) if _is_changeable(value) else value


def _changeable_fields(value: BaseModel) -> list[str]:
    # Kept as a cached property would be, since a big model is scored many times.
    if "_changeable" not in vars(value):
        fields = getattr(value, "outside_fields", type(value).model_fields)
        vars(value)["_changeable"] = [name for name in fields if _is_changeable(getattr(value, name))]
    names: list[str] = vars(value)["_changeable"]
    return names


def _is_changeable(value: object) -> bool:
    if isinstance(value, BaseModel):
        return not value.model_config.get("frozen") or bool(_changeable_fields(value))
    if isinstance(value, tuple | frozenset):
        return any(map(_is_changeable, value))
    if isinstance(value, np.ndarray):
        return bool(value.flags.writeable)
    return not (value is None or isinstance(value, float | int | str | bytes))


def broken(culprit: object, method: str, fault: str) -> ContractError:
    return ContractError("broken_contract", f"{type(culprit).__name__}.{method} {fault}")


def shaped(culprit: object, method: str, result: Any, shape: tuple[int, ...]) -> Floats:
    """A result as a new array of floats. Axes of length one may be left out or added."""
    try:
        numbers = np.array(result, dtype=np.float64)
    except (TypeError, ValueError):
        raise broken(culprit, method, f"must give numbers in the shape {shape}") from None
    if numbers.squeeze().shape != tuple(length for length in shape if length != 1):
        raise broken(culprit, method, f"gave the shape {numbers.shape}, where {shape} is needed")
    return numbers.reshape(shape)


def require_scale(culprit: object, method: str, scores: Any) -> None:
    """Refuse a score outside [0, 1]. NaN passes."""
    scores = np.asarray(scores, dtype=np.float64)
    if (outside := (scores < 0) | (scores > 1)).any():
        raise broken(
            culprit,
            method,
            f"gave the score {scores[outside][0]:g}, which is outside [0, 1); "
            "turn a statistic into a score with hw.score_from_raw(raw, limit)",
        )


def settled_scores(culprit: object, method: str, scores: Any, values: Floats) -> Floats:
    """Checked scores of a matrix: NaN for just the empty rows, and the highest for a row with an infinity."""
    settled = shaped(culprit, method, scores, (len(values),))
    empty = np.isnan(values).all(axis=1)
    settled[np.isinf(values).any(axis=1)] = HIGHEST_SCORE
    settled[empty] = np.nan
    require_scale(culprit, method, settled)
    if (unscored := np.isnan(settled) & ~empty).any():
        raise broken(culprit, method, f"gave NaN for {values[unscored][0].tolist()}, which has a known value")
    # r / (1 + r) rounds to 1 when r is huge.
    return np.minimum(settled, HIGHEST_SCORE)


def guard_scores(model: object, method: Callable[[Floats], Any], values: Floats) -> Floats:
    return settled_scores(model, "score_encoded", method(values), values)


def guard_row_score(model: object, method: Callable[[Floats], Any], values: Floats) -> float:
    return float(settled_scores(model, "score_encoded_row", method(values), values)[0])


def guard_scale(culprit: object, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """For a method that gives scores, or something that has them as its `score`."""
    result = method(*arguments, **keywords)
    require_scale(culprit, method.__name__, getattr(result, "score", result))
    return result


def guard_blame(model: object, blame: Callable[[Floats], Any], row: Floats) -> tuple[Floats, Floats]:
    expected, weights = (shaped(model, "blame", part, row.shape) for part in blame(row))
    weights[np.isinf(row)] = np.inf
    return expected, weights


def guard_model(_model: object, method: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Only what every guard does: the method is called on a `detached` model."""
    return method(*arguments, **keywords)
