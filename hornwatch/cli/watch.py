"""`hornwatch watch`."""

import sys
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path
from threading import Event
from typing import Annotated, Any

import typer

from anomaly_protocols import limits
from anomaly_protocols.baseline import normal_classes
from anomaly_protocols.data.keys import key_columns
from anomaly_protocols.errors import ModelFileError, OptionError
from anomaly_protocols.fleets.fleet import Fleet, is_scorer
from anomaly_protocols.fleets.room import WhenFull
from anomaly_protocols.model import Model
from hornwatch import api
from hornwatch.cli import common
from hornwatch.cli.simulate import Simulation, simulated
from hornwatch.reading.form import Form
from hornwatch.reading.source import STANDARD_STREAM, name_of
from hornwatch.watching.arrivals import arriving_lines
from hornwatch.watching.batches import Batch, in_frames
from hornwatch.watching.columns import Wanted
from hornwatch.watching.consumed import Consumed
from hornwatch.watching.live import LiveView
from hornwatch.watching.parsing import LineParser
from hornwatch.watching.times import TimeReader
from hornwatch.watching.watcher import Watcher, stop_requests
from serialization.files import load_checkpoint
from serialization.progress import Progress

_VALUES_A_FRAME = 5
_SAVED_FRAMES = 100


@common.takes_band_flags
def watch(
    data: Annotated[
        str | None, typer.Argument(help="Numbers, CSV or JSON Lines. [default: standard input]")
    ] = None,
    detector: common.DetectorName = None,
    spec: common.Spec = None,
    settings: common.Settings = None,
    model_file: Annotated[str | None, typer.Option("--model", help="Start from this learned model.")] = None,
    columns: Annotated[
        list[str] | None, typer.Option("--column", help="A column to watch; repeatable, or a,b.")
    ] = None,
    by: common.KeyColumns = None,
    max_keys: Annotated[
        int | None, typer.Option(help=f"Hold at most so many keys. [default: {limits.KEYS}]")
    ] = None,
    when_full: Annotated[
        WhenFull | None,
        typer.Option(help="Refuse a new key, or evict the one idle longest. [default: refuse]"),
    ] = None,
    expire_after: Annotated[
        float | None, typer.Option(help="Drop a key that has had no row for so many seconds.")
    ] = None,
    label: common.LabelColumn = None,
    baseline: common.BaselineClasses = None,
    checkpoint: Annotated[
        str | None, typer.Option(help="Keep the state in this file, and resume from it.")
    ] = None,
    interval: Annotated[
        float, typer.Option("--checkpoint-interval", min=0, help="Seconds between saves.")
    ] = 5.0,
    skip_seen: Annotated[
        bool, typer.Option("--skip-seen", help="The input repeats what the checkpoint saw.")
    ] = False,
    simulation: Annotated[
        Simulation | None, typer.Option("--simulate", help="Watch a simulated stream.")
    ] = None,
    seed: common.Seed = 0,
    plot: Annotated[bool, typer.Option("--plot", help="Show the live view.")] = False,
    save: Annotated[
        str | None, typer.Option(help="Draw the live view to a picture or a GIF instead.")
    ] = None,
    frames: Annotated[
        int | None, typer.Option(min=1, help=f"Stop after so many frames of {_VALUES_A_FRAME}.")
    ] = None,
    span: Annotated[int, typer.Option(min=10, help="How many values the live view keeps.")] = 500,
    fail_on_anomaly: common.FailOnAnomaly = False,
    *,
    form: Form,
) -> int:
    """Judge values as they arrive, and write each alarm at once as a JSON line."""
    drawing = plot or save is not None
    if simulation is not None and data is not None:
        raise OptionError("invalid_option", "give a file or --simulate, not both")
    if drawing and data is None and sys.stdin.isatty():
        simulation = simulation or "energy"
    if save is not None and (simulation is not None or save.lower().endswith(".gif")):
        frames = frames or _SAVED_FRAMES
    # The simulations have no times, and hold lone spikes a few steps apart.
    default = "adaptive_ewma" if simulation else api.default_stream(common.parse_settings(settings))
    resumed, progress = _saved(checkpoint) if checkpoint and Path(checkpoint).exists() else (None, None)
    model = _starting_model(
        detector, spec, settings, model_file, common.split_commas(by), checkpoint, resumed, default
    )
    if (keys := model.key_columns) and (drawing or simulation):
        raise OptionError("invalid_option", "the live view and the simulations are of one series; drop --by")
    given = {"max_keys": max_keys, "when_full": when_full, "expire_after": expire_after}
    if (bounds := {name: value for name, value in given.items() if value is not None}) and not keys:
        raise OptionError("invalid_option", "--max-keys, --when-full and --expire-after need --by")
    if skip_seen and checkpoint is None and model_file is not None:
        # The model then serves as a checkpoint that is only read.
        resumed, progress = _saved(model_file)
        resumed.stream()
    consumed = Consumed() if resumed is None else Consumed.of(resumed, progress)
    watcher = Watcher(model, checkpoint, interval, bounds, consumed, progress.idle if progress else ())
    normal = normal_classes(None, common.split_commas(baseline) or model.options.baseline_class_values)
    clock, path = model.time_reader, data or STANDARD_STREAM
    names = [attribute.name for attribute in model.attribute_schema]
    time_name = None if clock is None else clock.column
    wanted = Wanted(
        columns or (), names, label, normal, keys, time_name, model.adopts_columns, model.attribute_schema
    )
    parser = LineParser(common.say, name_of(path), form, wanted)
    batches = (
        _simulated_batches(simulation, seed) if simulation else parser.batches(arriving_lines(path, form))
    )
    if clock is not None or model.is_cold:
        batches = TimeReader(parser.skip, form.date_order, required=clock is not None).batches(batches)
    if skip_seen:
        batches = consumed.not_yet_seen(batches)
    view = LiveView(model.options.name, span, save) if drawing else None
    with stop_requests() as stop:
        _follow(
            batches if frames is None else in_frames(batches, frames, _VALUES_A_FRAME), watcher, view, stop
        )
        common.say(_summary(watcher, parser.skipped))
        if (note := watcher.warm_up_note()) is not None:
            common.say(note)
        while view is not None and save is None and not view.closed and not stop.wait(0.05):
            view.keep_responsive()
    if fail_on_anomaly and watcher.alarms:
        return common.ANOMALIES_FOUND
    # A stream that is ready, and was given nothing new, has nothing to hide.
    is_blind = not watcher.judged and (note is not None or watcher.values > 0 or parser.skipped > 0)
    return common.BAD_INPUT if fail_on_anomaly and is_blind else 0


