import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import covariance, ensemble, neighbors, preprocessing, svm

import hornwatch as hw
from serialization.files import export_to_bytes
from tests.support import MULTIVARIATE, gaussian, refused, reloaded

VARIANTS = [
    *MULTIVARIATE,
    {"detector": "isolation_forest", "extension_level": 1},
    {"detector": "one_class_svm", "kernel": "linear"},
    {"detector": "one_class_svm", "kernel": "polynomial"},
    {"detector": "lof", "distance_metric": "chebyshev"},
]
every_detector = pytest.mark.parametrize("name", MULTIVARIATE)
every_variant = pytest.mark.parametrize("declaration", VARIANTS, ids=str)
MIXING = np.array([[1, 0.8, 0, 0], [0, 0.3, 5, 0], [0, 0, 2, 0.1], [0, 0, 0, 0.1]])
ROWS, QUERIES = gaussian(1000, 4) @ MIXING + 7, 1.5 * gaussian(300, 4, seed=1) @ MIXING + 7
SCALED_ROWS, SCALED_QUERIES = map(preprocessing.StandardScaler().fit(ROWS).transform, (ROWS, QUERIES))


def mixed(count, seed=0):
    random = np.random.default_rng(seed)
    kind = random.choice(3, count, p=[0.5, 0.3, 0.2])
    frame = pd.DataFrame(
        {
            "size": 10 * kind + random.normal(size=count),
            "weight": random.normal(size=count),
            "fixed": 5.0,
            "kind": np.array(["small", "medium", "large"])[kind],
            "open": random.random(count) < 0.5,
        }
    )
    return frame.mask(random.random(frame.shape) < 0.03)


@pytest.mark.parametrize("metric", ["euclidean", "manhattan", "chebyshev", "minkowski"])
def test_knn_and_lof_match_scikit_learn(metric):
    peer = {"metric": metric, "p": 3}
    distances = neighbors.NearestNeighbors(**peer).fit(SCALED_ROWS).kneighbors(SCALED_QUERIES)[0]
    for mode, expected in (("kth_distance", distances[:, -1]), ("mean_distance", distances.mean(axis=1))):
        model = hw.learn(ROWS, "knn_distance", distance_metric=metric, score_mode=mode)
        np.testing.assert_allclose(model.raw_many(QUERIES), expected)
    factors = (
        -neighbors.LocalOutlierFactor(novelty=True, **peer).fit(SCALED_ROWS).score_samples(SCALED_QUERIES)
    )
    np.testing.assert_allclose(hw.learn(ROWS, "lof", distance_metric=metric).raw_many(QUERIES), factors)


def test_the_svm_matches_scikit_learn():
    sums = svm.OneClassSVM(nu=0.1, tol=1e-8).fit(SCALED_ROWS).score_samples(SCALED_QUERIES)
    np.testing.assert_allclose(
        np.exp(-hw.learn(ROWS, "one_class_svm").raw_many(QUERIES)), sums / 100, rtol=1e-5
    )
    rows, queries = (
        preprocessing.normalize(np.c_[z / 2, np.ones(len(z))]) for z in (SCALED_ROWS, SCALED_QUERIES)
    )
    sums = svm.OneClassSVM(kernel="poly", gamma=1, nu=0.1, tol=1e-8).fit(rows).score_samples(queries)
    ours = hw.learn(ROWS, "one_class_svm", kernel="polynomial").raw_many(QUERIES)
    np.testing.assert_allclose(1 - ours, sums / 100, atol=1e-6)


def test_mahalanobis_matches_scikit_learn_and_integrates_out_a_gap():
    peer, model = covariance.OAS().fit(SCALED_ROWS), hw.learn(ROWS, "mahalanobis", variance_kept=1)
    np.testing.assert_allclose(4 * model.raw_many(QUERIES) ** 2, peer.mahalanobis(SCALED_QUERIES))
    known = SCALED_QUERIES[:, 1:]
    marginal = np.einsum("ij,jk,ik->i", known, np.linalg.inv(peer.covariance_[1:, 1:]), known)
    np.testing.assert_allclose(3 * model.raw_many(QUERIES * [np.nan, 1, 1, 1]) ** 2, marginal)


