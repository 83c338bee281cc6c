"""The parts of the band protocol that need no detector: the score rule over arrays, and the words."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hornwatch as hw
from anomaly_protocols.banded.wording import explanation, format_distinct
from anomaly_protocols.contributions import in_words
from anomaly_protocols.verdicts import score_in_band

finite = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-3, 3).map(float)


@given(st.lists(st.tuples(finite, finite, finite, finite), min_size=1, max_size=30))
def test_a_batch_has_the_bits_of_single_scores(cases):
    rows = []
    for value, *band in cases:
        lower, expected, upper = sorted(band)
        near = (lower, upper, expected, math.nextafter(upper, math.inf), math.nextafter(lower, -math.inf))
        for x in (value, math.inf, -math.inf, *near):
            rows += [(x, expected, low, high) for low in (lower, -math.inf) for high in (upper, math.inf)]
            rows.append((x, math.nan, -math.inf, math.inf))
    values, *bands = np.array(rows).T[:, :, None]
    scores = hw.Verdicts.against(hw.Bands(*bands), values, values).score
    assert scores[:, 0].tolist() == [score_in_band(*row) for row in rows]


def explained(values, expected, lower, upper, finding=None):
    values, *bands = (np.array([part], dtype=float) for part in (values, expected, lower, upper))
    verdicts = hw.Verdicts.against(hw.Bands(*bands), values, values)
    if finding is not None:
        verdicts.finding[:] = finding
    names = ["rides", *"bcde"][: values.size]
    return explanation(names, verdicts, 0, ["on Tuesday 08:00"] * len(names))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ((5, 640.3, 410.2, 899.9), "is 5 on Tuesday 08:00, expected 640 (410 to 900)"),
        ((5, 640.3, 410.2, math.inf), "is 5 on Tuesday 08:00, expected 640 (at least 410)"),
        ((2e6, 0.12345, -math.inf, 1234.5), "is 2,000,000 on Tuesday 08:00, expected 0.123 (at most 1,234)"),
        ((410, 640.3, 410.2, 899.9), "is 410 on Tuesday 08:00, expected 640.3 (410.2 to 899.9)"),
        ((5, math.nan, -math.inf, math.inf), "is 5 on Tuesday 08:00"),
    ],
)
def test_the_words(row, words):
    parts = explained(*([number] for number in row))
    assert str(parts[0]) == in_words(parts) == f"rides {words}"


def test_a_stream_finding_is_named():
    band = ([60], [40], [80])
    assert in_words(explained([50], *band, hw.Finding.STUCK)).startswith("rides is stuck at 50 on Tuesday")
    assert in_words(explained([0], *band, hw.Finding.ZEROS)).startswith("rides is zero for improbably long")


def test_a_reason_names_what_is_outside_and_is_still_a_contribution():
    parts = explained([9, 12, math.nan], [0] * 3, [-10] * 3, [10] * 3)
    assert in_words(parts) == "b is 12 on Tuesday 08:00, expected 0 (-10 to 10)"
    assert parts == [("b", 12, 0, pytest.approx(12 / 21)), ("rides", 9, 0, pytest.approx(9 / 21))]
    copy = pickle.loads(pickle.dumps(parts[0]))
    assert (copy.lower, copy.upper, copy.when) == (-10, 10, "on Tuesday 08:00")
    assert in_words(explained([20] * 5, [0] * 5, [-1] * 5, [1] * 5)).endswith("; and 2 more")


@given(finite, st.integers(1, 10**9))
def test_different_numbers_never_print_alike(number, steps):
    numbers = [number, number - steps * math.ulp(number), math.nextafter(number, math.inf)]
    assert len(set(format_distinct(*numbers))) == len(set(numbers))
