import itertools

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hornwatch as hw
from detectors.attribution.segments import Measures, SegmentSums
from tests.support import refused

RATIO = ("hits", "visits"), ("past_hits", "past_visits")


def shops(seed=0, noise=0.02, sizes=(6, 4, 3)):
    rng = np.random.default_rng(seed)
    leaves = pd.DataFrame(itertools.product(*map(range, sizes)), columns=[*"abcde"][: len(sizes)])
    expected = rng.lognormal(5, 1, len(leaves))
    return leaves.assign(expected=expected, actual=expected * rng.normal(1, noise, len(leaves)))


def changed(leaves, factor, column="actual", **segment):
    inside = np.all([leaves[measure] == value for measure, value in segment.items()], axis=0)
    return leaves.assign(**{column: leaves[column] * np.where(inside, factor, 1)})


def segments(leaves, *columns, **options):
    return [cause.segment for cause in hw.find_causes(leaves, *columns, **options)]


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("segment", [{"a": 2}, {"a": 1, "c": 0}, {"a": 5, "b": 3, "c": 2}])
@pytest.mark.parametrize("factor", [0, 0.6, 3])
def test_a_planted_segment_is_named_exactly(segment, factor, noise):
    assert segments(changed(shops(noise=noise), factor, **segment)) == [segment]


def test_a_cause_has_its_own_sums_and_its_part_of_the_change():
    leaves = changed(changed(shops(noise=0), 0.2, a=1), 0.7, b=2)
    first, second = hw.find_causes(pl.from_pandas(leaves))
    assert (first.segment, second.segment) == ({"a": 1}, {"b": 2})
    own, whole = leaves[leaves["a"] == 1].sum(), leaves.sum()
    assert (first.actual, first.expected) == pytest.approx((own["actual"], own["expected"]))
    assert first.share == pytest.approx(
        (own["actual"] - own["expected"]) / (whole["actual"] - whole["expected"])
    )
    assert first.share + second.share == pytest.approx(1)


def test_a_segment_of_more_than_three_measures_is_reached():
    segment = {"a": 1, "b": 2, "c": 0, "d": 1}
    assert segments(changed(shops(sizes=(3, 3, 3, 3, 6)), 0.1, **segment)) == [segment]


def test_when_all_moved_alike_the_answer_is_the_total():
    leaves = shops().eval("actual = 0.8 * actual")
    (total,) = hw.find_causes(leaves)
    assert (total.segment, total.share) == ({}, pytest.approx(1))
    assert sorted(segments(changed(leaves, 0.4, a=3)), key=len) == [{}, {"a": 3}]


def test_changes_that_cancel_are_both_named():
    leaves = {"shop": [*"abcdef"], "actual": [150, 50, 100, 100, 100, 100], "expected": [100] * 6}
    causes = hw.find_causes(leaves)
    assert {cause.name for cause in causes} == {"shop = a", "shop = b"}
    assert np.isnan(causes[0].share)


@pytest.mark.parametrize("sizes", [(3,), (3, 2), (6, 4, 3), (12, 10, 10, 4)])
def test_noise_has_no_cause(sizes):
    named = 0
    for seed in range(10):
        leaves, rng = shops(seed, 0.05, sizes), np.random.default_rng(seed)
        counts = leaves.assign(expected=leaves["expected"] / 50, actual=rng.poisson(leaves["expected"] / 50))
        named += bool(segments(leaves)) + bool(segments(counts))
    assert named <= (2 if len(leaves) < 10 else 0)
    assert segments(shops(noise=0, sizes=sizes)) == []


def test_one_of_three_shops_falls_silent():
    assert segments({"shop": [*"nsw"], "actual": [1020, 785, 0], "expected": [1000, 800, 600]}) == [
        {"shop": "w"}
    ]


@pytest.mark.parametrize("scale", [1e-200, -1, 1e200])
def test_units_and_signs_do_not_matter(scale):
    leaves = changed(shops(), 0.5, b=1)
    leaves[["actual", "expected"]] *= scale
    assert segments(leaves) == [{"b": 1}]


def visits(seed=0):
    rng, leaves = np.random.default_rng(seed), shops(seed)[["a", "b", "c"]]
    volume, rates = rng.uniform(2000, 9000, len(leaves)), np.where(leaves["c"] == 0, 0.02, 0.1)
    return leaves.assign(
        past_visits=volume, past_hits=volume * rates, visits=volume, hits=rng.poisson(volume * rates)
    )


def test_a_ratio_tells_rate_from_mix():
    (rate,) = hw.find_causes(changed(visits(), 0.4, "hits", a=2), *RATIO)
    assert (rate.segment, rate.rate_share, rate.mix_share) == ({"a": 2}, pytest.approx(1, abs=0.1), 0)
    assert rate.actual / rate.expected == pytest.approx(0.4, abs=0.02)
    (mix,) = hw.find_causes(changed(changed(visits(), 3, "hits", c=0), 3, "visits", c=0), *RATIO)
    assert (mix.segment, mix.mix_share) == ({"c": 0}, pytest.approx(1, abs=0.05))
    assert "mix" in str(mix)


def test_a_ratio_does_not_move_with_its_volume():
    doubled = visits().eval("hits = 2 * hits").eval("visits = 2 * visits")
    assert segments(doubled, *RATIO) == segments(visits(), *RATIO) == []
    assert segments(visits().eval("hits = hits / 2"), *RATIO) == [{}]


def test_missing_values_are_a_segment_and_missing_amounts_are_zero():
    leaves = changed(shops(), np.nan, a=0).astype({"a": str}).replace({"a": {"0": None}})
    with pytest.warns(hw.HornwatchWarning, match="'actual' has missing values"):
        assert segments(leaves) == [{"a": None}]


def test_bad_leaves_are_refused():
    leaves = shops().assign(price=np.arange(72) / 7)
    with refused("continuous_measure", "'price'", "measures"):
        hw.find_causes(leaves)
    assert segments(changed(leaves, 2, b=0), measures=["a", "b"]) == [{"b": 0}]
    with refused("missing_attribute", "'actual'"):
        hw.find_causes(shops(), "actul")
    with refused("invalid_option", "pair"):
        hw.find_causes(visits(), RATIO[0], "past_hits")
    with refused("invalid_value", "row 12", "'actual'"):
        hw.find_causes(changed(shops(), np.inf, a=1))
    with refused("invalid_value", "'visits'", "negative"):
        hw.find_causes(changed(visits(), -1, "visits", a=1), *RATIO)
    assert segments(shops()[:0]) == []


def test_the_best_segment_is_the_one_that_trying_all_gives():
    rng, sizes = np.random.default_rng(0), (4, 3, 5)
    measures = Measures(np.array([rng.integers(size, size=300) for size in sizes]), sizes)
    amounts = np.array([rng.normal(size=300), np.ones(300)])
    sums = SegmentSums(measures, amounts)
    sums.remove(gone := measures.codes[0] == 1)

    def gain(table):
        return table[0] ** 2 / (table[1] + 1)

    def priced(segment):
        return gain(amounts[:, measures.leaves_of(segment) & ~gone].sum(axis=1)) * 0.96 ** len(segment)

    choices = itertools.product(*([None, *range(size)] for size in sizes))
    every = [tuple((at, code) for at, code in enumerate(codes) if code is not None) for codes in choices]
    assert sums.best(gain) == (pytest.approx(max(map(priced, every))), max(every, key=priced))
