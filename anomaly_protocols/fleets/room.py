"""Which keys a fleet's stream holds: so many at most, and none for ever."""

import math
from collections import Counter, OrderedDict
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import timedelta
from numbers import Integral, Real
from time import monotonic
from typing import Literal, get_args

from anomaly_protocols import limits
from anomaly_protocols.errors import OptionError, listing, quoted, warn

KeyText = tuple[str, ...]
WhenFull = Literal["refuse", "evict"]


class Room:
    """`losses` counts the rows `refused`, and the keys `expired` and `evicted`.

    Each kind of loss gives a warning the first time, and again whenever its count gains a digit.
    """

    def __init__(
        self,
        keys: Iterable[KeyText],
        max_keys: int | None = None,
        when_full: WhenFull = "refuse",
        expire_after: float | timedelta | None = None,
    ) -> None:
        self._max_keys = limits.KEYS if max_keys is None else max_keys
        seconds = expire_after.total_seconds() if isinstance(expire_after, timedelta) else expire_after
        self._seconds, self._evicts = math.inf if seconds is None else seconds, when_full == "evict"
        for name, value, is_valid, valid in [
            ("max_keys", max_keys, _is_key_count(self._max_keys), f"from 1 to {limits.KEYS:,}"),
            ("when_full", when_full, when_full in get_args(WhenFull), "'refuse' or 'evict'"),
            ("expire_after", expire_after, _is_positive(self._seconds), "a positive number of seconds"),
        ]:
            if not is_valid:
                raise OptionError("invalid_option", f"{name} must be {valid}, not {quoted(value)}")
        # The key that has been idle longest comes first.
        self._last_seen = OrderedDict.fromkeys(keys, monotonic())
        self.losses = Counter[str]()
        self._untold: list[str] = []

    def __len__(self) -> int:
        return len(self._last_seen)

    def __contains__(self, key: KeyText) -> bool:
        return key in self._last_seen

    @property
    def drops_keys(self) -> bool:
        return self._evicts or self._seconds < math.inf

    def idle_seconds(self) -> dict[KeyText, float]:
        """For how long each key has had no row, longest first."""
        now = monotonic()
        return {key: now - seen for key, seen in self._last_seen.items()}

    def resume(self, idle_seconds: Mapping[KeyText, float]) -> None:
        """Go on from another stream's `idle_seconds`. The time between the two does not count."""
        now = monotonic()
        idle = dict.fromkeys(self._last_seen, 0.0)
        idle = {key: seconds for key, seconds in idle_seconds.items() if key in idle} | {
            key: 0.0 for key in idle if key not in idle_seconds
        }
        self._last_seen = OrderedDict((key, now - idle[key]) for key in sorted(idle, key=lambda k: -idle[k]))

    def expire(self, arriving: Collection[KeyText]) -> list[KeyText]:
        """Give up the keys that have been idle too long, unless they are just arriving."""
        oldest, expired = monotonic() - self._seconds, []
        for key, seen in self._last_seen.items():
            if seen >= oldest:
                break
            if key not in arriving:
                expired.append(key)
        return self._drop(expired, "expired", f"keys have expired after {self._seconds:g} idle seconds")

    def refuse(self, arriving: Mapping[KeyText, int]) -> set[KeyText]:
        """The new keys that find no room. `arriving` has each key's number of rows, in the order of the first ones."""
        new = [] if self._evicts else [key for key in arriving if key not in self._last_seen]
        if refused := new[max(0, self._max_keys - len(self._last_seen)) :]:
            what = f"rows of new keys were not judged, since the limit of {self._max_keys:,} keys is reached"
            self._count("refused", sum(arriving[key] for key in refused), refused, what)
        return set(refused)

    def keep(self, keys: Iterable[KeyText]) -> list[KeyText]:
        """Hold these keys, given in the order of their last rows. Returns those that are evicted for them."""
        now = monotonic()
        for key in keys:
            self._last_seen[key] = now
            self._last_seen.move_to_end(key)
        if not self._evicts or (excess := len(self._last_seen) - self._max_keys) <= 0:
            return []
        evicted = [key for key, _ in zip(self._last_seen, range(excess), strict=False)]
        return self._drop(evicted, "evicted", f"keys were evicted to stay within {self._max_keys:,}")

    def tell(self) -> None:
        """A step of its own, so that a warning that is raised as an error never cuts an update in half."""
        while self._untold:
            warn(self._untold.pop(0))

    def _drop(self, keys: list[KeyText], loss: str, what: str) -> list[KeyText]:
        for key in keys:
            del self._last_seen[key]
        if keys:
            self._count(loss, len(keys), keys, f"{what}, and start anew if they return")
        return keys

    def _count(self, loss: str, count: int, keys: Sequence[KeyText], what: str) -> None:
        before = self.losses[loss]
        self.losses[loss] += count
        if not before or len(str(before)) < len(str(before + count)):
            latest = listing(["/".join(key) for key in keys], 5)
            self._untold.append(f"{before + count:,} {what}; the latest: {latest}")


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0


def _is_key_count(value: object) -> bool:
    return isinstance(value, Integral) and _is_positive(value) and int(value) <= limits.KEYS
