"""Which rows of a batch are judged. It needs no running Spark."""

import pyarrow as pa
import pytest

from anomaly_protocols.data.timed import as_instants
from hornwatch.spark.untimed import judge_timed
from tests.support import refused


def judged(cells, is_streaming):
    times = pa.array(cells)
    rows, instants = judge_timed(times, lambda rows: as_instants(times.take(rows)), is_streaming=is_streaming)
    assert len(rows) == (0 if instants is None else len(instants))
    return rows.tolist()


@pytest.mark.parametrize("is_streaming", [False, True])
def test_rows_with_no_time_are_passed_over(is_streaming):
    assert judged([None, "2026-01-01 10:00", "", "2026-01-01 11:00"], is_streaming) == [1, 3]
    assert judged([1.79e9, float("nan"), None], is_streaming) == [0]
    assert judged([None, None], is_streaming) == []


def test_only_a_stream_passes_over_what_is_no_time():
    assert judged(["later", "2026-01-01 10:00"], True) == [1]
    assert judged([1_790_000_000, -1], True) == [0]
    with refused("unparsable_time", "'later'"):
        judged(["later", "2026-01-01 10:00"], False)
