"""A query's samples as a model's rows. Several expressions are joined on their labels."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from anomaly_protocols.data.keys import key_of, key_text
from anomaly_protocols.data.tables import LONE_COLUMN
from anomaly_protocols.errors import DataError, OptionError, listing, quoted, warn
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.model import Model
from hornwatch.models.running import Run, check_live
from hornwatch.prometheus.client import Client, Series, Window
from hornwatch.prometheus.gaps import Gaps
from hornwatch.prometheus.settings import Query
from hornwatch.reading.prometheus import KEY, long_frame, samples_of, series_name


class Samples(NamedTuple):
    """The rows up to the time `until`, in the order of their times. `labels` are by the name of their series."""

    until: int
    frame: pl.DataFrame
    labels: dict[str, dict[str, str]]

    def is_held(self, name: str, run: Run) -> bool:
        """Whether the run judges this series."""
        fleet: Any = run.model
        key = key_of([name if label == KEY else self.labels[name].get(label) for label in fleet.by], fleet.by)
        return key is not None and run.holds(key_text(fleet.own_key(key)))


def as_fleet(model: Model[Any] | Fleet, query: Query) -> Fleet:
    """A file's model, if the query can feed it. A single one serves every series."""
    options = model.options
    is_frozen = query.frozen or options.family != "stream"
    check_live(model, frozen=is_frozen)
    needed = [each for each in model.attribute_schema if each.has_weight]
    names = [each.name for each in needed]
    if categories := [each.name for each in needed if not each.is_continuous]:
        raise OptionError(
            "invalid_option", f"the model needs the categories {listing(categories)}, but samples are numbers"
        )
    if len(names) > 1 if None in query.expressions else not query.expressions.keys() >= set(names):
        raise OptionError(
            "invalid_option", f"the model needs {listing(names)}; give query as a table of one for each"
        )
    if is_frozen and options.family == "stream" and options.has_bands and model.time_reader is None:
        raise OptionError(
            "invalid_option", "this model counts rows, so it cannot run frozen; learn it with times"
        )
    fleet = model if isinstance(model, Fleet) else Fleet({}, KEY, unseen_keys="fallback", fallback=model)
    if len(fleet) > query.max_series:
        raise OptionError("invalid_option", f"the model has {len(fleet):,} keys; raise max_series")
    # One series with no model must not stop the others.
    return fleet.replace(unseen_keys="unknown") if fleet.unseen_keys == "error" else fleet


def samples_in(
    client: Client, query: Query, times: range, fleet: Model[Any] | Fleet, gaps: Gaps
) -> Iterator[Samples]:
    """A step that fails for one expression is passed over for all."""
    lone = next((each.name for each in fleet.attribute_schema if each.has_weight), LONE_COLUMN)
    (first, expression), *others = query.expressions.items()

    def windows(name: str | None, text: str, steps: range) -> Iterator[Window]:
        return client.windows(text, steps, gaps, partial(_check_distinct, name) if others else None)

    for window in windows(first, expression, times):
        columns = {first or lone: window.series}
        for name, other in others:
            columns[name or lone] = [
                one for part in windows(name, other, window.times) for one in part.series
            ]
        if gaps.steps.issuperset(window.times):
            continue
        samples = _joined(window.times[-1], columns, fleet.key_columns, client.address)
        if len(samples.frame) and (failed := list(gaps.steps.intersection(window.times))):
            samples = samples._replace(
                frame=samples.frame.filter(~pl.col("time").dt.epoch("ms").is_in(failed))
            )
        yield samples


def _check_distinct(attribute: str | None, series: list[Series]) -> None:
    """The join leaves out the metric's name. One series may follow another under the same labels."""
    alike: dict[frozenset[tuple[str, str]], list[Series]] = {}
    for one in series:
        alike.setdefault(frozenset(_without_name(one["metric"]).items()), []).append(one)
    for group in (group for group in alike.values() if len(group) > 1):
        times = [time for one in group for time in samples_of(one, series_name(one["metric"]))[:, 0].tolist()]
        if len(set(times)) < len(times):
            raise DataError(
                "failed_query", f"series for {quoted(attribute)} differ only in their metric's name"
            )


def _joined(until: int, columns: Mapping[str, list[Series]], by: Sequence[str], address: str) -> Samples:
    labels, frames, owners = dict[str, dict[str, str]](), [], []
    for name, series in columns.items():
        if len(columns) > 1:
            series = [one | {"metric": _without_name(one["metric"])} for one in series]
        names = [series_name(one["metric"]) for one in series]
        own = {key: one["metric"] for key, one in zip(names, series, strict=True)}
        labels |= own
        owners.append(own.keys())
        if series:
            frames.append(long_frame(series, address, names).rename({LONE_COLUMN: name}))
    if not frames:
        return Samples(until, pl.DataFrame(), labels)
    if not any(all(name in own for own in owners) for name in labels):
        warn(
            f"no series has all of {listing(columns)}; give their queries the same labels, as with sum by (host)"
        )
    frame = frames[0]
    for other in frames[1:]:
        frame = frame.join(other, on=["time", KEY], how="full", coalesce=True, maintain_order="left_right")
    absent = {name: pl.lit(None, pl.Float64) for name in columns if name not in frame.columns}
    keys = {
        label: frame[KEY].replace_strict(
            {name: own.get(label) for name, own in labels.items()}, return_dtype=pl.String
        )
        for label in by
        if label != KEY
    }
    return Samples(until, frame.with_columns(**absent, **keys).sort("time", maintain_order=True), labels)


def _without_name(labels: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in labels.items() if name != "__name__"}
