"""A fleet's resting streams, against lone streams that keep their records whole."""

import io

import numpy as np
import polars as pl
import pytest

import hornwatch as hw
from anomaly_protocols.shelf import Shelf

HOURS, LEARNED = 24 * 52, 24 * 28


def hosts():
    """Days and weeks end, the cycle of one host changes, another shifts, and a third becomes another series."""
    hours = np.arange(HOURS)
    usual = 100 + 30 * np.sin(hours / 24 * 2 * np.pi) - 20 * (hours // 24 % 7 < 2)
    later = hours > LEARNED + 24 * 6 + 3
    shapes = {
        "cycle": usual + 25 * later * (hours % 24 == 9),
        "shift": usual + 80 * later,
        "other": np.where(later, -1e4 + 500 * (hours % 5), usual),
    }
    times = pl.Series(hours * 3_600_000).cast(pl.Datetime("ms"))
    noise = np.random.default_rng(0).normal(0, 1, HOURS)
    return {host: pl.DataFrame({"time": times, "load": shape + noise}) for host, shape in shapes.items()}


class FullDisk(io.BytesIO):
    def write(self, _):
        raise OSError("No space left on device")


@pytest.mark.parametrize(("place", "periods"), [("memory", ()), ("shelf", ()), ("shelf", "5h"), ("full", ())])
def test_resting_changes_no_score_and_no_state(tmp_path, place, periods):
    frames = hosts()
    models = {host: hw.learn(frame[:LEARNED], "seasonal", periods=periods) for host, frame in frames.items()}
    fleet = hw.Fleet(models, "host").stream()
    if place != "memory":
        fleet.shelf = Shelf(tmp_path)
    if place == "full":
        fleet.shelf._file = FullDisk()
    lone, changes = {host: model.stream() for host, model in models.items()}, 0
    for start in range(LEARNED, HOURS, 5):
        rows = {host: frame[start : start + 5] for host, frame in frames.items()}
        readings = fleet.update_many(
            pl.concat(own.with_columns(host=pl.lit(host)) for host, own in rows.items())
        )
        expected = [lone[host].update_many(own).score for host, own in rows.items()]
        assert readings.score.tolist() == np.concatenate(expected).tolist()
        assert dict(fleet.snapshot()) == {host: stream.snapshot() for host, stream in lone.items()}
        changes += readings.regime_change.sum()
    assert changes > 0
    if place == "shelf":
        # Places are used again: one for each host, and one for the rounds that replace them.
        assert 0 < fleet.shelf._end <= 4 * 2 * 4 * (1440 + 672)
