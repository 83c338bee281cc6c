"""Simulated streams with planted anomalies. Each has a random generator of its own."""

import math
from collections.abc import Iterator
from itertools import count
from random import Random

import numpy as np

from anomaly_protocols.errors import OptionError
from anomaly_protocols.frozen import Floats, Integers

_QUIET_ENDS = 100


def gen_data(seed: int = 42, n_samples: int = 10_000) -> tuple[Floats, Integers]:
    """XtremePy's test signal: two sine waves and noise, with spikes on 0.5% of the values.

    Args:
        seed: Fixes the noise and the spikes.
        n_samples: How many values to make; more than 200.

    Returns:
        The values, and labels that are 1 at each spike and 0 elsewhere.

    >>> import numpy as np
    >>> import hornwatch as hw
    >>> values, labels = hw.simulate.gen_data(seed=554)
    >>> round(float(values[139]), 10), np.flatnonzero(labels)[:3].tolist()
    (9.3730688073, [139, 518, 924])
    """
    if not 0 <= seed < 2**32:
        raise OptionError("invalid_option", f"the seed must be from 0 to 2**32 - 1, not {seed}")
    spikes = int(0.005 * n_samples)
    if n_samples <= 2 * _QUIET_ENDS or spikes > n_samples - 2 * _QUIET_ENDS:
        raise OptionError(
            "invalid_option", f"gen_data needs more than {2 * _QUIET_ENDS} values, not {n_samples}"
        )
    phase = np.linspace(0, 4 * math.pi, n_samples)
    values = (
        0.5 * np.sin(phase) + 0.3 * np.sin(3 * phase) + np.random.RandomState(seed).normal(0, 0.3, n_samples)
    )
    labels = np.zeros(n_samples, dtype=np.int64)
    random = Random(seed)
    for position in sorted(random.sample(range(_QUIET_ENDS, n_samples - _QUIET_ENDS), spikes)):
        values[position] += random.choice((-1, 1)) * random.uniform(3, 10)
        labels[position] = 1
    return values, labels


def energy_stream(
    seed: int = 0,
    n: int | None = None,
    *,
    base: float = 100.0,
    daily_amplitude: float = 12.0,
    daily_period: float = 24.0,
    weekly_amplitude: float = 6.0,
    weekly_period: float = 168.0,
    trend: float = 0.001,
    noise: float = 2.0,
    anomaly_probability: float = 0.02,
    anomaly_size: tuple[float, float] = (30.0, 50.0),
) -> Iterator[tuple[float, bool]]:
    """Simulate hourly energy use: a daily and a weekly cycle, a trend, noise, and some spikes and dips.

    Args:
        seed: Fixes the noise and the anomalies.
        n: How many hours to make, or None to go on without end.
        base: The level at the start.
        daily_amplitude: How far the daily cycle goes to each side.
        daily_period: That cycle's length in hours.
        weekly_amplitude: How far the weekly cycle goes to each side.
        weekly_period: That cycle's length in hours.
        trend: How much the level rises in an hour.
        noise: How far the uniform noise goes to each side.
        anomaly_probability: The chance that an hour is an anomaly.
        anomaly_size: The least and the most that an anomaly adds or takes away.

    Yields:
        A (value, is_anomaly) pair for each hour.

    >>> import hornwatch as hw
    >>> [hour for hour, (_, is_anomaly) in enumerate(hw.simulate.energy_stream(n=110)) if is_anomaly]
    [17, 78, 107]
    """
    random = Random(seed)
    for hour in count() if n is None else range(n):
        value = (
            base
            + daily_amplitude * math.sin(2 * math.pi * hour / daily_period)
            + weekly_amplitude * math.sin(2 * math.pi * hour / weekly_period)
            + trend * hour
            + random.uniform(-noise, noise)
        )
        if is_anomaly := random.random() < anomaly_probability:
            value += random.choice((-1, 1)) * random.uniform(*anomaly_size)
        yield value, is_anomaly
