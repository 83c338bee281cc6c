"""Simulated metrics whose right answers are known: clean ones of each kind of noise, and the same with faults."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

FAULTS = 6
# A planted spike is this many times as far out as the furthest clean value. So that a person would see it in a
# picture, it is also at least this share of the range of the week before.
BEYOND_CLEAN, VISIBLE = 2.5, 0.5


class Simulated(NamedTuple):
    usual: np.ndarray
    values: np.ndarray


def clean_series(random: np.random.Generator, times: pd.DatetimeIndex) -> dict[str, Simulated]:
    count, days = len(times), ((times - times[0]) / pd.Timedelta(days=1)).to_numpy()
    daily = 1000 + 600 * np.sin(2 * np.pi * (days - 1 / 3))
    weekly, growing = daily * np.where(times.day_of_week < 5, 1.0, 0.6), daily * 1.03**days
    straight, level = 1000 + 48 * days, np.ones(count)
    hours = (days % 1) * 24 - random.uniform(-1 / 3, 1 / 3, int(days[-1]) + 1)[days.astype(int)]
    job = 10 + 60 * ((hours >= 1.5) & (hours < 2.5))

    def wandering(*memories: float) -> np.ndarray:
        noise = random.normal(size=count + 200)
        for memory in memories:
            noise = lfilter([1], [1, -memory], noise)
        return noise[200:] / noise.std()

    pairs = {
        "Gaussian": (daily, daily + random.normal(0, 30, count)),
        "growing with the level": (weekly, weekly * random.normal(1, 0.08, count)),
        "small counts": (daily / 250, random.poisson(daily / 250)),
        "rare counts": (0 * level, random.poisson(0.05, count)),
        "lognormal, 0.5": (55 * level, random.lognormal(4, 0.5, count)),
        "lognormal, 1": (55 * level, random.lognormal(4, 1, count)),
        "Pareto(3)": (63 * level, 50 * (1 + random.pareto(3, count))),
        "constant": (7 * level, 7 * level),
        "flat": (100 * level, random.normal(100, 2, count)),
        "straight growth": (straight, straight + random.normal(0, 10, count)),
        "compound growth": (growing, growing * random.normal(1, 0.02, count)),
        "wandering": (daily, daily + 40 * wandering(0.8)),
        "smooth": (100 * level, 100 + 4 * wandering(0.9, 0.9)),
        "mostly zero": (0 * level, random.lognormal(6.2, 0.4, count) * (random.random(count) < 0.3)),
        "a job that jitters": (job, job + random.normal(0, 1, count)),
    }
    return {name: Simulated(usual, values.astype(float)) for name, (usual, values) in pairs.items()}


def with_faults(
    random: np.random.Generator, series: Simulated, rows_an_hour: int
) -> tuple[np.ndarray, np.ndarray]:
    """Values and labels. In the second half, spikes take turns with outages of six hours, if zero is not usual."""
    usual, values, labels = series.usual, series.values.copy(), np.zeros(len(series.values), dtype=bool)
    errors, stride = np.abs(series.values - usual), len(values) // 2 // FAULTS
    for number in range(FAULTS):
        start = len(values) // 2 + number * stride + int(random.integers(stride // 2))
        if number % 2 and np.all(series.values > 0):
            rows = slice(start, start + 6 * rows_an_hour)
            values[rows] = (series.values[rows] / 100).round(3)
        else:
            rows, size = slice(start, start + 1), errors[: start + stride].max() or usual[start]
            seen = np.ptp(series.values[start - 168 * rows_an_hour : start])
            values[rows] = np.ceil(usual[start] + max(BEYOND_CLEAN * size, VISIBLE * seen))
        labels[rows] = True
    return values, labels
