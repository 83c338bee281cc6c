from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import hornwatch as hw
from hornwatch.sklearn import OutlierDetector
from tests.support import TABLE_DETECTORS, gaussian, refused, reloaded

every_detector = pytest.mark.parametrize("name", TABLE_DETECTORS)


@every_detector
def test_it_passes_check_estimator(name):
    results = check_estimator(OutlierDetector(name), on_skip=None)
    assert "check_outliers_train" in {
        result["check_name"] for result in results if result["status"] == "passed"
    }


def test_it_passes_check_estimator_with_options():
    results = check_estimator(OutlierDetector("iqr", false_alarm_rate=0.1), on_skip=None)
    assert "check_no_attributes_set_in_init" in {
        result["check_name"] for result in results if result["status"] == "passed"
    }


@every_detector
def test_signs_are_scikit_learns_and_verdicts_are_ours(name):
    train, fresh = gaussian(300, 3), gaussian(50, 3, seed=1) * 2
    adapter, model = (
        OutlierDetector(name, false_alarm_rate=0.02).fit(train),
        hw.learn(train, name, false_alarm_rate=0.02),
    )
    assert reloaded(adapter.model_) == model
    np.testing.assert_array_equal(adapter.score_samples(fresh), -model.score_many(fresh))
    assert adapter.predict(fresh).tolist() == [
        {"normal": 1, "anomaly": -1}[x] for x in model.predict_many(fresh)
    ]


@every_detector
def test_fit_predict_finds_an_outlier_among_the_training_rows(name):
    labels = OutlierDetector(name).fit_predict(np.vstack([gaussian(1000, 3), [[9, 9, 9]]]))
    assert labels[-1] == -1
    assert np.mean(labels == -1) < 0.07


def test_a_row_at_the_limit_and_an_empty_row_are_outliers():
    adapter = OutlierDetector("z_score", z_limit=2).fit([[9], [11]])
    assert adapter.predict([[11.999], [12], [np.nan]]).tolist() == [1, -1, -1]


def test_an_empty_row_ranks_below_every_other():
    adapter = OutlierDetector("z_score", z_limit=2).fit([[9], [11]])
    usual, infinite, empty = adapter.score_samples([[10], [np.inf], [np.nan]])
    assert usual > infinite > empty == -1
    assert adapter.decision_function([[np.nan]]) == pytest.approx(-0.5)


def test_a_grid_search_over_a_pipeline_finds_the_detector_that_fits():
    x = gaussian(420, 2)
    x[:, 1] = x[:, 0] * np.r_[np.ones(400), -np.ones(20)] + x[:, 1] / 50
    grid = [
        {"outlierdetector__detector": ["z_score"]},
        {"outlierdetector__detector": ["knn_distance"], "outlierdetector__k": np.array([20, 30])},
    ]
    search = GridSearchCV(
        make_pipeline(StandardScaler(), OutlierDetector()), grid, scoring="roc_auc", cv=StratifiedKFold(3)
    )
    search.fit(x, np.r_[np.ones(400), -np.ones(20)])
    assert search.best_estimator_[-1].model_.options.k == search.best_params_["outlierdetector__k"]
    assert search.best_score_ > 0.8 > search.cv_results_["mean_test_score"][0]


def test_a_frame_keeps_its_names_and_categories():
    frame = pd.DataFrame({"kg": gaussian(200, 1)[:, 0], "box": ["small", "large"] * 100})
    adapter = OutlierDetector().fit(frame)
    assert adapter.model_.diagnostics.attribute_names == tuple(adapter.feature_names_in_) == ("kg", "box")
    assert adapter.predict(pd.DataFrame({"kg": [0.01, 0.01], "box": ["small", "crate"]})).tolist() == [1, -1]


def test_bad_parameters_are_refused_by_fit():
    with refused("invalid_option", "did you mean 'k'"):
        OutlierDetector("lof").set_params(kk=3).fit([[1], [2]])
    with refused("invalid_option", "table detector"):
        OutlierDetector("spot").fit([[1], [2]])


def test_parameters_are_attributes():
    adapter = OutlierDetector("knn_distance", k=3)
    assert adapter.k == 3
    adapter.k, adapter.false_alarm_rate, adapter.note = 20, 0.1, "no option"
    assert adapter.get_params() == {"detector": "knn_distance", "k": 20, "false_alarm_rate": 0.1}
    options = clone(adapter).fit(gaussian(100, 2)).model_.options
    assert (options.k, options.false_alarm_rate) == (20, 0.1)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    ("fitted", "given"),
    list(product([np.asarray, pd.DataFrame, partial(pd.DataFrame, columns=["b", "a"])], repeat=2)),
)
def test_columns_without_names_match_by_position(fitted, given):
    rows = gaussian(100, 2) * [1, 50]
    scores = OutlierDetector("z_score").fit(fitted(rows)).score_samples(given(rows))
    np.testing.assert_allclose(scores, OutlierDetector("z_score").fit(rows).score_samples(rows))
