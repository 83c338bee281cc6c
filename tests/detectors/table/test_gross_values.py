"""Other columns must not hide a gross value.

`python -m tests.detectors.table.test_gross_values` writes the golden file of an `auto` with fences,
and never replaces it.
"""

import json
import math

import numpy as np
import pandas as pd
import pytest

import hornwatch as hw
from detectors.table.fences import Fences
from tests.contracts.test_golden import CURRENT, GOLDEN, write_with_scores
from tests.support import LAWS, gaussian, refused, reloaded

ROWS = 600


def shops(random, rows):
    return {"shop": [f"s{n}" for n in random.zipf(1.3, rows) % 2000]}


def noise(random, rows):
    return {f"noise{n}": random.normal(size=rows) for n in range(40)}


def long_tails(random, rows):
    return {f"size{n}": random.lognormal(size=rows) for n in range(5)}


def identifiers(random, rows):
    return {
        "customer": [f"c{n}" for n in random.integers(0, rows, rows)],
        "reference": random.integers(10**6, 10**7, rows),
    }


def gaps(random, rows):
    columns = pd.DataFrame(shops(random, rows) | {f"noise{n}": random.normal(size=rows) for n in range(6)})
    return dict(columns.mask(random.random(columns.shape) < 0.4))


def sales(others, rows=ROWS, seed=0):
    """Amounts of 50 +- 5 beside unrelated columns."""
    random = np.random.default_rng(seed)
    return pd.DataFrame(others(random, rows) | {"amount": random.normal(50, 5, rows)})


beside_each = pytest.mark.parametrize("others", [shops, noise, long_tails, identifiers, gaps])


@beside_each
def test_a_learned_model_alarms_and_names_the_column(others):
    model, fresh = hw.learn(sales(others)), sales(others, 10, seed=1)
    for amount in (0.0, 100.0):
        rows = fresh.assign(amount=amount)
        assert (model.score_many(rows) >= 0.5).all()
        assert {model.explain(row)[0].attribute for row in rows.to_dict("records")} == {"amount"}


@beside_each
def test_detect_finds_it_and_names_the_column(others):
    table = sales(others)
    table.loc[5, "amount"] = 100
    found = hw.detect(table)
    assert [i.reason.split()[0] for i in found.incidents if i.start == 5] == ["amount"]


@pytest.mark.parametrize("others", [shops, noise])
def test_gross_values_do_not_hide_each_other(others):
    table = sales(others)
    table.loc[:17, "amount"] = np.linspace(125, 250, 18)
    assert np.flatnonzero(hw.detect(table).scores >= 0.5).tolist() == list(range(18))


def test_a_second_mode_is_not_gross():
    table = sales(shops)
    table.loc[::5, "amount"] += 100
    assert hw.detect(table).incidents == []


def test_a_rare_mode_of_the_baseline_is_normal():
    table = sales(shops)
    table.loc[:9, "amount"] += 100
    assert hw.learn(table).predict({"shop": "s1", "amount": 150}) == "normal"


def test_two_gross_values_share_the_blame():
    table = sales(noise)
    parts = hw.learn(table).explain(table.iloc[0].to_dict() | {"amount": 500, "noise3": -12})
    assert [part.attribute for part in parts[:2]] == ["amount", "noise3"]


def test_the_score_rises_towards_the_fence_without_a_jump():
    rows = pd.DataFrame({"shop": "s1", "amount": np.linspace(65, 120, 500)})
    scores = hw.learn(sales(shops, 3000)).score_many(rows)
    assert scores[0] < 0.25 < 0.65 < scores[-1]
    assert np.abs(np.diff(scores)).max() < 0.02


def test_missing_and_infinite_values():
    model = hw.learn(sales(shops))
    scores = model.score_many({"shop": ["s1", None, None, "s1"], "amount": [None, 100, None, math.inf]})
    assert scores[0] < 0.5 <= scores[1] < scores[3]
    assert math.isnan(scores[2])


@pytest.mark.parametrize("law", LAWS)
def test_fences_add_little_to_the_false_alarms(law):
    rows = LAWS[law](np.random.default_rng(0), (6000, 10))
    model, fresh = hw.learn(rows[:1000]), rows[1000:]
    fenced, plain = ((each.score_many(fresh) >= 0.5).mean() for each in (model, model.replace(fences=None)))
    assert plain <= fenced <= plain + 0.001


def test_a_gaussian_fence_lies_a_little_beyond_its_quantile():
    # A tenth of 1%, over two sides, is 3.29 deviations.
    fences = Fences.around_bulk(gaussian(20_000, 1), np.array([True]), 0.01)
    assert 3.29 < fences.below[0] < 4
    assert 3.29 < fences.above[0] < 4


def test_fences_are_stored_and_checked():
    model, row = hw.learn(sales(shops)), {"shop": "s1", "amount": 100}
    assert reloaded(model).score(row) == model.score(row)
    for damage, fault in (([1.0], "one value an attribute"), ([1.0, 0.0], "apart from the median")):
        clauses = hw.export_to_clauses(model)
        clauses[0]["args"][0]["fences"]["above"] = damage
        with refused("anomaly_detector", fault):
            hw.load_clauses(clauses)


def test_a_released_file_gains_no_fences():
    assert reloaded(hw.load(GOLDEN / "v1/auto.model.json")).fences is None


def test_the_golden_scores_depend_on_the_fences():
    model = hw.load(GOLDEN / "v1/auto_fenced.model.json")
    record = json.loads((GOLDEN / "v1/auto_fenced.scores.json").read_text())
    assert (model.replace(fences=None).score_many(record["rows"]) < np.array(record["scores"]) - 0.1).any()


if __name__ == "__main__" and not (CURRENT / "auto_fenced.model.json").exists():
    golden_rows = [{"shop": "s1", "amount": amount} for amount in (None, *range(0, 110, 5))]
    write_with_scores("auto_fenced", hw.learn(sales(shops, 150).round(2)), golden_rows)
