"""The verdicts and the cost of `audit`: python -m benchmarks.audit simulated|real|cost [FOLDER].

FOLDER holds plant/ and services/. By default it is the one that HORNWATCH_DATA names.
"""

import tempfile
import warnings
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import hornwatch as hw
from benchmarks.jobs import run_job
from benchmarks.public_data import machine_files
from benchmarks.timing import compare, in_new_process

SEEDS, BASELINE_ROWS = 20, 4032
CHANGES = {
    "shift": ("a", lambda rows: rows.assign(a=rows.a + 1)),
    "spread": ("a", lambda rows: rows.assign(a=2 * rows.a - 50)),
    "empty": ("b", lambda rows: rows.assign(b=np.nan)),
    "unit": ("c", lambda rows: rows.assign(c=1000 * rows.c)),
    "category": ("shop", lambda rows: rows.assign(shop=rows.shop.mask(rows.index % 20 == 0, "new"))),
}


def simulated_rows(count: int, memory: float, seed: int) -> pd.DataFrame:
    """Five numbers with this correlation between neighbours, of which `c` is skewed; a category; and times."""
    random = np.random.default_rng(seed)
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=(count + 1000, 5)), axis=0)[
        1000:
    ]
    rows = pd.DataFrame(50 + noise, columns=list("abcde")).assign(c=np.exp(noise[:, 2] / 2))
    times = pd.date_range("2026-01-05", periods=count, freq="5min")
    return rows.assign(shop=pd.Categorical(random.choice(list("xyz"), count), [*"xyz", "new"]), time=times)


def with_incidents(rows: pd.DataFrame) -> pd.DataFrame:
    """Three, of a hundredth of the rows each, in which one number is 10 deviations out."""
    return rows.assign(a=rows.a + 10 * (np.arange(len(rows)) * 100 // len(rows) % 33 == 15))


def simulated() -> None:
    warnings.simplefilter("ignore", hw.HornwatchWarning)
    for detector, memory in product(("mahalanobis", "seasonal", "regression"), (0, 0.9, 0.99)):
        right = Counter[str]()
        for seed in range(SEEDS):
            longest = 1_000_000 if detector == "mahalanobis" else 10_000
            rows = simulated_rows(BASELINE_ROWS + longest, memory, seed)
            rows = rows.drop(columns="shop") if detector == "seasonal" else rows
            options = {"target": "a"} if detector == "regression" else {}
            past = rows[:BASELINE_ROWS].astype({"shop": str} if "shop" in rows else {})
            model, later = hw.learn(past, detector, **options), rows[BASELINE_ROWS:]
            for count in (1000, longest):
                right[f"holds on {count:,}"] += hw.audit(model, later[:count]).verdict == "holds"
                right[f"and with incidents, {count:,}"] += (
                    hw.audit(model, with_incidents(later[:count])).verdict == "holds"
                )
            used = {each.name for each in model.attribute_schema if each.has_weight}
            for title, (name, changed) in CHANGES.items():
                if name in used and (detector != "regression" or name == "a"):
                    right[title] += [
                        each.attribute for each in hw.audit(model, changed(later[:1000])).drift[:1]
                    ] == [name]
        print(
            f"{detector}, AR({memory}), of {SEEDS}: "
            + "; ".join(f"{title} {count}" for title, count in right.items())
        )


def real(folder: Path) -> None:
    warnings.simplefilter("ignore", hw.HornwatchWarning)
    tables = {path.stem: pd.read_parquet(path) for path in sorted((folder / "plant").glob("*.parquet"))}
    model = hw.learn(tables.pop("baseline"))
    print("plant:", {name: hw.audit(model, table).verdict for name, table in tables.items()})
    for detector in ("auto", "seasonal"):
        counts = Counter[tuple[bool, bool, bool]]()
        for _, table, labels, baseline_rows in machine_files(folder / "services"):
            model, later = hw.learn(table[:baseline_rows], detector), table[baseline_rows:]
            report, rate = (
                hw.audit(model, later),
                np.mean(model.score_many(later)[~labels[baseline_rows:]] >= 0.5),
            )
            by_rate = report.alarm_rate_interval[0] > 5 * report.promised_rate + 0.05
            counts[bool(rate > 0.05), report.verdict == "drifted", bool(by_rate)] += 1
        print(
            f"services, {detector}: (over 5% false, drifted, by the rate alone): {dict(sorted(counts.items()))}"
        )


def cost() -> None:
    rows = simulated_rows(BASELINE_ROWS + 1_000_000, 0, 0).drop(columns="shop")
    past, later = rows[:BASELINE_ROWS], rows[BASELINE_ROWS:]
    command = "from hornwatch.cli import main; main({!r}.split())"
    with tempfile.TemporaryDirectory() as folder:
        later.to_csv(f"{folder}/1.csv", index=False, float_format="%.3f")
        pd.concat([later] * 4).to_csv(f"{folder}/4.csv", index=False, float_format="%.3f")
        for detector in ("z_score", "mahalanobis", "seasonal"):
            hw.export_to_file(model := hw.learn(past, detector), f"{folder}/m.json")
            compare(
                f"{detector}, audit against hw.score",
                lambda m=model: hw.audit(m, later),
                lambda m=model: hw.score(m, later),
            )
            jobs = "score m.json 1.csv -o out.csv", "audit m.json 1.csv", "audit m.json 4.csv"
            costs = in_new_process(*map(command.format, jobs), folder=folder, rounds=3)
            print("  " + "; ".join(f"{job}: {each}" for job, each in zip(jobs, costs, strict=True)))


if __name__ == "__main__":
    run_job(__doc__, {"real": real}, {"simulated": simulated, "cost": cost})
