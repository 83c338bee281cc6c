"""The judge's weights. `benchmarks/judge.py` fits them, and a model keeps those that it was learned with."""

from typing import NamedTuple

from pydantic import Field

from anomaly_protocols.frozen import Frozen


class Judge(Frozen):
    """The weights of the rule that turns a forecast into a band."""

    # The room's share of the evidence; the noise has the rest.
    room_weight: float = Field(ge=0, le=1)
    # The room counts as at least this share of the usual range, and as between so many noise limits.
    range_share: float = Field(ge=0, le=1)
    least_room: float = Field(gt=0, le=1)
    most_room: float = Field(gt=0, le=1e3)
    # The noise limit counts as at most this many usual ranges.
    most_noise: float = Field(gt=0, le=1e3)
    # The mean ratio that alarms. It grows by a block's rows to this power.
    margin: float = Field(gt=0, le=1e3)
    block_power: float = Field(ge=-1, le=1)
    # By how much a value on a limit narrows the band on that side for the next.
    lean_weight: float = Field(ge=0, lt=1)
    # A value this many noise limits from the usual one is not followed.
    gross: float = Field(gt=0, le=1e6)


class Joint(NamedTuple):
    """How `detect` judges many channels as one machine."""

    # The joint evidence is a mean over so many rows, and alarms at this many times its usual extreme.
    rows: int
    margin: float
    # In it, no channel counts as further out than this many limits.
    most_ratio: float
    # To alarm alone, a channel must also be off by this many times its whole range in a known baseline.
    lone_ranges: float


JUDGE = Judge(
    room_weight=0.453,
    range_share=0.292,
    least_room=0.0701,
    most_room=1.5,
    most_noise=12.5,
    margin=1.49,
    block_power=-0.0535,
    lean_weight=0.326,
    gross=4.35,
)
JOINT = Joint(rows=7, margin=1.27, most_ratio=4.5, lone_ranges=3.0)
