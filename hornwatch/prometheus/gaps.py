"""The steps at which a query cannot be evaluated, as when a join briefly has duplicates."""

from datetime import UTC, datetime

from anomaly_protocols.errors import warn


class Gaps:
    """Times are in milliseconds since 1970.

    A step is passed over only while the query works at one of the `witnesses`. Otherwise the fault lies with the query
    or the server, and no step is given up for it.
    """

    def __init__(self, *witnesses: int) -> None:
        self.witnesses, self.steps, self._cause = witnesses, set[int](), ""

    def add(self, step: int, cause: str) -> None:
        self.steps.add(step)
        self._cause = self._cause or cause

    def tell(self) -> None:
        if self.steps:
            first, last = (
                datetime.fromtimestamp(each / 1000, UTC).isoformat()
                for each in (min(self.steps), max(self.steps))
            )
            which = f"{len(self.steps):,} steps from {first} to {last} were"
            warn(f"{f'the step at {first} was' if first == last else which} passed over: {self._cause}")
