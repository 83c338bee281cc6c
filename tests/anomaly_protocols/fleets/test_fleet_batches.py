"""Keys are learned in batches, and each member must still be the model that its rows alone give."""

import gc

import numpy as np
import polars as pl
import pytest

import hornwatch as hw
from anomaly_protocols.data.keys import group_rows
from anomaly_protocols.data.tables import as_table
from anomaly_protocols.fleets import batches
from detectors import Mahalanobis, ZScore
from detectors.numerics.statistics import column_moments
from detectors.table.base import cross_fitted_raw

pytestmark = pytest.mark.filterwarnings("ignore::hornwatch.HornwatchWarning")


def awkward_matrices():
    rng = np.random.default_rng(0)

    def rows(count=43):
        return rng.normal(size=(count, 3)) @ rng.normal(size=(3, 3)) + 100

    def changed(place, value):
        values = rows()
        values[place] = value
        return values

    return {
        **{f"plain {at}": rows(count) for at, count in enumerate([43, 43, 43, 50, 50, 7, 4, 2, 1])},
        "a gap": changed(np.s_[0, 1], np.nan),
        "an empty row": changed(np.s_[5], np.nan),
        "an empty column": changed(np.s_[:, 2], np.nan),
        "constant": changed(np.s_[:, 0], 0.1),
        "constant in one fold": changed(np.s_[1:, 0], 0.1),
        "infinite": changed(np.s_[9, 0], np.inf),
        "gross": changed(np.s_[9, 0], 1e200),
        "huge": np.where(rows() > 100, 1.7e308, -1.7e308),
        "tiny": rows() * 1e-300,
        "ties": rng.integers(2, size=(43, 3)).astype(float),
        "a line": rows()[:, :1] * [1, 2, 3],
    }


def interleaved(matrices):
    parts = [pl.DataFrame(values).with_columns(host=pl.lit(key)) for key, values in matrices.items()]
    return pl.concat(parts).sort(pl.int_range(pl.len()).over("host"), maintain_order=True)


def assert_members_are_as_if_alone(dataset, hosts, detector, **options):
    fleet = hw.learn(dataset(slice(None), []), detector, by="host", **options)
    models, faults = {}, {}
    for key in set(hosts):
        try:
            models[key] = hw.learn(dataset(np.flatnonzero(hosts == key), ["host"]), detector, **options)
        except hw.HornwatchError as error:
            faults[key] = error.kind
    assert dict(fleet) == models
    assert {key: failure.kind for key, failure in fleet.failures.items()} == faults
    return fleet


@pytest.mark.parametrize("cells", [1, 500, 1 << 16])
@pytest.mark.parametrize(
    ("detector", "options"),
    [
        ("z_score", {}),
        ("z_score", {"false_alarm_rate": 0.1}),
        ("mahalanobis", {}),
        ("mahalanobis", {"variance_kept": 0.6, "false_alarm_rate": 0.3}),
        ("auto", {}),
    ],
)
def test_a_member_is_the_model_learned_alone(monkeypatch, detector, options, cells):
    monkeypatch.setattr(batches, "_BATCH_CELLS", cells)
    matrices = awkward_matrices()
    if cells > 500:
        del matrices["infinite"]  # It would have the whole batch learned key by key.
    frame = interleaved(matrices)

    def dataset(rows, ignore):
        return hw.Dataset.from_frame(frame[rows], ignore=ignore)

    fleet = assert_members_are_as_if_alone(dataset, frame["host"].to_numpy(), detector, **options)
    scored = frame.with_columns(host=fleet.score_many(frame), key="host")
    for key in fleet:
        own = scored.filter(key=key)
        np.testing.assert_allclose(own["host"], fleet[key].score_many(matrices[key]), rtol=0, atol=1e-12)


@pytest.mark.parametrize("policy", ["filter", "reject"])
@pytest.mark.parametrize("detector", ["z_score", "adaptive_ewma"])
def test_the_baseline_policy_holds_for_each_key(detector, policy):
    rng = np.random.default_rng(1)
    hosts = rng.choice(["clean", "mixed", "also mixed", "all bad"], 300)
    bad = (hosts == "all bad") | ((hosts != "clean") & (rng.random(300) < 0.2))
    frame = pl.DataFrame({"x": rng.normal(size=300), "host": hosts, "label": bad})

    def dataset(rows, ignore):
        return hw.Dataset.from_frame(
            frame[rows], ignore=ignore, class_attribute="label", class_values=[False, True]
        )

    fleet = assert_members_are_as_if_alone(dataset, hosts, detector, baseline_selection_policy=policy)
    assert len(fleet) == (3 if policy == "filter" else 1)


