"""Run under a release's code: writes its surface, and files of every kind with what they score, into a folder."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import hornwatch as hw
from detectors.registry import detector_class

ROWS = np.round(np.random.RandomState(1).normal(size=(60, 3)) * np.linspace(0.2, 4, 60)[:, None], 3)


def table(values):
    """With missing values, a category and a key."""
    count, values = len(values), values.copy()
    values[7::23, 1] = np.nan
    kinds, keys = (["a", "b", "b"] * count)[:count], ([1, 2] * count)[:count]
    return {"value": values[:, 0], "y": values[:, 1], "z": values[:, 2], "kind": kinds, "key": keys}


def results(path):
    """A file's scores; for a stream, also how it goes on."""
    model, rows = hw.load(path), table(ROWS)
    if isinstance(model, hw.Trends):
        points = model.find_anomalies(return_all_points=True)
        return [*points["fitted_trend_value"], *points["score"]]
    scores = model.score_many(rows).tolist()
    if isinstance(model, hw.StreamModel):
        scores += model.stream().update_many(rows["value"]).score.tolist()
    return scores


def models():
    history = table(np.round(np.random.RandomState(0).normal(size=(600, 3)), 3))
    for name in hw.detector_names():
        kind = detector_class(name)
        columns = (
            ["value"] if kind.family != "table" else ["value", "y", "z", *["kind"] * kind.takes_categories]
        )
        own = {column: history[column][: 120 if kind.family == "table" else None] for column in columns}
        yield name, hw.learn(own, name)
        if name in ("z_score", "adaptive_ewma", "auto"):
            yield (
                f"{name}-fleet",
                hw.learn(own | {"key": history["key"][: len(own["value"])]}, name, by="key"),
            )
        for count in (10, 600) if kind.family == "stream" else ():
            stream = hw.learn(own, name).stream() if count > 10 else hw.stream(name)
            stream.update_many(history["value"][:count])
            yield f"{name}-checkpoint-{count}", stream.snapshot()
    events = {"t": list(range(200)), "value": history["value"][:200] + 9 * (np.arange(200) > 120)}
    yield "trends", hw.MetricFrame(events, index_name="t", metric_name="value").fit_trends()


if __name__ == "__main__":
    import surface

    warnings.simplefilter("ignore")
    folder, scores = Path(sys.argv[1]), {}
    for name, model in models():
        hw.export_to_file(model, folder / f"{name}.json")
        scores[f"{name}.json"] = results(folder / f"{name}.json")
    record = {"code": hw.__file__, "names": surface.names(), "flags": surface.flags(), "scores": scores}
    print(json.dumps(record))
