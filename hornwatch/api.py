"""Learning and streaming by name or by declaration."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, overload

from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.keys import By, key_columns
from anomaly_protocols.data.tables import as_names
from anomaly_protocols.data.weighing import with_columns
from anomaly_protocols.describing import checked_metadata, with_metadata
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import OptionError, listing
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.keyed import UnseenKeys
from anomaly_protocols.fleets.learning import learn_fleet
from anomaly_protocols.fleets.stream import FleetStream
from anomaly_protocols.model import Model
from anomaly_protocols.stream import Stream, StreamDetector
from detectors.registry import Declaration, declare, detector_class, usable_names
from hornwatch.models.advice import warn_of_unused_cycle

DEFAULT_DETECTOR, REGRESSION = "auto", "regression"
_STREAM, _EARLIER_STREAM = "seasonal", "novelty"
_KEY_BOUNDS = ("max_keys", "when_full", "expire_after")


@overload
def learn(
    data: Any,
    detector: Declaration | None = ...,
    *,
    by: None = None,
    columns: str | Sequence[str] = (),
    ignore: str | Sequence[str] = (),
    metadata: Mapping[str, Any] | None = None,
    **options: Any,
) -> Model[Any]: ...
@overload
def learn(
    data: Any,
    detector: Declaration | None = ...,
    *,
    by: By,
    columns: str | Sequence[str] = (),
    ignore: str | Sequence[str] = (),
    metadata: Mapping[str, Any] | None = None,
    unseen_keys: UnseenKeys | None = None,
    **options: Any,
) -> Fleet: ...
def learn(
    data: Any,
    detector: Declaration | None = None,
    *,
    by: By | None = None,
    columns: str | Sequence[str] = (),
    ignore: str | Sequence[str] = (),
    metadata: Mapping[str, Any] | None = None,
    unseen_keys: UnseenKeys | None = None,
    **options: Any,
) -> Model[Any] | Fleet:
    """Learn what is normal, and freeze it as a model.

    Args:
        data: A dataset, or a bare array, series, frame or list of rows. Bare data is all taken as normal.
        detector: A name, a detector, or a mapping such as `{"detector": "ewma", "smoothing_factor": 0.3}`. By
            default, `auto`; or with the option `target`, `regression`.
        by: The column or columns of a key. Each key then gets a model of its own.
        columns: The columns to learn from, whatever they look like. By default all, but ids, counters, free text
            and labels get no weight, with a warning.
        ignore: Columns to leave out.
        metadata: JSON values of your own, such as an owner or a date, to keep in the model and its file.
        unseen_keys: With `by`, what becomes of a key that has no model: its rows are "unknown", are an "error", or
            go to a "fallback" model. By default, "fallback" for a stream detector and otherwise "unknown".
        **options: The detector's options. `help(hw.detectors.ZScore)` lists those of `z_score`, and so on.

    Returns:
        A model, or with `by` a fleet of models.

    >>> import hornwatch as hw
    >>> hw.learn([[1, 10], [2, 20], [3, 30]], "z_score").predict([2, 90])
    <Label.ANOMALY: 'anomaly'>
    """
    declared = declare(default_detector(options) if detector is None else detector, **options)
    if metadata is not None and "metadata" in type(declared).model_fields:
        # A detector from outside may have had an option of this name first.
        declared, metadata = declared.replace(metadata=metadata), None
    kept = None if metadata is None else checked_metadata(metadata)
    if by is None and unseen_keys is not None:
        raise OptionError("invalid_option", "unseen_keys has no effect without by (--by); drop it")
    chosen, ignored = (as_names(() if names is None else names) for names in (columns, ignore))
    if chosen or ignored:
        data = with_columns(data, chosen, ignored)
    elif detector is None:
        data = as_dataset(data, keep_columns=True)
    model = declared.learn(data) if by is None else learn_fleet(declared, data, by, unseen_keys)
    if detector is None and not declared.has_bands:
        warn_of_unused_cycle(data, model.key_columns)
    if not kept:
        return model
    if not isinstance(model, Fleet):
        return with_metadata(model, kept)
    members = {key: with_metadata(each, kept) for key, each in model.items()}
    return model.replace(models=members, fallback=model.fallback and with_metadata(model.fallback, kept))


def default_detector(options: Collection[str]) -> str:
    return REGRESSION if "target" in options else DEFAULT_DETECTOR


def default_for(options: Collection[str], default: str, earlier: str) -> str:
    """The `default` detector, unless an option is given that only the `earlier` default has."""
    only_earlier = detector_class(earlier).model_fields.keys() - detector_class(default).model_fields.keys()
    return default if only_earlier.isdisjoint(options) else earlier


def default_stream(options: Collection[str]) -> str:
    return default_for(options, _STREAM, _EARLIER_STREAM)


@overload
def stream(detector: Declaration | None = ..., *, by: None = None, **options: Any) -> Stream[Any]: ...
@overload
def stream(detector: Declaration | None = ..., *, by: By, **options: Any) -> FleetStream: ...
def stream(
    detector: Declaration | None = None, *, by: By | None = None, **options: Any
) -> Stream[Any] | FleetStream:
    """Start a stream with no history, which warms up on its first values.

    Args:
        detector: A stream detector, its name, or a mapping that declares it. By default it is `seasonal`, or
            `novelty` if an option is given that only `novelty` has.
        by: The column or columns of a key. Each key that arrives then gets a stream of its own.
        **options: The detector's options. With `by`, also the arguments of `Fleet.stream`.

    Returns:
        A stream, or with `by` a fleet's stream.

    >>> import hornwatch as hw
    >>> hw.stream("adaptive_ewma").update_many([1, 2] * 20 + [9]).is_anomaly.nonzero()
    (array([40]),)
    """
    if detector is None:
        detector = default_stream(options)
        # The earlier default ignored times, so a program may give them for a history and then no more.
        options = {"require_times": False} | options if detector == _STREAM else options
    bounds = {name: options.pop(name) for name in _KEY_BOUNDS if by is not None and name in options}
    declared = declare(detector, **options)
    if not isinstance(declared, StreamDetector) or declared.family != "stream":
        raise _not_a_stream(declared)
    return (
        declared.stream() if by is None else for_each_key(declared.stream().snapshot(), by).stream(**bounds)
    )


def for_each_key(model: Model[Any] | Fleet, by: By) -> Fleet:
    """A fleet with its key in these columns. A single stream or series model judges each key's rows apart."""
    if isinstance(model, Fleet):
        if len(key_columns(by)) != len(model.by):
            raise OptionError(
                "invalid_option", f"the fleet's key is {listing(model.by)}; name as many columns"
            )
        return model.replace(by=by)
    if model.options.family in ("table", "band"):
        raise OptionError("invalid_option", "this model was learned without a key; learn with by (--by)")
    return Fleet({}, by, unseen_keys="fallback", fallback=model)


def _not_a_stream(detector: Detector) -> OptionError:
    streams = [name for name in usable_names() if detector_class(name).family == "stream"]
    return OptionError(
        "invalid_option",
        f"{detector.name} is a {detector.family} detector: learn it and score with it, or stream {listing(streams)}",
    )
