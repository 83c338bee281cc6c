"""`regression`: python -m benchmarks.regression quality|speed [FOLDER].

FOLDER holds relations/. By default it is the one that HORNWATCH_DATA names.
"""

import resource
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import hornwatch as hw
from benchmarks.alarms import alarms_of
from benchmarks.jobs import run_job
from benchmarks.timing import race
from detectors.regression import fitting
from serialization.files import export_to_bytes


def tell(model: hw.Model, cases: dict[str, pd.DataFrame]) -> None:
    print(*(f"{heading}: {text}" for heading, text in model.attribute_lines()), sep="; ")
    for title, rows in cases.items():
        print(f"  {title}: {alarms_of(model, rows).mean():.2%} of {len(rows):,}")
    print(f"  the file has {len(export_to_bytes(model)) / 1000:,.0f} kB")


def quality(folder: Path) -> None:
    demand, turbine, retail = (
        pd.read_parquet(folder / f"relations/{name}.parquet") for name in ("demand", "turbine", "retail")
    )
    past, later = (rows for _, rows in demand.groupby(demand["time"].dt.year))
    tell(
        hw.learn(past, target="demand", false_alarm_rate=0.01),
        {"as it was": later}
        | {f"times {by}": later.assign(demand=later["demand"] * by) for by in (0.9, 0.8)},
    )
    past, later = (rows for _, rows in turbine.groupby(turbine["time"].dt.month > 3))
    stops, running = later.query("power <= 0 and wind > 5"), later.query("power > 0")
    tell(hw.learn(past, target="power"), {"stops in a good wind": stops, "running": running})
    past, later = (rows for _, rows in retail.groupby(retail["time"].dt.month > 3))
    common = later[later["product"].map(past["product"].value_counts()).ge(10) & (later["price"] > 0)]
    tell(
        hw.learn(past, target="price", false_alarm_rate=0.01),
        {"as it was": later} | {f"times {by}": common.assign(price=common["price"] * by) for by in (10, 0.1)},
    )


def speed() -> None:
    random = np.random.default_rng(0)
    inputs = random.normal(size=(1_000_000, 10))
    table = pd.DataFrame(inputs).add_prefix("x")
    table["y"] = (
        np.sin(2 * inputs).sum(axis=1) + inputs[:, 0] * inputs[:, 1] + random.normal(0, 0.3, len(inputs))
    )
    start = time.perf_counter()
    with patch.object(fitting, "laid_out", wraps=fitting.laid_out) as laying_out:
        model = hw.learn(table, target="y")
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    names, (booster,) = [each.name for each in model.relations[0].inputs], laying_out.call_args.args
    print(
        f"learning 1M rows, with {len(names)} of 10 inputs kept: {seconds:.0f} s, with the process at {peak:.0f} MB"
    )
    hw.compile_ahead(model)
    rows, row = table[:200_000], table.iloc[0].to_dict()
    features = np.ascontiguousarray(rows[names])
    ours, theirs = race(lambda: model.score_many(rows), lambda: booster.predict(features))
    print(
        f"scoring 200,000 rows: {ours * 1000:.0f} ms, {theirs / ours:.1f} times as fast as scikit-learn's predict"
    )
    (one,) = race(lambda: [model.score(row) for _ in range(1000)])
    print(f"one row: {one * 1000:.0f} µs; the file has {len(export_to_bytes(model)) / 1000:,.0f} kB")


if __name__ == "__main__":
    run_job(__doc__, {"quality": quality}, {"speed": speed})
