"""The events that one receiver has yet to take. A thread sends them in order, so that the judging never waits."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import islice

from anomaly_protocols import limits
from hornwatch.paging.receivers import DeliveryError, Message, Webhook

# Seconds before another attempt. They double each time.
FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 8.0


class Outbox:
    """An event is `add`ed, and only sent once it is `release`d, which lets a checkpoint come between.

    `firing` are the incidents that are open, and whose opening was delivered in an earlier run.
    """

    def __init__(self, receiver: Webhook, waiting: Iterable[Message], firing: Iterable[Message]) -> None:
        self.receiver, self._queue, self._held = receiver, deque(waiting), 0
        self._firing = {message["id"]: message for message in firing}
        self.delivered = self.lost = self.failures = 0
        self._notes: deque[str] = deque(maxlen=100)
        self._changed, self._closing = threading.Condition(), threading.Event()
        self._thread = threading.Thread(target=self._keep_sending, daemon=True)
        self._thread.start()

    def __len__(self) -> int:
        return len(self._queue)

    def waiting(self) -> list[Message]:
        with self._changed:
            return list(self._queue)

    def notes(self) -> list[str]:
        """What the user has not been told yet."""
        return [self._notes.popleft() for _ in range(len(self._notes))]

    def add(self, messages: Sequence[Message]) -> None:
        with self._changed:
            self._queue.extend(messages)
            self._held = min(self._held + len(messages), limits.UNDELIVERED_EVENTS)
            if (excess := len(self._queue) - limits.UNDELIVERED_EVENTS) > 0:
                self._settle(list(islice(self._queue, excess)))
                self._lose(excess, f"more than {limits.UNDELIVERED_EVENTS:,} were waiting")

    def release(self) -> None:
        with self._changed:
            if self._held:
                self._held = 0
                self._changed.notify_all()

    def drain(self, patience: float, is_late: Callable[[], bool]) -> None:
        """Wait until all that is released has gone, or none has for so many seconds, or it is late."""
        with self._changed:
            count, since = len(self), time.monotonic()
            while len(self) > self._held and time.monotonic() - since < patience and not is_late():
                self._changed.wait(0.05)
                count, since = (len(self), time.monotonic()) if len(self) < count else (count, since)

    def close(self) -> None:
        """A request that is under way is not waited for. Its events stay among those waiting."""
        self._closing.set()
        with self._changed:
            self._changed.notify_all()
        self._thread.join(0.2)

    def _lose(self, count: int, cause: str) -> None:
        before, self.lost = self.lost, self.lost + count
        # The first time, and whenever the count gains a digit.
        if not before or len(str(before)) < len(str(self.lost)):
            self._notes.append(f"{self.lost:,} events for {self.receiver} are lost: {cause}")

    def _settle(self, messages: Sequence[Message]) -> None:
        """Take them off the queue, unless they were pushed off it meanwhile."""
        for message in messages:
            if self._queue and self._queue[0] is message:
                self._queue.popleft()
                if message["status"] == "closed":
                    self._firing.pop(message["id"], None)
                elif self.receiver.repeats_after is not None:
                    self._firing[message["id"]] = message

    def _keep_sending(self) -> None:
        pause, most, repeats, repeat_at = 0.0, self.receiver.most_at_once, list[str](), 0.0
        while not self._closing.wait(pause):
            with self._changed:
                if self.receiver.repeats_after is not None and not repeats and time.monotonic() >= repeat_at:
                    repeats, repeat_at = list(self._firing), time.monotonic() + self.receiver.repeats_after
                fresh = list(islice(self._queue, min(most, len(self._queue) - self._held)))
                again = (
                    [] if fresh else [self._firing[each] for each in repeats[-most:] if each in self._firing]
                )
                if not (fresh or repeats or self._closing.is_set()):
                    self._changed.wait(1.0)
                    continue
            fault = self._attempt(fresh or again)
            if fault is not None and not fault.is_final:
                if not pause:
                    self._notes.append(
                        f"{self.receiver} takes no events: {fault}; they are kept, and sent again"
                    )
                pause = min(max(2 * pause, FIRST_PAUSE), _LONGEST_PAUSE)
                continue
            pause = 0.0
            if fault is not None and len(fresh) > 1:
                # One that is unwelcome must not cost the others.
                most = 1
                continue
            with self._changed:
                self._settle(fresh)
                if fault is None:
                    self.delivered += len(fresh)
                elif fresh:
                    self._lose(1, f"it refuses them with {fault}")
                repeats = repeats if fresh else repeats[:-most]
                most = most if self._queue else self.receiver.most_at_once
                self._changed.notify_all()
        self.receiver.close()

    def _attempt(self, messages: Sequence[Message]) -> DeliveryError | None:
        try:
            if messages:
                self.receiver.send(messages)
        except DeliveryError as error:
            self.failures += 1
            return error
        return None
