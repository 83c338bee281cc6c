"""A stream detector of your own: one step on named state. Gaps, scores and checkpoints come for free."""

from typing import ClassVar

from pydantic import Field

import hornwatch as hw


class Jump(hw.StreamDetector):
    """Alarms when a value moves much further than values usually do."""

    name: ClassVar[str] = "jump"

    factor: float = Field(default=5.0, gt=0, description="How many usual moves make a jump.")
    memory: int = Field(default=20, ge=2, description="About how many moves are averaged.")

    def start(self, baseline: hw.Baseline) -> "JumpModel":
        return JumpModel.learned(self, baseline, state=Moves(count=0, last=0.0, usual=0.0))


class Moves(hw.State):
    count: int = Field(ge=0)
    last: float
    usual: float = Field(ge=0)


@hw.register
class JumpModel(hw.StepModel[Jump]):
    state: Moves

    def step(self, state: Moves, value: float) -> hw.Step:
        move = abs(value - state.last) if state.count else 0.0
        usual = state.usual + (move - state.usual) / min(state.count + 1, self.options.memory)
        following = Moves(count=state.count + 1, last=value, usual=usual)
        if state.count < self.options.memory:
            return hw.Step(following)
        return hw.Step(following, raw=move, limit=self.options.factor * state.usual, expected=state.last)


if __name__ == "__main__":
    hw.check_detector(Jump)
    reading = hw.learn([10, 11, None, 12] * 10, "jump").stream().update(30)
    print(f"score {reading.score:.2f}, expected {reading.expected:g}")
