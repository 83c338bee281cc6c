"""One query's streams: learned or resumed, kept up with Prometheus, and checkpointed."""

import threading
from collections import Counter

import numpy as np
import polars as pl

from anomaly_protocols.data.keys import key_text
from anomaly_protocols.errors import HornwatchError, ModelFileError, warn
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.stream import FleetStream
from hornwatch.prometheus.client import Client, Window
from hornwatch.prometheus.exposition import Lines, series_lines
from hornwatch.prometheus.history import learn_history
from hornwatch.prometheus.settings import Query
from hornwatch.reading.prometheus import KEY, long_frame
from serialization.atomic import writing_to
from serialization.files import load_checkpoint, save_checkpoint
from serialization.progress import IdleKey, KeyRows, Progress

# The last part of the history is judged, not learned, so that an incident that is under way at the start alarms.
_JUDGED_SHARE = 1 / 50


class Tracker:
    """Poll it from one thread. Any other may read `lines`, `counts` and `gauges`.

    A checkpoint is written just before a poll and never after one. So a restart always has a step left to judge,
    and exposes it at once.
    """

    def __init__(self, query: Query, client: Client) -> None:
        self.query, self._client = query, client
        self.lines: Lines = {}
        self.counts = Counter(
            dict.fromkeys(("samples", "alarms", "errors", "refused", "expired", "evicted"), 0)
        )
        self.gauges = {"up": 0.0, "series": 0.0, "judged_until": 0.0, "poll_duration": 0.0}
        self.saving = threading.Lock()
        self._stream: FleetStream | None = None
        # The first time that is not judged yet, and what that was at the last checkpoint.
        self._next = self._saved = 0
        # A checkpoint counts the steps since 1970 under this key, which ties it to the query.
        self._source = (query.expression, f"{query.step}ms")
        with writing_to(query.checkpoint.parent):
            query.checkpoint.parent.mkdir(parents=True, exist_ok=True)
        if query.checkpoint.exists():
            self._resume()

    @property
    def has_learned(self) -> bool:
        return self._stream is not None

    def poll(self, now: float) -> None:
        """Judge every step that is due. After an error, the next poll goes on where this one stopped."""
        query, latest = self.query, self.query.latest_step(now)
        if self._stream is not None and latest - self._next > query.history:
            warn("more than the whole history was missed, so it is learned anew")
            self._stream = None
        stream = self._stream or self._learn(latest)
        if not (times := range(self._next, latest + 1, query.step)):
            return
        if self._next - self._saved >= query.checkpoint_every:
            self._save(stream)
        for window in self._client.windows(query.expression, times):
            self._judge(stream, window, is_latest=window.times[-1] == latest)

    def _learn(self, latest: int) -> FleetStream:
        step, steps = self.query.step, self.query.history // self.query.step
        first_judged = latest - int(steps * _JUDGED_SHARE) * step
        times = range(first_judged - steps * step, first_judged, step)
        stream = self._start(learn_history(self._client, self.query, times, latest))
        self._next, self._saved = first_judged, 0
        return stream

    def _start(self, fleet: Fleet) -> FleetStream:
        query = self.query
        self._stream = fleet.stream(
            max_keys=query.max_series, when_full=query.when_full, expire_after=query.expire_after / 1000
        )
        return self._stream

    def _judge(self, stream: FleetStream, window: Window, *, is_latest: bool) -> None:
        lines: Lines = {}
        losses = stream.losses
        if window.series:
            frame = long_frame(window.series, self._client.address)
            readings = stream.judge_rows(frame, self.query.detector.anomaly_threshold).readings
            self.counts["samples"] += int(np.count_nonzero(~np.isnan(readings.score)))
            self.counts["alarms"] += int(np.count_nonzero(readings.is_anomaly))
            if is_latest:
                columns = {
                    field: getattr(readings, field) for field in ("score", "expected", "lower", "upper")
                }
                lines = self._lines(stream, window, frame.with_columns(**columns))
        else:
            stream.expire()
        self._next = window.times[-1] + self.query.step
        self.counts.update(stream.losses - losses)
        self.gauges.update(series=len(stream.room), judged_until=window.times[-1] / 1000)
        if is_latest:
            self.lines = lines

    def _lines(self, stream: FleetStream, window: Window, judged: pl.DataFrame) -> Lines:
        """Of the series that are held, and have a sample at the window's last time."""
        counts = [len(one["values"]) for one in window.series]
        owners = pl.Series(np.repeat(np.arange(len(counts)), counts))
        latest = judged.with_columns(owner=owners).filter(pl.col("time").dt.epoch("ms") == window.times[-1])
        latest = latest.filter(
            pl.Series([key_text(key) in stream.room for key in latest[KEY]], dtype=pl.Boolean)
        )
        return series_lines(self.query.name, [window.series[at]["metric"] for at in latest["owner"]], latest)

    def _save(self, stream: FleetStream) -> None:
        progress = Progress(
            consumed=(KeyRows(key=self._source, rows=self._next // self.query.step),),
            idle=tuple(
                IdleKey(key=key, seconds=seconds) for key, seconds in stream.room.idle_seconds().items()
            ),
        )
        # Even after a failure: trying again at every poll would hold them all up.
        self._saved = self._next
        with self.saving:
            self._client.check_running()
            try:
                save_checkpoint(stream.snapshot(), progress, self.query.checkpoint)
            except HornwatchError as error:
                self.counts["errors"] += 1
                warn(f"no checkpoint was written: {error}")

    def _resume(self) -> None:
        query = self.query
        try:
            fleet, progress = load_checkpoint(query.checkpoint)
        except ModelFileError as error:
            raise ModelFileError(error.kind, f"{error}; remove it to learn anew") from None
        consumed = () if progress is None else progress.consumed
        is_ours = len(consumed) == 1 and len(consumed[0].key) == len(self._source)
        if not (isinstance(fleet, Fleet) and fleet.by == (KEY,) and progress and is_ours):
            raise ModelFileError(
                "anomaly_detector", f"{query.checkpoint} is no monitor's checkpoint; move it away"
            )
        if (
            consumed[0].key != self._source
            or fleet.options != query.detector
            or len(fleet) > query.max_series
        ):
            warn(f"{query.checkpoint} is of other settings, so the history is learned anew")
            return
        self._start(fleet).room.resume({idle.key: idle.seconds for idle in progress.idle})
        self._next = self._saved = consumed[0].rows * query.step
