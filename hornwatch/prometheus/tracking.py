"""One query's models: learned, loaded or resumed, kept up with Prometheus, and checkpointed."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from hashlib import blake2b
from typing import Any

import numpy as np

from anomaly_protocols.collector import collector_paused
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.errors import HornwatchError, ModelFileError, OptionError, listing, quoted, warn
from anomaly_protocols.fleets.fleet import Fleet
from anomaly_protocols.fleets.stream import FleetStream
from anomaly_protocols.model import Model
from anomaly_protocols.shelf import Shelf
from anomaly_protocols.verdicts import Explained
from hornwatch.api import for_each_key
from hornwatch.models.reloading import NEW_COLUMNS, WatchedFile
from hornwatch.models.running import Run
from hornwatch.paging.causes import judge_for_causes
from hornwatch.paging.receivers import RECEIVERS
from hornwatch.prometheus.checkpoints import Draft, open_checkpoint
from hornwatch.prometheus.client import Client
from hornwatch.prometheus.exposition import Lines, latest_lines
from hornwatch.prometheus.gaps import Gaps
from hornwatch.prometheus.history import learn_history
from hornwatch.prometheus.ledger import Ledger
from hornwatch.prometheus.samples import Samples, as_fleet, samples_in
from hornwatch.prometheus.settings import Query
from hornwatch.reading.prometheus import KEY
from serialization.atomic import writing_to
from serialization.files import checkpoint_pieces, export_to_bytes
from serialization.progress import IdleKey, KeyRows, Progress

# The last part of the history is judged, not learned, so that an incident that is under way at the start alarms.
_JUDGED_SHARE = 1 / 50
# While they are judged, samples take some 400 bytes each.
_SAMPLES_AT_ONCE = 50_000


class Tracker:
    """Poll it from one thread. Any other may read `lines` and `health`.

    A checkpoint is written in the pause after a poll, but replaces the old one only when the next step is due. So a
    restart always has a step left to judge, and exposes it at once. A frozen model needs none.
    """

    def __init__(self, query: Query, client: Client) -> None:
        self.query, self._client = query, client
        self.lines: Lines = {}
        self.counts, self.gauges = Counter[str](), dict[str, float]()
        self._drafting, self._polling = threading.Lock(), threading.Lock()
        self._run: Run | None = None
        self._draft: Draft | None = None
        # The first time that is not judged yet, and what that was at the last checkpoint.
        self._next = self._saved = 0
        with writing_to(query.checkpoint.parent):
            query.checkpoint.parent.mkdir(parents=True, exist_ok=True)
        self._shelf: Shelf | None = None
        # A frozen model may run from a folder that cannot be written to.
        with suppress(OSError):
            self._shelf = Shelf(query.checkpoint.parent)
        try:
            self._by: tuple[str, ...] | None = None
            self.file = (
                None
                if query.model is None
                else WatchedFile(query.model, None, self._prepare, supplies_times=True, keeps_columns=True)
            )
            for name, url in ({} if query.paging is None else query.paging.receivers).items():
                RECEIVERS[name](url).close()
        except HornwatchError as error:
            raise error.at(f"query {quoted(query.name)}") from None
        self.ledger, self._is_followed = Ledger(query), False
        if query.checkpoint.exists() and not self._is_frozen:
            self._resume()

    def _prepare(self, model: Model[Any] | Fleet) -> tuple[Fleet, str]:
        """With a digest, by which a stream's checkpoint knows the file that it began from."""
        fleet = as_fleet(model, self.query)
        if self._by not in (None, fleet.by):
            raise OptionError("invalid_option", f"the new model's key is not {listing(self._by or ())}")
        self._by, learns = fleet.by, not self.query.frozen and fleet.options.family == "stream"
        content = (export_to_bytes(each) for each in fleet.every_model() if learns)
        return fleet, blake2b(b"".join(blake2b(each).digest() for each in content), digest_size=8).hexdigest()

    @property
    def _is_frozen(self) -> bool:
        return self.file is not None and (
            self.query.frozen or self.file.loaded.ready[0].options.family != "stream"
        )

    @property
    def _source(self) -> tuple[str, str]:
        """A checkpoint counts the steps since 1970 under this key, which ties it to the query."""
        origin = "" if self.file is None else f" from {self.file.loaded.ready[1]}"
        return self.query.expression, f"{self.query.step}ms{origin}"

    @property
    def has_learned(self) -> bool:
        return self._run is not None

    def health(self) -> dict[str, float]:
        health, file = {**self.counts, **self.gauges}, self.file
        own = self.ledger.health()
        health |= own | {"errors": self.counts["errors"] + own["errors"]}
        if file is not None:
            health |= {"reloads": file.reloads, "failed_reloads": file.failed_reloads}
            health |= {"file_broken": file.fault is not None, NEW_COLUMNS: file.status == NEW_COLUMNS}
        return health

    def close(self) -> None:
        self._discard_draft()
        is_idle = self._polling.acquire(blocking=False)
        self.ledger.close(is_whole=is_idle)
        if is_idle:
            self._polling.release()

    def poll(self, now: float) -> None:
        """Judge every step that is due. After an error, the next poll goes on where this one stopped.

        A step that fails is asked for again, until a later one shows that the query works.
        """
        gaps = Gaps(self.query.latest_step(now))
        with self._polling:
            try:
                self._catch_up(now, gaps)
            except HornwatchError:
                if not self._client.stopping.is_set():
                    self.ledger.wait(now)
                    self._draft_if_due()
                raise
            else:
                self._draft_if_due()
            finally:
                # Those that lie ahead will be met again.
                gaps.steps = {step for step in gaps.steps if self.has_learned and step < self._next}
                self.counts["skipped"] += len(gaps.steps)
                gaps.tell()

    def _catch_up(self, now: float, gaps: Gaps) -> None:
        query, latest = self.query, self.query.latest_step(now)
        if self.file is not None and self.file.refresh() and self._run is not None:
            self.ledger.follow(self._start(self.file.loaded.ready[0]), now, is_replacement=True)
            self._saved = 0
        if self._run is not None and latest - self._next > query.history:
            warn(
                "more than the whole history was missed, so it "
                + ("starts" if self.file else "is learned")
                + " anew"
            )
            self._discard_draft()
            self._run = None
        if self._run is None and self.file is None and self.ledger.until is not None:
            # Learning may fail or take long, and what an earlier run left open or undelivered must not wait for it.
            self.ledger.follow(Run(for_each_key(query.detector.stream().snapshot(), KEY)), now)
        run = self._run or self._begin(latest, gaps)
        if not self._is_followed:
            self.ledger.follow(run, now)
            self.ledger.start_at(self._next)
        self._is_followed = True
        if not (times := range(self._next, latest + 1, query.step)):
            return
        self._draft_if_due()
        self._commit_draft()
        while times:
            steps = max(1, _SAMPLES_AT_ONCE // max(1, len(run.room or ())))
            with collector_paused():
                for samples in samples_in(self._client, query, times[:steps], run.model, gaps):
                    self._judge(run, samples, now, is_latest=samples.until == latest)
            times = times[steps:]

    def _begin(self, latest: int, gaps: Gaps) -> Run:
        step, steps, until = self.query.step, self.query.history // self.query.step, self.ledger.until
        first_judged = latest - int(steps * _JUDGED_SHARE) * step
        if self.file is None:
            times = range(first_judged - steps * step, first_judged, step)
            fleet = learn_history(self._client, self.query, times, latest, gaps)
        else:
            fleet = self.file.loaded.ready[0]
            if until is not None and 0 <= latest - until <= self.query.history:
                # One step is judged again to be exposed, and the one before gives a running total its growth.
                first_judged = (until // step - 1) * step
        self._next, self._saved, self._is_followed = first_judged, 0, False
        return self._start(fleet)

    def _start(self, fleet: Fleet) -> Run:
        self._discard_draft()
        query = self.query
        bounds: dict[str, Any] = {"max_keys": query.max_series}
        # A key that a fleet can never start again is kept.
        if fleet.fallback is not None:
            bounds |= {"when_full": query.when_full, "expire_after": query.expire_after / 1000}
        self._run = Run(fleet, query.threshold, frozen=query.frozen, bounds=bounds)
        if isinstance(self._run.stream, FleetStream):
            self._run.stream.shelf = self._shelf
        return self._run

    def _judge(self, run: Run, samples: Samples, now: float, *, is_latest: bool) -> None:
        lines: Lines = {}
        losses, frame = run.losses, samples.frame
        if len(frame):
            rows = as_dataset(frame, infer_schema=False)
            judged = run.judge(rows) if self.query.paging is None else judge_for_causes(run, rows)
            self._count(run, samples, judged, (run.losses - losses)["refused"])
            self.ledger.take(rows, judged, frame["time"].dt.epoch("ms").to_numpy(), now)
            lines = latest_lines(self.query.name, run, samples, judged) if is_latest else {}
        else:
            run.expire()
        self._next = samples.until + self.query.step
        self.counts.update(run.losses - losses)
        self.gauges.update(series=len(run.room or ()), judged_until=samples.until / 1000)
        if is_latest:
            self.lines = lines
        self.ledger.reach(samples.until, now, is_latest=is_latest)

    def _count(self, run: Run, samples: Samples, judged: Explained, refused: int) -> None:
        is_judged = ~np.isnan(judged.readings.score)
        self.counts["samples"] += int(np.count_nonzero(is_judged))
        self.counts["alarms"] += int(np.count_nonzero(judged.readings.is_anomaly))
        if self.file is None:
            return
        unjudged = samples.frame[KEY].filter(~is_judged)
        strangers = [name for name in unjudged.unique(maintain_order=True) if not samples.is_held(name, run)]
        if (count := int(unjudged.is_in(strangers).sum()) - refused) > 0:
            if not self.counts["unknown"]:
                warn(f"the model has no key for {listing(strangers, 5)}, which are not judged")
            self.counts["unknown"] += count

    def _draft_if_due(self) -> None:
        stream = None if self._run is None else self._run.stream
        if not isinstance(stream, FleetStream) or self._next - self._saved < self.query.checkpoint_every:
            return
        # Even after a failure: trying again at every poll would hold them all up.
        self._saved = self._next
        with self._drafting:
            if self._draft is None and not self._client.stopping.is_set():
                self._draft = Draft(self._pieces(stream, self._next), self.query.checkpoint)

    def _pieces(self, stream: FleetStream, first_unjudged: int) -> Iterator[bytes]:
        idle = stream.room.idle_seconds()
        return checkpoint_pieces(
            stream,
            Progress(
                consumed=(KeyRows(key=self._source, rows=first_unjudged // self.query.step),),
                idle=tuple(IdleKey(key=key, seconds=seconds) for key, seconds in idle.items()),
            ),
        )

    def _commit_draft(self) -> None:
        with self._drafting:
            draft, self._draft = self._draft, None
            try:
                if draft is not None:
                    draft.commit()
            except HornwatchError as error:
                self.counts["errors"] += 1
                warn(f"no checkpoint was written: {error}")

    def _discard_draft(self) -> None:
        """One that is being committed is waited for."""
        with self._drafting:
            draft, self._draft = self._draft, None
            if draft is not None:
                draft.discard()

    def _resume(self) -> None:
        query = self.query
        try:
            fleet, streams, progress = open_checkpoint(query.checkpoint, self._shelf)
        except ModelFileError as error:
            raise ModelFileError(error.kind, f"{error}; remove it to learn anew") from None
        consumed = () if progress is None else progress.consumed
        is_ours = len(consumed) == 1 and len(consumed[0].key) == len(self._source)
        if not (isinstance(fleet, Fleet) and progress and is_ours):
            raise ModelFileError(
                "anomaly_detector", f"{query.checkpoint} is no monitor's checkpoint; move it away"
            )
        is_other_detector = self.file is None and (fleet.options != query.detector or fleet.by != (KEY,))
        if consumed[0].key != self._source or is_other_detector or len(fleet) > query.max_series:
            anew = "the history is learned anew" if self.file is None else "it starts from the model"
            warn(f"{query.checkpoint} is of other settings, so {anew}")
            return
        if isinstance(stream := self._start(fleet).stream, FleetStream):
            stream.take_over(streams)
            stream.room.resume({idle.key: idle.seconds for idle in progress.idle})
        self._next = self._saved = consumed[0].rows * query.step
