"""Pages from live incidents: python -m benchmarks.paging defaults|cost [FOLDER].

FOLDER holds servers/ and services/. By default it is the one that HORNWATCH_DATA names.
"""

import contextlib
import io
import tempfile
import warnings
from collections import defaultdict
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import hornwatch as hw
from anomaly_protocols.data.dataset import as_dataset
from benchmarks.jobs import run_job
from benchmarks.public_data import machine_files
from benchmarks.timing import race
from detectors.alarms.episodes import episodes
from hornwatch.cli import main as command
from hornwatch.evaluation.metrics import LULL
from hornwatch.models.running import Run
from hornwatch.paging.causes import judge_for_causes
from hornwatch.paging.incidents import Incidents
from hornwatch.paging.rules import ALARM_AFTER, CLEAR_AFTER, Rules

GRID = list(product((1, 2, 3, 4, 6, 12), (1, 3, 6, 12, 24, 48)))
MODES = {"frozen": True, "stream": False}
NEAR_THE_BEST = 0.02


def counts_of(opened_at: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Pages, false pages, incidents caught, and incidents. A page counts at the row where it is sent."""
    starts, stops = episodes(labels, LULL)
    inside = (opened_at[:, None] >= starts) & (opened_at[:, None] < stops + LULL)
    return np.array([len(opened_at), (~inside.any(axis=1)).sum(), inside.any(axis=0).sum(), len(starts)])


def f1(counts: np.ndarray) -> float:
    """A second page for one incident is no better than a false one."""
    pages, _, caught, incidents = counts
    return 2 * caught / (pages + incidents)


def measured(folder: Path) -> dict:
    """Counts by source, mode and rule."""
    counts = defaultdict(lambda: np.zeros(4, dtype=int))
    for kind in ("servers", "services"):
        for name, table, labels, baseline_rows in machine_files(folder / kind):
            model = hw.learn(table[:baseline_rows], "seasonal")
            later = as_dataset(table[baseline_rows:], infer_schema=False)
            source = kind + "/" + name.rstrip("0123456789-")
            for mode, frozen in MODES.items():
                judged = judge_for_causes(run := Run(model, frozen=frozen), later)
                for rule in GRID:
                    events = Incidents(run, Rules.of(*rule, None), "", 0).take(later, judged, None, 0)
                    rows = [event.start + rule[0] - 1 for event in events if event.status == "open"]
                    counts[source, mode, rule] += counts_of(np.array(rows, dtype=int), labels[baseline_rows:])
    return counts


def defaults(folder: Path) -> None:
    warnings.simplefilter("ignore", hw.HornwatchWarning)
    counts = measured(folder)
    sources = sorted({source for source, _, _ in counts})

    def mean_f1(rule: tuple[int, int], among: list[str]) -> float:
        return float(np.mean([f1(counts[source, mode, rule]) for source in among for mode in MODES]))

    def chosen(among: list[str]) -> tuple[int, int]:
        """Of those near the best, the one that pages soonest, and then clears soonest."""
        best = max(mean_f1(rule, among) for rule in GRID)
        return min(rule for rule in GRID if mean_f1(rule, among) >= best - NEAR_THE_BEST)

    for rule in GRID:
        print(f"alarm_after, clear_after = {rule}: F1 {mean_f1(rule, sources):.3f}")
    print(f"chosen: {chosen(sources)}; in the product: {ALARM_AFTER, CLEAR_AFTER}")
    left_out = {source: chosen([other for other in sources if other != source]) for source in sources}
    print(f"with each source left out: {left_out}")
    print(f"  their F1: {np.mean([mean_f1(rule, [source]) for source, rule in left_out.items()]):.3f}")
    for kind, mode, rule in product(("servers", "services"), MODES, ((1, 1), (ALARM_AFTER, CLEAR_AFTER))):
        total = sum(counts[source, mode, rule] for source in sources if source.startswith(kind))
        print("{}, {}, {}: {:,} pages, {:,} false, {} of {} caught".format(kind, mode, rule, *total))


def watch_quietly(*arguments: str) -> None:
    with (
        contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        assert command(["watch", *arguments]) == 0


def cost() -> None:
    """The command on a CSV file of minutes, of which 1 in 200 lies in a fault of 20 rows."""
    random = np.random.default_rng(0)
    cases = {
        "seasonal": ("seasonal", 1, ()),
        "seasonal, frozen": ("seasonal", 1, ("--frozen",)),
        "seasonal, 100 keys": ("seasonal", 100, ()),
        "seasonal, 100 keys, frozen": ("seasonal", 100, ("--frozen",)),
        "adaptive_ewma": ("adaptive_ewma", 1, ()),
        "mahalanobis": ("mahalanobis", 1, ()),
    }
    with tempfile.TemporaryDirectory() as folder:
        for title, (detector, keys, flags) in cases.items():
            steps = 3000 + 200_000 // keys
            rows = pd.DataFrame({"time": pd.date_range("2026-01-05", periods=steps, freq="min").repeat(keys)})
            rows["value"] = random.normal(100, 3, len(rows)).round(2)
            rows["host"] = np.tile([f"h{at}" for at in range(keys)], steps)
            rows = rows if keys > 1 else rows.drop(columns="host")
            history, later = rows[: 3000 * keys], rows[3000 * keys :].copy()
            later["value"] += 50 * (
                np.repeat(random.random((len(later) // keys // 20, keys)), 20, 0).ravel() < 0.005
            )
            history = history if detector == "seasonal" else history[["value"]]
            hw.export_to_file(
                hw.learn(history, detector, by="host" if keys > 1 else None), f"{folder}/m.json"
            )
            later.to_csv(f"{folder}/rows.csv", index=False)
            plain = partial(watch_quietly, f"{folder}/rows.csv", "--model", f"{folder}/m.json", *flags)
            events, silences = (
                partial(plain, "--incidents"),
                partial(plain, "--incidents", "--silent-after", "1h"),
            )
            alone, *others = race(plain, events, silences, rounds=15)
            shares = (f"{alone / each:.2f}" for each in others)
            print(
                f"{title}: {len(later) / alone:,.0f} rows/s; with incidents, and silences too: {', '.join(shares)}"
            )


if __name__ == "__main__":
    run_job(__doc__, {"defaults": defaults}, {"cost": cost})
