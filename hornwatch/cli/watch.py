"""`hornwatch watch`."""

import sys
from collections.abc import Iterator
from itertools import count, islice
from threading import Event
from typing import Annotated, Any

import numpy as np
import typer

from anomaly_protocols import limits
from anomaly_protocols.baseline import normal_classes
from anomaly_protocols.errors import OptionError
from anomaly_protocols.fleets.room import WhenFull
from anomaly_protocols.scoring_columns import SCORE
from anomaly_protocols.verdicts import Explained
from hornwatch import api
from hornwatch.cli import common
from hornwatch.cli.simulate import Simulation, simulated
from hornwatch.models.running import Run
from hornwatch.paging.pager import paging_of
from hornwatch.paging.rules import ALARM_AFTER, CLEAR_AFTER
from hornwatch.reading.form import Form
from hornwatch.reading.source import STANDARD_STREAM, is_live, name_of
from hornwatch.watching.arrivals import arriving_lines
from hornwatch.watching.batches import Batch, in_frames
from hornwatch.watching.columns import Wanted
from hornwatch.watching.live import LiveView
from hornwatch.watching.parsing import LineParser
from hornwatch.watching.starting import starting
from hornwatch.watching.times import TimeReader
from hornwatch.watching.watcher import Watcher, stop_requests

_VALUES_A_FRAME = 5
_SAVED_FRAMES = 100


def _length(meaning: str) -> Any:
    return typer.Option(metavar="ROWS|DURATION", help=meaning)


