"""What a new model records of its baseline and its purpose, beside the state that it scores with."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from anomaly_protocols.baseline import Baseline
from anomaly_protocols.data.times import Instants
from anomaly_protocols.data.times.units import TIME
from anomaly_protocols.errors import ContractError, OptionError, gathered_warnings
from anomaly_protocols.frozen import Floats, read_only
from anomaly_protocols.summary import (
    Summary,
    as_fields,
    mix_of,
    moments_of,
    places_in_band,
    reach_of,
    sampled_rows,
)

if TYPE_CHECKING:
    from anomaly_protocols.model import Model

ModelT = TypeVar("ModelT", bound="Model[Any]")

MOST_METADATA_BYTES = 100_000


def described(model: ModelT, baseline: Baseline) -> ModelT:
    return described_alike([model], [baseline])[0]


def described_alike(models: Sequence[ModelT], baselines: Sequence[Baseline]) -> list[ModelT]:
    """Models of one declaration, each with its baseline's summary. Only those that can be frozen get one."""
    results, by_size = list(models), defaultdict[int, list[int]](list)
    for at, (model, baseline) in enumerate(zip(models, baselines, strict=True)):
        can_freeze = model.options.family == "table" or model.options.has_bands
        if can_freeze and len(baseline.values) and len(baseline.schema) == len(model.attribute_schema):
            by_size[len(baseline.values)].append(at)
    for size, places in by_size.items():
        parts = [_sample(models[at], baselines[at]) for at in places]
        moments = moments_of(np.array([columns for columns, _ in parts]), size)
        for at, (_, own), fields in zip(places, parts, as_fields(moments), strict=True):
            summary = Summary.model_validate(fields | own)
            results[at] = _with_diagnostics(
                models[at], baseline=summary, promised_rate=models[at].promised_rate
            )
    return results


def _sample(model: Any, baseline: Baseline) -> tuple[Floats, dict[str, Any]]:
    """The columns to summarise, and the rest of the summary."""
    times, rows = baseline.times, sampled_rows(len(baseline.values))
    if times is not None and not (times[1:] >= times[:-1]).all():
        rows = np.argsort(times, kind="stable")[rows]
    values = read_only(baseline.values[rows])
    columns, own = values.T.copy(), dict[str, Any](period=_period(baseline), alarm_rate=None)
    # A model may have found no use for a column, and then keeps nothing of it.
    columns[[not attribute.has_weight for attribute in model.attribute_schema]] = np.nan
    if mixes := {
        a.name: mix_of(baseline.values[:, at]) for at, a in enumerate(model.attribute_schema) if a.categories
    }:
        own["mixes"] = mixes
    # A detector that cannot score says so when it is asked to.
    with gathered_warnings(), suppress(ContractError):
        # A model that counts rows has no band for those that it learned from.
        if model.options.has_bands and (model.clock is not None or not model.goes_by_time_alone):
            verdicts = model.verdicts(model.observe_baseline(baseline.take(rows)))
            own["reaches"], scores = {}, np.fmax.reduce(verdicts.score, axis=1)
            for at, name in enumerate(model.judged_attributes):
                value, _, *band = (field[:, at] for field in verdicts[:5])
                if (reach := reach_of(*band)) is not None:
                    own["reaches"][name] = reach
                    columns[model.diagnostics.attribute_names.index(name)] = places_in_band(value, *band)
        elif model.promised_rate is None and not model.options.has_bands:
            scores = model.score_encoded(values)
        else:
            return columns, own
        if model.promised_rate is None:
            own["alarm_rate"] = round(np.count_nonzero(scores >= model.threshold()) / len(scores), 5)
    return columns, own


def _period(baseline: Baseline) -> tuple[str, str] | None:
    if baseline.times is None or not len(times := baseline.times[~np.isnat(baseline.times)]):
        return None
    # A model that keeps no zone must not depend on the one that its times came in, such as a Spark session's.
    zone = baseline.zone or (baseline.given_zone and "UTC")
    ends = Instants(np.array([times.min(), times.max()]).astype(TIME), zone).tolist()
    return str(ends[0]), str(ends[1])


def checked_metadata(metadata: object) -> dict[str, Any]:
    """A private copy."""
    try:
        text = json.dumps(dict(metadata), allow_nan=False, ensure_ascii=False)  # type: ignore[call-overload]
        copy: dict[str, Any] = json.loads(text, parse_int=_storable)
        is_plain = isinstance(metadata, Mapping) and all(isinstance(name, str) for name in metadata)
        if is_plain and len(text.encode()) <= MOST_METADATA_BYTES:
            return copy
        fault = f"it must have text as keys, and at most {MOST_METADATA_BYTES:,} bytes"
    except (TypeError, ValueError, RecursionError) as error:
        fault = str(error)
    raise OptionError("invalid_option", f"metadata is a mapping of JSON values, with a date as text: {fault}")


def _storable(digits: str) -> int:
    if not -(2**63) <= (number := int(digits)) < 2**63:
        raise ValueError("a whole number does not fit 64 bits")
    return number


def with_metadata(model: ModelT, metadata: dict[str, Any]) -> ModelT:
    return _with_diagnostics(model, metadata=metadata)


def _with_diagnostics(model: ModelT, **changes: Any) -> ModelT:
    # Unlike `replace`, this keeps a model's indexes, and does not check its state again.
    return model.model_copy(update={"diagnostics": model.diagnostics.model_copy(update=changes)})