def _follow(batches: Iterator[Batch], watcher: Watcher, view: LiveView | None, stop: Event) -> None:
    # Saving before any value is taken in finds an unwritable checkpoint at once.
    watcher.save()
    try:
        for batch in batches:
            if batch.values:
                judged = watcher.take(batch)
            if view is not None and batch.values:
                readings = judged.verdicts.each(watcher.threshold)
                view.show(
                    judged.verdicts.value,
                    readings,
                    batch.truths,
                    watcher.metrics,
                    judged.attributes,
                    batch.instants,
                )
            elif view is not None:
                view.keep_responsive()
            watcher.save(only_if_due=True)
            if stop.is_set() or (view is not None and view.closed):
                break
    finally:
        watcher.save()
    if view is not None:
        view.finish()


def _summary(watcher: Watcher, skipped: int) -> str:
    losses = watcher.losses
    counts = {
        watcher.unknown_cause: max(0, watcher.unknown - losses["refused"]),
        "rows refused for lack of room": losses["refused"],
        "keys expired": losses["expired"],
        "keys evicted": losses["evicted"],
        "lines skipped": skipped,
        "rows seen before": watcher.consumed.passed_over,
        "of the checkpoint's rows not repeated": watcher.consumed.still_to_pass,
    }
    return (
        f"watched {watcher.values:,} values: {watcher.alarms:,} anomalous"
        + "".join(f", {count:,} {what}" for what, count in counts.items() if count)
        + (f"; {watcher.metrics}" if watcher.metrics else "")
    )


def _saved(path: str) -> tuple[Model[Any] | Fleet, Progress | None]:
    model, progress = load_checkpoint(path)
    if not is_scorer(model):
        raise ModelFileError("anomaly_detector", f"{path} holds a {model}, not a stream")
    return model, progress


def _starting_model(
    name: str | None,
    spec: str | None,
    settings: list[str] | None,
    model_file: str | None,
    by: list[str],
    checkpoint: str | None,
    resumed: Model[Any] | Fleet | None,
    default: str,
) -> Model[Any] | Fleet:
    """The checkpoint if there is one, which must agree with whatever else was asked for."""
    model: Model[Any] | Fleet
    if resumed is not None and not (name or spec or settings or model_file):
        model = resumed
    elif model_file is None:
        default = default if resumed is None else resumed.options.name
        fresh = api.stream(common.declared_detector(name, spec, settings, default=default)).snapshot()
        model = api.for_each_key(fresh, by) if by else fresh
    elif name or spec or settings:
        raise OptionError(
            "invalid_option", "a model's options are fixed; give --model or a detector, not both"
        )
    else:
        model = common.load_model(model_file, by=by)
    if resumed is None:
        return model
    other_options = (name or spec or settings or model_file) and resumed.options != model.options
    other_keys = (key_columns(by) if by else model.key_columns) not in ((), resumed.key_columns)
    if other_options or other_keys:
        raise OptionError(
            "invalid_option",
            f"{checkpoint} holds {resumed.options.name} with other options or keys than these; drop them, or remove it",
        )
    state: Any = resumed.stream().snapshot()
    progress = f"for {len(state):,} keys" if state.key_columns else f"after {state.values_seen:,} values"
    common.say(f"resuming {resumed.options.name} {progress}")
    return resumed


def _simulated_batches(kind: Simulation, seed: int) -> Iterator[Batch]:
    source = zip(count(1), simulated(kind, seed, None))
    while frame := list(islice(source, _VALUES_A_FRAME)):
        yield Batch(
            [n for n, _ in frame], [value for _, (value, _) in frame], [], [truth for _, (_, truth) in frame]
        )
