"""The model that `watch` starts from: a checkpoint's, a file's, or a new one."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from anomaly_protocols.data.keys import key_columns
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import ModelFileError, OptionError, listing
from anomaly_protocols.fleets.fleet import Fleet, is_scorer
from anomaly_protocols.model import Model
from hornwatch import api
from hornwatch.models.reloading import WatchedFile
from hornwatch.models.running import check_live
from hornwatch.watching.consumed import Consumed
from hornwatch.writing.standard_streams import say
from serialization.files import load_checkpoint
from serialization.progress import Progress

Scorer = Model[Any] | Fleet


class Start(NamedTuple):
    """`file` is followed for a replacement."""

    model: Scorer
    is_frozen: bool
    file: WatchedFile[Scorer] | None
    consumed: Consumed
    progress: Progress | None


def starting(
    declare: Callable[[str | None], Detector],
    *,
    is_declared: bool,
    model_file: str | None,
    by: list[str],
    checkpoint: str | None,
    frozen: bool,
    skip_seen: bool,
) -> Start:
    """A checkpoint must agree with whatever else was asked for. `declare` is given the default detector, if any."""
    if is_declared and model_file is not None:
        raise OptionError(
            "invalid_option", "a model's options are fixed; give --model or a detector, not both"
        )
    resumed, progress = _saved(checkpoint) if checkpoint and Path(checkpoint).exists() else (None, None)
    was_frozen = progress is not None and progress.frozen is not None
    if frozen and resumed is not None and not was_frozen and resumed.options.family == "stream":
        raise OptionError(
            "invalid_option",
            f"{checkpoint} holds a stream that learns; to freeze it, give it as --model, with another checkpoint",
        )
    frozen, file = frozen or was_frozen, None
    if model_file is not None:
        file = WatchedFile(Path(model_file), None, _preparing(by, frozen), keeps_columns=True)
        model = file.loaded.ready
    elif resumed is not None and not is_declared:
        model = resumed
    else:
        fresh = api.stream(declare(None if resumed is None else resumed.options.name)).snapshot()
        model = api.for_each_key(fresh, by) if by else fresh
    frozen = frozen or model.options.family != "stream"
    if resumed is not None:
        # The approved file outranks the copy of an earlier one.
        is_approved = was_frozen and file is not None
        keys = key_columns(by) if by else model.key_columns
        if (resumed.options != model.options and not is_approved) or (
            keys != resumed.key_columns and (keys or is_approved)
        ):
            raise OptionError(
                "invalid_option",
                f"{checkpoint} holds {resumed.options.name} with other options or keys than these; "
                "drop them, or remove it",
            )
        if is_approved and progress is not None and progress.frozen and model != resumed:
            progress = progress.replace(frozen=())
        model = model if is_approved else resumed
    check_live(model, frozen=frozen)
    if resumed is not None:
        say(f"resuming {model.options.name}{', frozen' if frozen else _how_far(model)}")
    elif skip_seen and checkpoint is None and model_file is not None:
        # The model then serves as a checkpoint that is only read.
        resumed, progress = _saved(model_file)
    is_followed = frozen and not (
        model_file and checkpoint and Path(model_file).resolve() == Path(checkpoint).resolve()
    )
    consumed = Consumed() if resumed is None else Consumed.of(resumed, progress)
    return Start(model, frozen, file if is_followed else None, consumed, progress)


def _preparing(by: list[str], frozen: bool) -> Callable[[Scorer], Scorer]:
    first_keys: list[tuple[str, ...]] = []

    def prepare(model: Scorer) -> Scorer:
        model = api.for_each_key(model, by) if by else model
        check_live(model, frozen=frozen or bool(first_keys))
        first_keys[:] = first_keys or [model.key_columns]
        if model.key_columns != first_keys[0]:
            raise OptionError("invalid_option", f"the new model's key is not {listing(first_keys[0])}")
        return model

    return prepare


def _how_far(model: Scorer) -> str:
    state: Any = model.stream().snapshot()
    return f" for {len(state):,} keys" if state.key_columns else f" after {state.values_seen:,} values"


def _saved(path: str) -> tuple[Scorer, Progress | None]:
    model, progress = load_checkpoint(path)
    if not is_scorer(model):
        raise ModelFileError("anomaly_detector", f"{path} holds a {model}, not a stream")
    if model.options.family in ("table", "series") and progress is None:
        # To go on would overwrite a model that was named by mistake.
        raise OptionError(
            "invalid_option",
            f"{path} is no checkpoint: {model.options.name} is no stream detector; give it as --model",
        )
    return model, progress
