"""Whether alarms ended because the value came back, or because a stream came to expect it."""

import math

from anomaly_protocols.verdicts import Verdicts
from hornwatch.paging.state import Alarms, Trail


def note_alarm(alarms: Alarms, verdicts: Verdicts, row: int, attribute: int, *, has_cycles: bool) -> None:
    value, expected = verdicts.value.item(row, attribute), verdicts.expected.item(row, attribute)
    if not (math.isfinite(value) and math.isfinite(expected)):
        alarms.trail = None
        return
    # What is expected moves with a cycle, so then only the row next to the calm ones can be compared with them.
    left = expected if has_cycles or alarms.trail is None else alarms.trail.left
    alarms.trail = Trail(attribute, value, left, value, verdicts.regime_change.item(row, attribute))


def note_calm(alarms: Alarms, verdicts: Verdicts, row: int, *, has_cycles: bool) -> None:
    """Half way between the alarming value and what it left parts the two cases."""
    if (trail := alarms.trail) is None or trail.attribute >= verdicts.value.shape[1]:
        return
    value, shift = verdicts.value.item(row, trail.attribute), trail.alarmed - trail.left
    if not math.isfinite(value):
        return
    if not has_cycles:
        alarms.is_absorbed = abs(value - trail.alarmed) < abs(value - trail.left)
    elif not alarms.is_calm:
        expected = verdicts.expected.item(row, trail.attribute)
        # With no expectation, the stream is learning the series anew.
        has_followed = not abs(expected - trail.alarmed) >= abs(expected - trail.left)
        alarms.is_absorbed = trail.has_moved or has_followed
    # A stream takes a return to the former level without an alarm.
    if has_cycles and abs(value - trail.latest + shift) < abs(shift) / 2:
        alarms.is_absorbed = False
    trail.latest = value
