"""`MetricFrame.find_causes` on simulated orders: python -m benchmarks.event_causes [FIRST_SEED]."""

import sys
import time
from typing import Any

import numpy as np

import hornwatch as hw
from benchmarks.causes import as_set, pooled_f1

SIZES = {"country": 8, "device": 3, "channel": 4}
ORDERS_A_DAY = (1000, 5000)
DAYS, TABLES, QUIET_DAYS = 70, 20, 3


def orders(seed: int, a_day: int, agg_func: str) -> tuple[dict[str, Any], dict[str, int]]:
    """Growth, a week that differs by device, and an earlier outage. On the last day one segment halves."""
    random = np.random.default_rng(seed)
    days = np.arange(DAYS)
    day = np.repeat(days, random.poisson(a_day * (1 + days * random.uniform(0, 0.01))))
    table = {name: random.choice(n, len(day), p=random.dirichlet([5] * n)) for name, n in SIZES.items()}
    fixed = random.choice(list(SIZES), random.integers(1, 3), replace=False).tolist()
    segment = {name: int(table[name][0]) for name in fixed}
    hit = (day == DAYS - 1) & np.all([table[name] == value for name, value in segment.items()], axis=0)
    kept = np.where((day % 7 > 4) & (table["device"] == 0), 0.4, 1.0)
    kept *= (day != DAYS - 15) | (table["country"] != 0)
    values = random.gamma(4, 10, len(day)) * (1 + table["channel"] / 2)
    (values if agg_func == "avg" else kept)[hit] /= 2
    rows = random.random(len(day)) < kept
    columns = table | {"day": np.datetime64("2026-01-05") + day, "value": values}
    return {name: column[rows] for name, column in columns.items()}, segment


def main(first_seed: int) -> None:
    for a_day in ORDERS_A_DAY:
        for agg_func in ("sum", "count", "avg"):
            cases, named, seconds = [], 0, 0.0
            for seed in range(first_seed, first_seed + TABLES):
                table, segment = orders(seed, a_day, agg_func)
                roles: dict[str, Any] = {"measures_names": list(SIZES), "agg_func": agg_func}
                frame, last = (
                    hw.MetricFrame(table, index_name="day", metric_name="value", **roles),
                    table["day"][-1],
                )
                cases.append(
                    (as_set([cause.segment for cause in frame.find_causes(last)]), as_set([segment]))
                )
                start = time.perf_counter()
                named += sum(bool(frame.find_causes(last - back)) for back in np.arange(1, QUIET_DAYS + 1))
                seconds += time.perf_counter() - start
            quiet = TABLES * QUIET_DAYS
            print(
                f"{a_day:,} orders a day, {agg_func}: F1 {pooled_f1(cases):.2f}; "
                f"a cause on {named} of {quiet} quiet days; {1000 * seconds / quiet:.0f} ms a question"
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 0)