def test_the_forest_matches_scikit_learn_inside_its_box():
    inside = QUERIES[(np.abs(SCALED_QUERIES) < 2.5).all(axis=1)]
    theirs = -ensemble.IsolationForest(n_estimators=600, random_state=0).fit(ROWS).score_samples(inside)
    np.testing.assert_allclose(
        hw.learn(ROWS, "isolation_forest", number_of_trees=600).raw_many(inside), theirs, atol=0.02
    )


def path_length(model, z, node, depth=0):
    first, terms = model.children[node], model.options.extension_level + 1
    if first < 0:
        size = model.sizes[node]
        return depth + (size - 1 if size < 3 else 2 * (np.log(size - 1) + np.euler_gamma - (size - 1) / size))
    span = slice(node * terms, (node + 1) * terms)
    parts = z[model.columns[span]] * (model.weights[span] if terms > 1 else 1)
    if np.isnan(parts).all():
        lengths = [path_length(model, z, child, depth + 1) for child in (first, first + 1)]
        return np.average(lengths, weights=model.sizes[first : first + 2])
    return path_length(model, z, first + (np.nansum(parts) > model.thresholds[node]), depth + 1)


@pytest.mark.parametrize("level", [0, 1])
def test_the_forest_matches_its_slow_twin(either_kernels, level):
    model = hw.learn(ROWS, "isolation_forest", number_of_trees=5, extension_level=level)
    gaps = np.where(gaussian(60, 4, seed=2) > 0.7, np.nan, 1) * (np.abs(SCALED_QUERIES[:60]) < 2.5)
    gaps[gaps == 0], gaps[:, 0] = np.nan, np.abs(SCALED_QUERIES[:60, 0]) < 2.5
    z = SCALED_QUERIES[:60] * gaps
    paths = [np.mean([path_length(model, row, root) for root in model.roots]) for row in z]
    usual = 2 * (np.log(255) + np.euler_gamma - 255 / 256)
    np.testing.assert_allclose(
        model.raw_many(z * ROWS.std(axis=0) + ROWS.mean(axis=0)), 2 ** (-np.array(paths) / usual)
    )


@every_variant
def test_units_and_names_of_categories_change_nothing(declaration):
    def restated(frame):
        renamed = frame["kind"].map({"small": "z", "medium": "a", "large": "m"})
        return frame.assign(size=frame["size"] * 1e6 - 3, fixed=frame["fixed"] / 7, kind=renamed)

    baseline, fresh = mixed(800), mixed(200, seed=1).assign(fixed=[5.0] * 199 + [6.0])
    scores = hw.learn(baseline, declaration).score_many(fresh)
    restated_scores = reloaded(hw.learn(restated(baseline), declaration)).score_many(restated(fresh))
    np.testing.assert_allclose(restated_scores, scores, atol=1e-5)
    assert np.mean(scores >= 0.5) < 0.04


@every_variant
def test_a_column_that_spans_every_float_scores_like_a_narrow_one(declaration, either_kernels):
    narrow = np.array([[-1.9, 1], [1, 0.5], [1.1, -1], [0.9, 0.2], [1.2, 0.1]])
    wide = narrow * 2.0**1023
    np.testing.assert_allclose(
        reloaded(hw.learn(wide, declaration)).score_many(wide),
        hw.learn(narrow, declaration).score_many(narrow),
    )


@every_variant
def test_an_unseen_category_is_unusual_and_is_blamed(declaration):
    model = reloaded(hw.learn(mixed(2000), declaration))
    row = {"size": 0.1, "weight": 0.0, "fixed": 5, "kind": "small", "open": None}
    assert model.predict(row) == "normal"
    for odd, expected in (({"kind": "huge"}, "small"), ({"fixed": 5.5}, 5)):
        assert model.predict(row | odd) == "anomaly"
        assert model.explain(row | odd)[0][:3] == (*next(iter(odd.items())), expected)


