"""`detect` itself: read, prepare, choose, judge, and tell."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from anomaly_protocols.data.keys import By, Groups, group_rows, key_columns
from anomaly_protocols.data.tables import Table, as_names
from anomaly_protocols.detector import Detector
from anomaly_protocols.errors import DataError, listing
from anomaly_protocols.fleets.fleet import Fleet
from detectors.registry import Declaration, declare
from detectors.seasonal.detector import Seasonal
from hornwatch.api import REGRESSION
from hornwatch.detecting import choices
from hornwatch.detecting.baselines import known_normal
from hornwatch.detecting.detection import Detection
from hornwatch.detecting.incidents import MOST_NEAR_MISSES
from hornwatch.detecting.judging import judge, judge_each
from hornwatch.detecting.ordered import Judgement
from hornwatch.detecting.origin import Origin
from hornwatch.detecting.own_columns import with_ids
from hornwatch.detecting.preparing import hints, loading, pooling
from hornwatch.detecting.preparing.columns import require_columns, with_roles, without_counters, without_text
from hornwatch.detecting.preparing.repeats import counted_once
from hornwatch.detecting.preparing.rows import Rows
from hornwatch.detecting.preparing.strays import without_strays
from hornwatch.detecting.preparing.timing import timed
from hornwatch.detecting.preparing.totals import with_totals
from hornwatch.detecting.traces import Trace, Volume
from hornwatch.reading import prometheus
from serialization.clauses import Loaded


class _Judged(NamedTuple):
    rows: Rows
    model: Loaded
    judgements: dict[Any, Judgement]
    notes: list[str]


def detect(
    data: Any,
    detector: Declaration | None = None,
    *,
    by: By | None = None,
    columns: str | Sequence[str] = (),
    time: str | None = None,
    step: str | timedelta | None = None,
    agg: pooling.Aggregate | None = None,
    class_attribute: str | None = None,
    baseline_until: Any = None,
    ignore: Sequence[str] = (),
    **options: Any,
) -> Detection:
    """Find the incidents in some data, with a detector that suits it.

    It learns from the rows before `baseline_until`, or the normal rows of labelled data, or else the data itself.

    Args:
        data: A file's path, a dataset, a frame or an array.
        detector: A detector, its name, or a mapping that declares it. By default, it is chosen by the data's shape.
        by: The column or columns of a key. Each key is judged on its own, and the model is a fleet.
        columns: The columns to judge. By default, they are chosen from the data.
        time: The time column, if it is not the one that would be found.
        step: Pool raw events into steps of this length, such as "5 minutes".
        agg: How the events of a step are pooled: "count", "sum", "mean", "median", "min" or "max".
        class_attribute: The column of labels.
        baseline_until: A time, or a number of rows, before which the data is known to be normal.
        ignore: Columns to leave out.
        **options: The detector's options, such as `time_zone`. A file also takes the keywords of `read_dataset`.

    Returns:
        The incidents, worst first, with each row's score and the model.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> values = np.random.default_rng(0).normal(0, 0.1, 1000)
    >>> values[700] = 3
    >>> worst = hw.detect(values).incidents[0]
    >>> worst.start <= 700 <= worst.end, worst.reason[:10]
    (True, 'value is 3')
    """
    pooling.check_aggregate(agg)
    keys, columns, notes = () if by is None else key_columns(by), as_names(columns or ()), list[str]()
    detector = REGRESSION if detector is None and "target" in options else detector
    source, chosen = loading.load(data, keys, options), None if detector is None else declare(detector)
    dataset = loading.labelled(source, class_attribute, ignore)
    choices.require_rows(len(dataset), dataset.name)
    if not keys and dataset.table.names == prometheus.COLUMNS:
        keys = (prometheus.KEY,)
    keys = tuple(map(dataset.table.require_column, keys))
    groups: Groups = group_rows(dataset.table, keys) if keys else {None: np.arange(len(dataset))}
    asked = ({} if chosen is None else chosen.declaration()) | options
    dataset = loading.without(dataset, keys) if keys else dataset
    dataset = timed(dataset, time, asked.get("time_zone"), groups.values())
    dataset = with_roles(
        loading.without(dataset, ()),
        columns,
        groups.values(),
        notes,
        declared=source.declared,
        find_labels=baseline_until is None,
        spared=_inputs_to_spare(chosen, asked),
    )
    if source.is_file and agg != pooling.COUNT:
        from hornwatch.reading.sheet import refuse_stray_words

        refuse_stray_words(dataset)
    rows = counted_once(without_strays(Rows(dataset, groups, np.arange(len(dataset))), notes), notes)
    baseline, learned_from = known_normal(
        rows.dataset, baseline_until, asked.get("baseline_class_values"), rows.groups.values()
    )
    rows = replace(rows, baseline=baseline)
    likely_key = [] if keys else hints.likely_key(rows.dataset, rows.times)
    shape: choices.Shape = (
        "table" if likely_key else "log" if agg == pooling.COUNT else choices.shape_of(rows)
    )
    if step is None and agg is None and choices.are_empty_readings(rows):
        require_columns(rows.dataset, notes)
    if step is not None or agg is not None or (shape == "log" and not dataset.schema):
        counts_rows = not columns and (shape == "log" or not any(a.is_continuous for a in dataset.schema))
        rows, shape = (
            _pooled(rows, step, agg or ("count" if counts_rows else "mean"), columns, notes),
            "series",
        )
    require_columns(rows.dataset, notes)
    notes += hints.key_hints(likely_key, rows.dataset)
    if chosen is not None:
        kind = (
            "a table"
            if chosen.family == "table" or (chosen.family == "band" and shape != "series")
            else "a series"
        )
        parts = [_judge(rows, keys, chosen, options, kind, learned_from)]
    else:
        chosen, kind = choices.choose_detector(rows, shape, options)
        if shape == "log" and chosen.family == "table":
            parts = _judge_log(rows, keys, chosen, options, learned_from)
        else:
            parts = [_judge(rows, keys, chosen, options, kind, learned_from)]
    return _detection(dataset.name, data, source.dataset.table, keys, parts, notes)


def _inputs_to_spare(chosen: Detector | None, asked: dict[str, Any]) -> tuple[str, ...] | None:
    """For a band of other columns: those that are named. None for other detectors."""
    if chosen is None or chosen.family != "band":
        return None
    return (*as_names(asked.get("target") or ()), *as_names(asked.get("inputs") or ()))


def _pooled(rows: Rows, step: object, agg: str, columns: Sequence[str], notes: list[str]) -> Rows:
    dataset = rows.dataset
    if agg != pooling.COUNT:
        dataset = require_columns(without_text(dataset, notes), notes)
    elif not columns:
        dataset = replace(dataset, schema=())
    rows = pooling.pooled(replace(rows, dataset=dataset), step, agg, notes)
    if len(rows.dataset) < choices.FEWEST_ROWS:
        raise DataError(
            "too_few_values",
            f"{dataset.name} fills {len(rows.dataset)} whole buckets, and detect needs {choices.FEWEST_ROWS} or "
            "more; give a shorter step (--step)",
        )
    return replace(rows, is_pooled=True)


def _judge(
    rows: Rows,
    keys: tuple[str, ...],
    detector: Detector,
    options: dict[str, Any],
    kind: str,
    learned_from: str,
) -> _Judged:
    notes = list[str]()
    # The times are in that zone already. A detector that follows the clock must keep it for later rows.
    options = {
        o: value for o, value in options.items() if o != "time_zone" or o in type(detector).model_fields
    }
    detector = declare(detector, **options)
    if detector.excluded_windows and rows.is_pooled:
        detector = detector.replace(exclude=pooling.over_whole_buckets(detector.excluded_windows, rows))
    dataset = without_counters(rows.dataset, detector, rows.groups.values(), notes)
    rows = replace(rows, dataset=require_columns(dataset, notes))
    if not detector.takes_categories:
        rows = replace(rows, dataset=require_columns(without_text(rows.dataset, notes), notes))
    if not isinstance(detector, Seasonal):
        detector = choices.with_bonferroni_rate(detector, len(rows.dataset))
    elif "counter" not in detector.model_fields_set:
        rows, totals = with_totals(rows, notes)
        detector = detector.replace(counter=totals) if totals else detector
    dataset = rows.dataset
    model: Loaded
    if keys:
        model, judged = judge_each(dataset, rows.times, detector, rows.baseline, keys, rows.groups)
        kind += f" for each {listing(keys)} ({len(judged):,} of them)"
    else:
        judged = {None: judge(dataset, rows.times, detector, rows.baseline, None)}
        model = judged[None].model
    is_online = detector.family == "stream" and not isinstance(detector, Seasonal)
    notes[:0] = [
        f"{len(dataset):,} rows of {listing(dataset.attributes)}, taken as {kind} and judged by {detector.name}.",
        *([] if detector.family == "table" else [choices.describe_times(dataset.take(rows.largest))]),
        f"The baseline is {'the past of each value' if is_online else learned_from}.",
    ]
    if isinstance(model, Fleet) and model.failures:
        notes.append(f"Not judged: {listing(model.failures)}.")
    if unrelated := dict.fromkeys(name for judgement in judged.values() for name in judgement.unrelated):
        notes.append(
            f"Too few rows are shared with other columns to seek a relation for {listing(unrelated)}."
        )
    if constant := _constant([judgement.trace for judgement in judged.values()]):
        notes.append(f"Constant throughout: {listing(constant)}.")
    return _Judged(rows, model, judged, notes)


def _judge_log(
    rows: Rows, keys: tuple[str, ...], detector: Detector, options: dict[str, Any], learned_from: str
) -> list[_Judged]:
    """Each row as one of a table, and their number as a series. An option goes to whichever has it."""
    for_volume = {option: value for option, value in options.items() if option in Seasonal.model_fields}
    for_rows = {o: v for o, v in options.items() if o in type(detector).model_fields or o not in for_volume}
    notes = list[str]()
    try:
        counts = _pooled(rows, None, pooling.COUNT, (), notes)
        volume = _judge(counts, keys, Seasonal(counter=False), for_volume, "a series", learned_from)
    except DataError as error:
        if error.kind != "too_few_values":
            raise
        table = _judge(rows, keys, detector, options, "a table", learned_from)
        return [table._replace(notes=[*table.notes, "The log is too short for its volume to be judged."])]
    notes = [
        "The log's volume is judged too, by seasonal.",
        *notes,
        *(["Only the volume leaves out the excluded windows."] if "exclude" in options else []),
        f"The scores and the model are those of the rows; for those of the volume, give --agg {pooling.COUNT}.",
    ]
    judgements = {Volume(key): _keyed(judgement, Volume(key)) for key, judgement in volume.judgements.items()}
    return [
        _judge(rows, keys, detector, for_rows, "a table", learned_from),
        volume._replace(judgements=judgements, notes=[" ".join(notes)]),
    ]


def _keyed(judgement: Judgement, key: Volume) -> Judgement:
    return judgement._replace(
        trace=replace(judgement.trace, key=key),
        incidents=[replace(incident, key=key) for incident in judgement.incidents],
        near_misses=[replace(miss, key=key) for miss in judgement.near_misses],
    )


def _detection(
    name: str, data: Any, table: Table, keys: tuple[str, ...], parts: Sequence[_Judged], notes: list[str]
) -> Detection:
    """The first part gives the scores and the model."""
    judged = {key: judgement for part in parts for key, judgement in part.judgements.items()}
    traces = {key: judgement.trace for key, judgement in judged.items()}
    own = [judgement.trace for judgement in parts[0].judgements.values()]
    origin = Origin.of(data, keys, parts[0].rows, own, table)
    scores = origin.spread([trace.scores for trace in own], np.nan)
    incidents = [incident for judgement in judged.values() for incident in judgement.incidents]
    incidents.sort(key=lambda incident: (-incident.severity, -incident.peak_score))
    misses = [] if incidents else [miss for judgement in judged.values() for miss in judgement.near_misses]
    misses.sort(key=lambda miss: -miss.peak_score)
    notes = [*(note for part in parts for note in part.notes), *notes]
    if broken := next((incident for incident in incidents if incident.kind == "relation"), None):
        target = broken.attributes[0]
        notes.append(
            f"To learn how {target!r} follows from the other columns, and watch that, "
            f"use the detector {REGRESSION} with it as the target (--target)."
        )
    taken = (*keys, *(each.name for each in parts[0].model.attribute_schema if each.has_weight))
    incidents, misses = (with_ids(each, origin, taken) for each in (incidents, misses[:MOST_NEAR_MISSES]))
    return Detection(name, incidents, scores, parts[0].model, notes, traces, misses, origin)


def _constant(traces: Sequence[Trace]) -> list[str]:
    return [
        channels[0].name
        for channels in zip(*(trace.channels for trace in traces), strict=True)
        if not any(np.fmin.reduce(channel.values) < np.fmax.reduce(channel.values) for channel in channels)
    ]