@pytest.mark.parametrize("score_mode", ["root_mean_square", "any_feature_extreme"])
def test_a_z_score_fleet_scores_each_row_as_its_member_does(score_mode):
    matrices = awkward_matrices()
    fleet = hw.learn(interleaved(matrices), "z_score", by="host", score_mode=score_mode, false_alarm_rate=0.1)
    rows = np.vstack([*matrices.values(), np.full((1, 3), -np.inf)])
    frame = interleaved(dict.fromkeys([*fleet, "unseen"], rows))
    expected = [*(model.score_many(rows) for model in fleet.values()), np.full(len(rows), np.nan)]
    np.testing.assert_array_equal(fleet.score_many(frame).reshape(len(rows), -1).T, expected)


def test_the_collector_runs_again_after_a_failure():
    with pytest.raises(hw.HornwatchError, match="no key could be learned"):
        hw.learn({"x": [np.inf], "host": ["a"]}, "z_score", by="host")
    assert gc.isenabled()


def test_a_fault_is_placed_in_the_whole_data():
    frame = pl.DataFrame({"x": [1.0, 2.0, 3.0, np.inf], "host": ["a", "b", "a", "b"]})
    assert hw.learn(frame, "z_score", by="host").failures["b"].message.startswith("row 3:")


@pytest.mark.parametrize("method", ["learn", "fit"])
def test_a_subclass_learns_in_its_own_way(monkeypatch, method):
    class Own(ZScore):
        pass

    monkeypatch.setattr(Own, method, lambda _, data: getattr(ZScore(z_limit=7), method)(data))
    fleet = hw.learn({"x": [1.0, 2.0, 3.0, 5.0], "host": ["a", "b", "a", "b"]}, Own(), by="host")
    assert [model.limit for model in fleet.values()] == [7, 7]


@pytest.mark.parametrize("variance_kept", [0.5, 0.99, 1.0])
def test_stacked_folds_give_the_statistics_of_a_model_for_each_fold(variance_kept):
    detector, matrices = Mahalanobis(variance_kept=variance_kept), awkward_matrices()
    del matrices["infinite"]
    for name, values in matrices.items():
        baseline = detector.select_baseline(values)
        held_out = detector.fit_with_held_out(baseline, 0.01)[1]
        np.testing.assert_allclose(
            held_out, cross_fitted_raw(detector, baseline, 0.01), rtol=1e-9, err_msg=name
        )


def test_plain_keys_are_learned_as_a_stack():
    matrices = awkward_matrices()
    names = ["plain 0", "a gap", "plain 1", "constant in one fold"]
    baselines = [Mahalanobis().select_baseline(matrices[name]) for name in names]
    assert list(Mahalanobis().learn_stack(baselines)) == [0, 2]
    assert list(ZScore().learn_stack(baselines)) == [0, 1, 2, 3]


def test_moments_of_a_stack_are_numpy_s():
    matrices = awkward_matrices()
    values = np.array([matrices[name] for name in ("plain 0", "a gap", "an empty row", "constant")])
    means, deviations = column_moments(values)
    np.testing.assert_allclose(means, np.nanmean(values, axis=1), rtol=1e-12)
    np.testing.assert_allclose(deviations, np.nanstd(values, axis=1), rtol=1e-12, atol=1e-15)
    assert (means[3, 0], deviations[3, 0]) == (0.1, 0.0)


@pytest.mark.parametrize("levels", [3, 40, 300])
@pytest.mark.parametrize("by", [["a"], ["a", "b"]])
def test_groups_are_those_of_a_plain_loop(levels, by):
    rng = np.random.default_rng(levels)
    cells = [None, *(f"v{at}" for at in range(levels))]
    columns = {name: [cells[at] for at in rng.integers(len(cells), size=900)] for name in by}
    expected = {}
    for row, parts in enumerate(zip(*columns.values(), strict=True)):
        expected.setdefault(None if None in parts else parts if len(by) > 1 else parts[0], []).append(row)
    assert {key: rows.tolist() for key, rows in group_rows(as_table(columns), by).items()} == expected
