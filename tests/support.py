import doctest
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hornwatch as hw
from detectors.registry import detector_class

ROOT = Path(__file__).parents[1]
PUMPS = ROOT / "examples/data/pumps.csv"
TODAY = ROOT / "examples/data/today.csv"
DETECTORS = hw.detector_names()
TABLE_DETECTORS = [name for name in DETECTORS if detector_class(name).family == "table"]
MULTIVARIATE = [name for name in TABLE_DETECTORS if detector_class(name).takes_categories]
STREAM_DETECTORS = [name for name in DETECTORS if detector_class(name).family == "stream"]


@contextmanager
def refused(kind, *words):
    with pytest.raises(hw.HornwatchError) as caught:
        yield
    assert caught.value.kind == kind, caught.value
    for word in words:
        assert word in str(caught.value)


def gaussian(rows, columns, seed=0):
    # The legacy generator's stream is frozen, which the golden files rely on.
    return np.random.RandomState(seed).normal(size=(rows, columns))


def reloaded(model):
    return hw.load_clauses(hw.export_to_clauses(model))


def run_python(*arguments, env=(), **options):
    """A new process that must succeed; returns what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | dict(env),
        **options,
    )
    assert done.returncode == 0, done.stderr + done.stdout
    return done.stdout


def code_in(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL))


def correlated(random, shape):
    return random.normal(size=shape) @ (0.9 ** np.abs(np.subtract.outer(range(shape[1]), range(shape[1]))))


LAWS = {
    "gaussian": lambda random, shape: random.normal(size=shape),
    "heavy-tailed": lambda random, shape: random.standard_t(2, size=shape),
    "correlated": correlated,
    "badly scaled": lambda random, shape: random.lognormal(size=shape) * np.logspace(-6, 9, shape[1]) + 1e3,
}


def jumps(count, seed):
    """Three noisy lines, which break at 30% and 70%."""
    u = np.arange(count) / count
    return (
        np.select([u < 0.3, u < 0.7], [100 + 30 * u, 130 - 40 * u], 80 + 20 * u)
        + gaussian(count, 1, seed)[:, 0]
    )


def traffic(days=35, zone=None):
    """Hourly rides and calls, busiest at noon, from Monday 2 March 2026. Berlin's clocks go forward on day 27."""
    times = pd.date_range("2026-03-02", periods=24 * days, freq="h", tz=zone, unit="us")
    wave, noise = np.cos((times.hour.to_numpy() - 12) / 12 * np.pi), gaussian(len(times), 2)
    return pd.DataFrame(
        {
            "at": times,
            "rides": 400 + 300 * wave + 5 * noise[:, 0],
            "calls": 200 + 100 * wave + 3 * noise[:, 1],
        }
    ).round({"rides": 2, "calls": 2})


def hours(count, start="2026-01-05", zone=None):
    """The default start is a Monday."""
    return pd.date_range(start, periods=count, freq="h", tz=zone)


def daily_wave(times):
    return 1000 + 600 * np.sin(2 * np.pi * (np.asarray(times.hour + times.minute / 60) - 8) / 24)


def metric(times, values):
    return pd.DataFrame({"time": times, "value": values})


def run_example(documented, **given):
    """Run a docstring's example, with no names but those given."""
    test = doctest.DocTestParser().get_doctest(documented.__doc__, given, documented.__name__, None, 0)
    report = []
    failed, tried = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert tried
    assert not failed, "".join(report)
