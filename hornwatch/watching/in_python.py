"""`hw.watch`: rows in, and alarms or events out as soon as they are known."""

import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from anomaly_protocols.data.dataset import Dataset, as_dataset
from anomaly_protocols.data.keys import group_rows
from anomaly_protocols.errors import OptionError, quoted
from anomaly_protocols.fleets.fleet import Fleet, is_scorer
from anomaly_protocols.model import Model
from hornwatch.models.running import Run, check_live, times_of
from hornwatch.paging.causes import judge_for_causes
from hornwatch.paging.events import Event
from hornwatch.paging.pager import Pager, Paging, paging_of
from hornwatch.paging.rules import Given
from hornwatch.watching.alarms import Alarm, alarms_in


def watch(
    rows: Any,
    model: Model[Any] | Fleet,
    *,
    threshold: float | None = None,
    frozen: bool = False,
    incidents: bool = False,
    alarm_after: Given = None,
    clear_after: Given = None,
    silent_after: Given = None,
    alertmanager: str | None = None,
    webhook: str | None = None,
    alert_labels: Mapping[str, str] | None = None,
) -> Iterator[Any]:
    """Run a model over rows as they arrive, as `hornwatch watch` does. The model that you pass does not change.

    Args:
        rows: A frame or a list of rows; or an iterator of rows or of frames, which may be endless.
        model: The model or fleet to start from. For one with no history, pass
            `hw.declare(name).stream(column).snapshot()`.
        threshold: The score from which a row is an anomaly. By default, the model's own.
        frozen: Whether to judge by the model as it is, and learn nothing. Only a stream detector's can learn.
        incidents: Whether to tell when an incident opens and closes, in place of each alarm.
        alarm_after: How many alarms in a row open an incident, or for how long they must last, as in "15m". By
            default, 6 rows.
        clear_after: How many calm rows close it, or how long they must last. By default, 3 rows.
        silent_after: For how many rows, or how long by the rows' own times, a key may have no known value before
            that is an incident. By default, for ever.
        alertmanager: The URL of an Alertmanager to deliver incidents to. It implies `incidents`.
        webhook: A URL to POST each event to, as JSON. It implies `incidents`.
        alert_labels: Labels to deliver with each event, for routing.

    Returns:
        An iterator of `Alarm`s, or with `incidents` of `Event`s. Each comes as soon as its row has.

    >>> import hornwatch as hw
    >>> model = hw.learn([9, 11] * 20, "adaptive_ewma")
    >>> [alarm.row for alarm in hw.watch(iter([10, 11, 30]), model)]
    [2]
    """
    if not is_scorer(model):
        raise OptionError("invalid_option", f"watch needs rows and then a model, not {quoted(model)}")
    # Not in a generator, so that what cannot run is refused at once.
    check_live(model, frozen=frozen)
    run = Run(model, threshold, frozen=frozen)
    paging = paging_of(
        incidents,
        alarm_after=alarm_after,
        clear_after=clear_after,
        silent_after=silent_after,
        alertmanager=alertmanager,
        webhook=webhook,
        alert_labels=alert_labels,
    )
    pieces = (
        (each if hasattr(each, "columns") else [each] for each in rows)
        if isinstance(rows, Iterator)
        else [rows]
    )
    datasets = (as_dataset(piece, infer_schema=False) for piece in pieces)
    return _alarms(run, datasets) if paging is None else _events(run, paging, datasets)


def _alarms(run: Run, datasets: Iterable[Dataset]) -> Iterator[Alarm]:
    before, by = 0, run.model.key_columns
    for dataset in datasets:
        if found := list(alarms_in(run, dataset, judge_for_causes(run, dataset))):
            keys, instants = dict[int, Any](), times_of(dataset, run.model)
            for key, rows in (group_rows(dataset.table, by) if by else {}).items():
                keys |= dict.fromkeys(rows.tolist(), key)
            times: list[Any] = [None] * len(found)
            times = times if instants is None else instants[[each.row for each in found]].tolist()
            for each, when in zip(found, times, strict=True):
                yield each._replace(row=before + each.row, key=keys.get(each.row), time=when)
        before += len(dataset)


def _events(run: Run, paging: Paging, datasets: Iterable[Dataset]) -> Iterator[Event]:
    pager = Pager(run, paging)
    try:
        for dataset in filter(len, datasets):
            pager.incidents.check_times(times := times_of(dataset, run.model))
            events = pager.post(
                pager.incidents.take(dataset, judge_for_causes(run, dataset), times, time.time())
            )
            pager.release()
            pager.tell()
            yield from events
    finally:
        pager.finish()
    pager.tell()
    pager.check_delivered()
