"""The JSON of Prometheus's query API as a long table: a row for each sample."""

import json
import re
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from anomaly_protocols.data.times.units import SECOND, TIME
from anomaly_protocols.errors import DataError, quoted, warn

if TYPE_CHECKING:
    import polars as pl

KEY = "series"
COLUMNS = ("time", KEY, "value")

_PAIR = re.compile(r"""([^=]+)=("(?:[^"\\\x00-\x1f]|\\["\\bfnrt]|\\u[0-9a-f]{4})*")[,}]""")
_SAMPLES = {"values", "value", "histograms", "histogram"}


def series_in(document: Any, name: str) -> list[dict[str, Any]] | None:
    """The series of a result, with or without its envelope. None if the document is something else."""
    if isinstance(document, list):
        if len(document) == 1 and isinstance(document[0], dict) and not _is_series(document[0]):
            return series_in(document[0], name)
        return document if document and all(map(_is_series, document)) else None
    if not isinstance(document, dict):
        return None
    if document.keys() - {"data", "warnings", "infos"} == {"status", "errorType", "error"}:
        raise DataError("invalid_dataset", f"{name} holds a failed query: {quoted(document['error'], 200)}")
    if isinstance(document.get("resultType"), str) and isinstance(document.get("result"), list):
        if (series := series_in(document["result"], name)) is None:
            raise DataError("non_empty_dataset", f"{name} holds a Prometheus result with no series")
        return series
    if isinstance(document.get("data"), dict):
        if (series := series_in(document["data"], name)) is not None:
            for caveat in caveats_in(document):
                warn(f"{name} came with a warning: {quoted(caveat, 300)}")
        return series
    return [document] if _is_series(document) else series_in(document.get("result"), name)


def caveats_in(answer: dict[str, Any]) -> list[str]:
    """What a successful answer holds against its own result. VictoriaMetrics has a flag in place of words."""
    told = answer.get("warnings")
    partial = ["the answer is partial, so series may be missing and sums too low"]
    return [*map(str, told if isinstance(told, list) else ()), *partial * (answer.get("isPartial") is True)]


def _is_series(item: Any) -> bool:
    return (
        isinstance(item, dict)
        and isinstance(item.get("metric"), dict)
        and any(isinstance(item.get(field), list) for field in _SAMPLES)
    )


_as_json = json.JSONEncoder(ensure_ascii=False).encode


def series_name(labels: dict[str, Any]) -> str:
    """
    >>> print(series_name({"job": "api", "__name__": "up", "instance": "a:80"}))
    up{instance="a:80",job="api"}
    """
    pairs = [f"{k}={_as_json(v)}" for k, v in sorted(labels.items()) if k != "__name__"]
    metric = str(labels.get("__name__", ""))
    return f"{metric}{{{','.join(pairs)}}}" if pairs or not metric else metric


def labels_in(name: str) -> dict[str, str]:
    """The inverse of `series_name`.

    >>> labels_in('up{job="a,b"}')
    {'__name__': 'up', 'job': 'a,b'}
    """
    metric, _, pairs = name.partition("{")
    labels = {label: json.loads(text) for label, text in _PAIR.findall(pairs)}
    return {"__name__": metric} | labels if metric else labels


def long_frame(series: list[dict[str, Any]], name: str, keys: list[str] | None = None) -> "pl.DataFrame":
    """`keys` are the series' names, if the caller has them."""
    import polars as pl

    for one in series:
        check_numbers(one, name)
    keys = keys or [series_name(one["metric"]) for one in series]
    pairs = list(map(_pairs_of, series))
    try:
        # Thousands of series may have one sample each.
        seconds, values = samples_of({"values": list(chain.from_iterable(pairs))}, name).T
    except (DataError, TypeError):
        for one, key in zip(series, keys, strict=True):
            samples_of(one, f"{name}, series {key}")
        raise
    # Prometheus counts in milliseconds.
    times = (np.rint(seconds * 1000).astype(np.int64) * (SECOND // 1000)).view(TIME)
    columns = (
        pl.Series(times).dt.replace_time_zone("UTC"),
        pl.Series(keys).gather(np.repeat(np.arange(len(keys)), list(map(len, pairs)))),
        pl.Series(values, nan_to_null=True),
    )
    return pl.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def check_numbers(series: dict[str, Any], place: str) -> None:
    if "histograms" in series or "histogram" in series:
        raise DataError(
            "invalid_dataset",
            f"{place}, series {series_name(series['metric'])} holds histograms; "
            "query a number, as with histogram_quantile",
        )


def _pairs_of(series: dict[str, Any]) -> Any:
    return series["values"] if "values" in series else [series["value"]]


def samples_of(series: dict[str, Any], place: str) -> np.ndarray:
    pairs = _pairs_of(series)
    try:
        samples = np.array(pairs, dtype=np.float64).reshape(len(pairs), 2)
    except (ValueError, TypeError, OverflowError) as error:
        raise DataError("invalid_dataset", f"{place}: samples must be [time, number] ({error})") from None
    # A time in milliseconds would lie tens of thousands of years ahead.
    if not (np.abs(samples[:, 0]) < 1e11).all():
        raise DataError("unparsable_time", f"{place}: a sample's time must be in seconds since 1970")
    return samples
