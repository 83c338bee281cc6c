import numpy as np
import pytest

from detectors.alarms.evidence import Evidence
from detectors.alarms.judge import running_reach, whole_reaches
from detectors.alarms.noise import SLOW, SUDDEN

LIMITS = np.array([[5.0, 4.0], [3.0, 2.0]])
# Daily steps, long after the start.
STATE = {"limits": LIMITS, "spreads": np.ones((2, 1)), "day_slots": 1, "day_length": 1, "block_rows": 6}
STATE |= {"earliest": 0, "latest": 100, "keeps_a_rate": False}


@pytest.mark.parametrize("offset", [-6.0, -3.0, 0.0, 1.0, 4.0, 6.0])
def test_the_stream_and_a_whole_series_draw_the_same_band(offset):
    below, above = running_reach(STATE, 0, offset)
    assert list(whole_reaches(LIMITS, 1.0, offset)) == [offset, offset - below, offset + above]


@pytest.mark.parametrize("offset", [-3.0, 0.0, 1.0, 4.0])
def test_a_value_leaves_the_band_when_a_ratio_passes_one_unless_it_is_back_at_the_level(offset):
    residuals = np.linspace(-9.01, 9, 200)
    evidence = Evidence(residuals, np.full(200, offset), np.repeat(LIMITS[..., None], 200, axis=2))
    _, lower, upper = whole_reaches(evidence.limits, 1.0, evidence.offsets)
    worst = np.maximum(abs(evidence.ratios(SLOW)), abs(evidence.ratios(SUDDEN, evidence.offsets)))
    is_back = abs(residuals) < abs(offset) / 2
    np.testing.assert_array_equal(worst > 1, ((residuals < lower) | (residuals > upper)) & ~is_back)