@common.takes_band_flags
def watch(
    data: Annotated[
        str | None, typer.Argument(help="Numbers, CSV or JSON Lines. [default: standard input]")
    ] = None,
    detector: common.DetectorName = None,
    spec: common.Spec = None,
    settings: common.Settings = None,
    model_file: Annotated[str | None, typer.Option("--model", help="Start from this learned model.")] = None,
    frozen: Annotated[
        bool, typer.Option("--frozen", help="Judge by the --model, and learn nothing.")
    ] = False,
    threshold: common.Threshold = None,
    incidents: Annotated[
        bool, typer.Option("--incidents", help="Write when an incident opens and closes, in place of alarms.")
    ] = False,
    alarm_after: Annotated[
        str | None, _length(f"Open an incident after so many alarms in a row. [default: {ALARM_AFTER}]")
    ] = None,
    clear_after: Annotated[
        str | None, _length(f"Close it after so many calm rows. [default: {CLEAR_AFTER}]")
    ] = None,
    silent_after: Annotated[str | None, _length("Open one for a key that has no value for longer.")] = None,
    alertmanager: common.Alertmanager = None,
    webhook: common.Webhook = None,
    alert_labels: Annotated[
        list[str] | None,
        typer.Option("--alert-label", metavar="NAME=VALUE", help="A label for routing; repeatable."),
    ] = None,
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
    """Judge values as they arrive, and write each alarm or incident at once as a JSON line."""
    drawing = plot or save is not None
    if simulation is not None and data is not None:
        raise OptionError("invalid_option", "give a file or --simulate, not both")
    if drawing and data is None and sys.stdin.isatty():
        simulation = simulation or "energy"
    if save is not None and (simulation is not None or save.lower().endswith(".gif")):
        frames = frames or _SAVED_FRAMES
    # The simulations have no times, and hold lone spikes a few steps apart.
    default = "adaptive_ewma" if simulation else api.default_stream(common.parse_settings(settings))
    paging = paging_of(
        incidents,
        alarm_after=alarm_after,
        clear_after=clear_after,
        silent_after=silent_after,
        alertmanager=alertmanager,
        webhook=webhook,
        alert_labels=common.named_texts(alert_labels, "--alert-label"),
    )
    start = starting(
        (lambda name: common.declared_detector(detector, spec, settings, default=name or default)),
        is_declared=bool(detector or spec or settings),
        model_file=model_file,
        by=common.split_commas(by),
        checkpoint=checkpoint,
        frozen=frozen,
        skip_seen=skip_seen,
    )
    model, consumed = start.model, start.consumed
    if (keys := model.key_columns) and (drawing or simulation):
        raise OptionError("invalid_option", "the live view and the simulations are of one series; drop --by")
    given = {"max_keys": max_keys, "when_full": when_full, "expire_after": expire_after}
    if (bounds := {name: value for name, value in given.items() if value is not None}) and not keys:
        raise OptionError("invalid_option", "--max-keys, --when-full and --expire-after need --by")
    run, path = Run(model, threshold, frozen=start.is_frozen, bounds=bounds), data or STANDARD_STREAM
    watcher = Watcher(start, run, paging, checkpoint, interval, simulation is None and is_live(path))
    normal = normal_classes(None, common.split_commas(baseline) or model.options.baseline_class_values)
    clock, schema = model.time_reader, [each for each in model.attribute_schema if each.has_weight]
    names, time_name = [attribute.name for attribute in schema], None if clock is None else clock.column
    wanted = Wanted(columns or (), names, label, normal, keys, time_name, model.adopts_columns, schema)
    parser = LineParser(common.say, name_of(path), form, wanted)
    batches = (
        _simulated_batches(simulation, seed) if simulation else parser.batches(arriving_lines(path, form))
    )
    if clock is not None or model.is_cold or paging is not None:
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
    if (pager := watcher.pager) is not None and not (stop.is_set() and checkpoint and not pager.lost):
        pager.check_delivered(keeps_the_rest=checkpoint is not None)
    if fail_on_anomaly and (
        watcher.alarms if pager is None else pager.events or pager.incidents.open_events()
    ):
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
            else:
                watcher.wait()
            if view is not None and batch.values:
                _show(view, judged, batch, watcher)
            elif view is not None:
                view.keep_responsive()
            watcher.save(only_if_due=True)
            if stop.is_set() or (view is not None and view.closed):
                break
    finally:
        watcher.save()
        if watcher.pager is not None:
            watcher.pager.finish(stop)
            watcher.save()
    if view is not None:
        view.finish()


def _show(view: LiveView, judged: Explained, batch: Batch, watcher: Watcher) -> None:
    line, (names, verdicts, readings, _) = watcher.run.threshold, judged
    if names:
        values, readings = verdicts.value, verdicts.each(line)
    else:
        # A table model judges a row as a whole, so its score is drawn beside the alarm line.
        names, values, readings = (
            (SCORE,),
            readings.score,
            readings._replace(upper=np.full(len(batch.values), line)),
        )
    view.show(values, readings, batch.truths, watcher.metrics, names, batch.instants)


def _summary(watcher: Watcher, skipped: int) -> str:
    losses, pager = watcher.run.losses, watcher.pager
    counts = {
        watcher.unknown_cause: max(0, watcher.unknown - losses["refused"]),
        "rows refused for lack of room": losses["refused"],
        "keys expired": losses["expired"],
        "keys evicted": losses["evicted"],
        "incidents opened": pager.opened if pager else 0,
        "still open": len(pager.incidents.open_events()) if pager else 0,
        "events not delivered": pager.undelivered + pager.lost if pager else 0,
        "lines skipped": skipped,
        "rows seen before": watcher.consumed.passed_over,
        "of the checkpoint's rows not repeated": watcher.consumed.still_to_pass,
    }
    return (
        f"watched {watcher.values:,} values: {watcher.alarms:,} anomalous"
        + "".join(f", {count:,} {what}" for what, count in counts.items() if count)
        + (f"; {watcher.metrics}" if watcher.metrics else "")
    )


def _simulated_batches(kind: Simulation, seed: int) -> Iterator[Batch]:
    source = zip(count(1), simulated(kind, seed, None))
    while frame := list(islice(source, _VALUES_A_FRAME)):
        yield Batch(
            [n for n, _ in frame], [value for _, (value, _) in frame], [], [truth for _, (_, truth) in frame]
        )