@every_detector
def test_green_outranks_red_and_blue(name):
    red, blue, green = hw.learn(["red", "blue"] * 50, name).score_many(["red", "blue", "green"])
    assert max(red, blue) < 0.5 <= green


@every_detector
def test_an_attribute_or_row_that_is_never_known_does_no_harm(name):
    model = hw.learn([[x, None] for x in ROWS[:99, 0]] + [[None, None]], name)
    assert model.predict_many([[7, 1], [99, None], [None, 1]]).tolist() == ["normal", "anomaly", "anomaly"]
    assert model.explain([None, 1]) == [("x1", 1, None, 1)]
    with refused("known_attribute_values"):
        hw.learn([[None, None]], name)


@pytest.mark.parametrize("name", ["auto", "knn_distance", "lof", "mahalanobis"])
def test_a_broken_correlation_is_caught_and_the_expected_value_follows_the_others(name):
    model = hw.learn(gaussian(2000, 1) + gaussian(2000, 3, seed=1) / 20, name)
    assert model.predict_many([[1, 1, 1], [1, 1, -1]]).tolist() == ["normal", "anomaly"]
    assert model.explain([1, 1, -1])[0][:3] == ("x2", -1, pytest.approx(1, abs=0.1))


def test_lof_orders_rightly_among_duplicates():
    near, far = hw.learn([0] * 10 + list(range(1, 31)), "lof", k=5).raw_many([0.5, 1000])
    assert near < 2 < far < np.inf


@every_detector
def test_a_model_does_not_grow_with_the_baseline(name):
    options = {"max_baseline_rows": 300} if "max_baseline_rows" in type(hw.declare(name)).model_fields else {}
    small, large = (hw.learn(gaussian(count, 3), name, **options) for count in (2000, 40_000))
    assert len(export_to_bytes(large)) < 1.3 * len(export_to_bytes(small))
    assert large.diagnostics.example_count == 40_000


def test_the_seed_fixes_the_forest():
    first, second = (hw.learn(ROWS, "isolation_forest", seed=seed).score_many(QUERIES) for seed in (1, 2))
    assert not np.array_equal(first, second)
    assert stats.spearmanr(first, second).statistic > 0.95


def test_a_category_that_was_not_declared_is_refused_in_a_baseline():
    with refused("unknown_category", "example 2"):
        hw.learn(
            hw.Dataset.declare(attributes={"c": ["a"]}, examples=[(1, "normal", ["a"]), (2, "normal", ["b"])])
        )


@pytest.mark.parametrize(
    ("field", "at", "value", "word"),
    [
        ("children", 0, 10**6, "out of range"),
        ("children", 0, -7, "out of range"),
        ("children", 2, 0, "cycle"),
        ("children", 0, 2, "one parent"),
        ("columns", 0, 4, "out of range"),
        ("roots", 1, -1, "out of range"),
        ("sizes", 1, 0, "out of range"),
        ("children", 0, 1.5, "integer"),
    ],
)
def test_a_broken_tree_is_refused_on_load(field, at, value, word):
    clauses = hw.export_to_clauses(hw.learn(ROWS, "isolation_forest", number_of_trees=3))
    clauses[0]["args"][0][field][at] = value
    with refused("anomaly_detector", word):
        hw.load_clauses(clauses)


@every_variant
def test_arrays_of_the_wrong_length_are_refused_on_load(declaration):
    (clause,) = hw.export_to_clauses(hw.learn(mixed(100), declaration))
    term = clause["args"][0]
    for field, array in term.items():
        if isinstance(array, list) and array:
            shorter = [row[:-1] for row in array] if isinstance(array[0], list) else array[:-1]
            with refused("anomaly_detector"):
                hw.load_clauses([clause | {"args": [term | {field: shorter}]}])
