"""Work in other processes gives what it gives in this one."""

import os
import sys

import numpy as np
import pytest

import hornwatch as hw
from anomaly_protocols.errors import gathered_warnings
from anomaly_protocols.fleets import workers
from serialization.files import export_to_bytes

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def started(monkeypatch):
    """Two workers take over after the first item. Gives those that were started."""
    each, start = [], workers._Worker.__init__
    monkeypatch.setattr(workers, "_PACE_ITEMS", 1)
    monkeypatch.setattr(workers, "_SECONDS_A_WORKER", 1e-9)
    monkeypatch.setattr("joblib.cpu_count", lambda **_: 2)
    monkeypatch.setattr(workers._Worker, "__init__", lambda worker: each.append(worker) or start(worker))
    monkeypatch.setenv("HORNWATCH_THREADS", "2")
    yield each
    assert all(worker._process is None or worker._process.returncode is not None for worker in each)


def halved(job):
    parent, item = job
    print("noise on standard output")
    if item == "die":
        return os._exit(1) if os.getpid() != parent else ("survived", True)
    return item / 2, os.getpid() == parent


def run(items):
    return workers.spread(halved, ((os.getpid(), item) for item in items), len(items))


def test_results_keep_their_order():
    assert list(run(range(30))) == [(item / 2, item == 0) for item in range(30)]


def test_a_dead_workers_items_are_done_here_and_a_real_fault_is_raised():
    assert [result for result, _ in run([2, 4, "die", 6, 8, 10])] == [1, 2, "survived", 3, 4, 5]
    with pytest.raises(TypeError, match="'str' and 'int'"):
        list(run([2, 4, "six", *range(30)]))


@pytest.mark.parametrize("executable", ["/absent/python", "/usr/bin/uwsgi", None])
def test_without_a_python_to_start_all_is_done_here(executable, monkeypatch):
    monkeypatch.setattr(sys, "executable", executable)
    assert list(run(range(5))) == [(item / 2, True) for item in range(5)]


def test_short_work_starts_no_worker(started, monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_A_WORKER", 60)
    assert len(list(run(range(5)))) == 5
    assert not started


@pytest.mark.parametrize("options", [{"detector": "seasonal", "periods": "90d"}, {"detector": "regression"}])
def test_a_fleet_has_the_same_bytes_failures_and_warnings(options, monkeypatch):
    hours = np.arange(3 * 60 + 5)
    table = {
        "time": (hours % 60).astype("datetime64[h]"),
        "host": hours // 60,
        "value": np.random.default_rng(0).normal(50, 1, len(hours)),
    }

    def learned():
        with gathered_warnings() as told:
            fleet = hw.learn(table, options, by="host")
        assert list(fleet.failures) == [3]
        return export_to_bytes(fleet), told, fleet.score_many(table).tobytes()

    answers, answer = [], workers._Worker.answer
    monkeypatch.setattr(workers._Worker, "answer", lambda *call: answers.append(own := answer(*call)) or own)
    spread_out = learned()
    assert list(map(len, answers)) == [1, 1, 1]
    monkeypatch.setenv("HORNWATCH_THREADS", "1")
    assert learned() == spread_out
