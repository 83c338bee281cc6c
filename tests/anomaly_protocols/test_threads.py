"""Work on several threads gives what it gives on one."""

import threading

import numpy as np
import pytest

import hornwatch as hw
from anomaly_protocols import threads
from anomaly_protocols.errors import gathered_warnings, warn
from serialization.files import export_to_bytes

MANY_ROWS = 10**6


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("HORNWATCH_THREADS", "3")


def test_results_and_warnings_keep_their_order_and_the_first_error_stands():
    second_is_done = threading.Event()

    def work(item):
        assert item > 0 or second_is_done.wait(10)
        warn(f"item {item}")
        second_is_done.set()
        return 1 / (item - 2), threads.thread_count()

    results = []
    with gathered_warnings() as told, pytest.raises(ZeroDivisionError):
        results.extend(threads.spread(work, range(5), MANY_ROWS))
    assert results == [(-0.5, 1), (-1.0, 1)]
    assert told == ["item 0", "item 1"]


def test_few_items_are_taken_ahead():
    items = iter(range(100))
    assert next(threads.spread(abs, items, MANY_ROWS)) == 0
    assert next(items) < 10


def test_a_fleet_and_a_machine_do_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr(threads, "_ROWS_WORTH_THREADS", 1)
    times, names = np.arange(600).astype("datetime64[h]"), list("abcde")
    values = 9 * np.sin(np.arange(600) * np.pi / 12) + np.random.default_rng(0).normal(50, 1, (5, 600))
    values[:, 400:410] += 40
    machine = {"time": times, **dict(zip(names, values, strict=True))}
    long = {"time": np.tile(times, 5), "host": np.repeat(names, 600), "value": values.ravel()}

    def results():
        found = [hw.detect(machine), hw.detect(long, by="host")]
        models = [hw.learn(long, "seasonal", by="host"), *(each.model for each in found)]
        assert all(each.incidents for each in found)
        return list(map(export_to_bytes, models)), [(each.scores.tolist(), str(each)) for each in found]

    spread_out = results()
    monkeypatch.setenv("HORNWATCH_THREADS", "1")
    assert results() == spread_out
