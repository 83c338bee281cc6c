"""What is learned of one target, as a model file holds it."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from anomaly_protocols.caps import SINGLE_SQUARE_CAP, SQUARE_CAP
from anomaly_protocols.frozen import Frozen, Vector, VectorWithGaps, require
from detectors.numerics.trees import Trees
from detectors.regression.calendar import PARTS

Value = Annotated[float, Field(ge=-2 * SQUARE_CAP, le=2 * SQUARE_CAP)]
Size = Annotated[float, Field(ge=0, le=SINGLE_SQUARE_CAP)]


class Input(Frozen):
    """An attribute or a part of the calendar. What is not in the input's own units is on the target's scale."""

    name: str
    kind: Literal["number", "category", "calendar"]
    # The range that a number had.
    low: Value = 0.0
    high: Value = 0.0
    # What each category adds, which is also what the trees see of it; null for one that never came.
    effects: VectorWithGaps = Field(default_factory=lambda: np.empty(0))
    # How much further the band reaches when this input is missing or new.
    doubt_below: Size = 0.0
    doubt_above: Size = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        require(self.kind != "calendar" or self.name in PARTS, "the calendar has no such part")
        require(self.low <= self.high, "an input's range is empty")
        require(not (np.abs(self.effects) > SINGLE_SQUARE_CAP).any(), "an effect is out of range")
        return self


class Relation(Frozen):
    """On the scale, the expected value is `base`, plus the categories' effects, plus a leaf of each tree."""

    target: str
    power: Literal[0.0, 0.5, 1.0]  # type: ignore[valid-type]
    offset: Annotated[Value, Field(ge=0)]
    centre: Value
    unit: Annotated[Value, Field(ge=1 / SQUARE_CAP)]
    never_negative: bool
    # The one that matters most comes first.
    inputs: tuple[Input, ...]
    base: Annotated[float, Field(ge=-SINGLE_SQUARE_CAP, le=SINGLE_SQUARE_CAP)]
    # Column 2i is input i where a missing value counts as the lowest, and 2i + 1 where it counts as the highest.
    trees: Trees
    # The spread of the errors at some expected levels, and how many spreads the band reaches.
    levels: Vector
    spreads: Vector
    limit: Size

    @model_validator(mode="after")
    def _check(self) -> Self:
        columns, levels = self.trees.columns, self.levels
        require(((columns >= 0) & (columns < 2 * len(self.inputs))).all(), "a split names no input")
        require(0 < len(levels) == len(self.spreads), "there must be a spread for each level")
        require(
            (np.abs(levels) <= SINGLE_SQUARE_CAP).all() and (np.diff(levels) > 0).all(),
            "the levels must rise",
        )
        require(((self.spreads >= 0) & (self.spreads <= SINGLE_SQUARE_CAP)).all(), "a spread is out of range")
        require(self.power == 1 or self.offset > 0, "a root or logarithm needs an offset")
        return self
