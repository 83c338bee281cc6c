import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

import hornwatch as hw
from hornwatch.evaluation import incident_counts
from hornwatch.simulate import energy_stream, gen_data
from tests.support import PUMPS, gaussian, hours, refused, traffic

VALUES, LABELS = map(np.array, zip(*energy_stream(n=2000, noise=5), strict=True))
ENERGY = hw.Dataset.from_array(VALUES, LABELS)


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 10))))
def test_metrics_match_scikit_learn(pairs):
    truth, tenths = np.array([(0, 3), (1, 5), *pairs]).T
    ours, alarms = hw.evaluate_scores(truth, tenths / 10), tenths >= 5
    theirs = metrics.precision_recall_fscore_support(truth, alarms, average="binary")[:3]
    assert (ours.precision, ours.recall, ours.f1) == pytest.approx(theirs)
    assert ours.false_alarm_rate == pytest.approx(alarms[truth == 0].mean())
    assert ours.roc_auc == pytest.approx(metrics.roc_auc_score(truth, tenths))
    assert ours.average_precision == pytest.approx(metrics.average_precision_score(truth, tenths))


def test_events_count_once_however_long():
    result = hw.evaluate_scores([1, 1, 1, 0, 0, 0, 0, 1, 0, 1], [0, 1, 0, 0, 1, 1, 0, np.nan, 0, 0])
    assert (result.event_precision, result.event_recall, result.event_f1) == pytest.approx(
        (1 / 2, 1 / 3, 0.4)
    )


def test_nothing_over_nothing_is_zero():
    result = hw.evaluate_scores([0, 0], [0.1, 0.2])
    assert (result.precision, result.recall, result.f1, np.isnan(result.roc_auc)) == (0, 0, 0, True)


def test_a_series_is_split_in_time_order():
    result = hw.evaluate(ENERGY, ["adaptive_ewma", {"detector": "xtreme", "gamma": 1.2}, "z_score"])
    model = hw.learn(VALUES[:800][~LABELS[:800]], "adaptive_ewma")
    assert result["adaptive_ewma"] == hw.evaluate_scores(LABELS[800:], model.score_many(VALUES[800:]))
    assert [line.split()[0] for line in str(result).splitlines()[:4]] == ["detector", *result]
    assert "the last 1,200" in result.method


def test_a_time_column_sets_the_order():
    columns = {"at": np.arange(2000).astype("datetime64[h]"), "x": VALUES, "y": LABELS}
    backwards = hw.Dataset.from_frame(
        {name: column[::-1] for name, column in columns.items()}, class_attribute="y"
    )
    assert hw.evaluate(backwards, "adaptive_ewma") == hw.evaluate(ENERGY, "adaptive_ewma")


def test_a_cold_stream_misses_what_happens_in_warm_up():
    assert (
        hw.evaluate(ENERGY, "xtreme", train_fraction=0, gamma=1.2)["xtreme"].recall
        <= LABELS[269:].sum() / LABELS.sum()
    )


def test_a_table_sorted_by_class_is_split_at_random_and_a_model_sees_all():
    data = hw.Dataset.from_array(
        np.vstack([gaussian(10, 2) + 9, gaussian(90, 2)]), ["anomaly"] * 10 + ["normal"] * 90
    )
    result = hw.evaluate(data, "z_score")
    assert (result["z_score"].recall, result.method) == (
        1,
        "judged on a random 60 of 100 rows; 6 anomalous; the rows have no order, so there are no incidents",
    )
    assert np.isnan(result["z_score"].incident_f1)
    assert "all 100" in hw.evaluate(data, {"mine": hw.learn(gaussian(50, 2), "iqr")}).method


def test_evaluation_needs_labels_that_it_understands():
    with refused("unlabelled_data"):
        hw.evaluate(VALUES, "xtreme")
    with refused("unknown_class_value", "'bad', 'good'"):
        hw.evaluate(hw.Dataset.from_array([1, 2], ["bad", "good"]), "iqr")
    with refused("invalid_dataset"):
        hw.evaluate_scores([1, -1], [0.5, 0.5])


def test_tuning_improves_and_reports_on_unseen_rows():
    result = hw.tune(ENERGY, "xtreme", n_trials=25, sma=1)
    scores = hw.learn(ENERGY.take(np.arange(1200)), result.declaration).score_many(VALUES[1200:])
    assert result.held_out == hw.evaluate_scores(LABELS[1200:], scores)
    assert result.held_out.f1 > result.untuned.f1
    assert (result.trials, result.detector.sma, "delta" in result.declaration) == (25, 1, False)
    spoiled = hw.Dataset.from_array(np.append(VALUES[:1200], VALUES[1200:][::-1]), LABELS)
    assert hw.tune(spoiled, "xtreme", n_trials=25, sma=1).detector == result.detector


def test_regime_options_are_searched_against_regime_labels():
    values, labels = gen_data(n_samples=3000)
    values += np.repeat([0, 20, 0, 20], 750)
    regimes = (np.arange(3000) % 750 < 20) & (np.arange(3000) > 20)
    data = hw.Dataset.from_array(values, labels)
    result = hw.tune(
        data, "xtreme", n_trials=15, regime_labels=regimes, window=100, nxtrem=4, gamma=2.5, sma=1
    )
    assert result.detector.moutliers < 4


def test_tuning_refuses(monkeypatch):
    with refused("no_anomalies"):
        hw.tune(hw.Dataset.from_array(VALUES, np.zeros(2000)), "xtreme")
    with refused("invalid_option", "no option left"):
        hw.tune(ENERGY, "adaptive_ewma", alpha=0.1, threshold=3)
    monkeypatch.setitem(sys.modules, "optuna", None)
    with refused("missing_extra", "pip install 'hornwatch[tune]'"):
        hw.tune(ENERGY, "xtreme")


@pytest.mark.parametrize(("detector", "spec"), [("adaptive_ewma", "best.json"), ("cusum", "best.toml")])
def test_simulate_tune_learn_evaluate(cli, detector, spec):
    assert cli("simulate", "energy", "-n", 1500, "-o", "e.csv").status == 0
    assert (
        "held-out F1"
        in cli("tune", "e.csv", "--label", "label", "--detector", detector, "--trials", 9, "-o", spec).err
    )
    assert cli("learn", "e.csv", "--label", "label", "--spec", spec, "-o", "m.json").status == 0
    flags = ["--label", "label", "--detector", "xtreme,iqr", "--spec", spec, "--model", "m.json"]
    assert cli("evaluate", "e.csv", *flags, "-o", "table.csv").status == 0
    assert pl.read_csv(Path("table.csv"))["detector"].to_list() == ["xtreme", "iqr", spec, "m.json"]
    assert "ROC-AUC" in cli("evaluate", PUMPS, "--label", "label", "--detector", "z_score").out


def plain_incident_counts(labels, alarms):
    def episodes(rows):
        found = []
        for row in rows:
            if found and row - found[-1][-1] <= 8:
                found[-1].append(row)
            else:
                found.append([row])
        return found

    rang = set(np.flatnonzero(alarms))
    windows = [set(range(rows[0] - 2, rows[-1] + 8)) for rows in episodes(np.flatnonzero(labels))]
    in_vain = episodes(sorted(rang.difference(*windows)))
    pages = sum(len(range(rows[0], rows[-1] + 1, 10)) for rows in in_vain)
    return len(windows), sum(bool(window & rang) for window in windows), pages


@pytest.mark.parametrize("density", [0, 0.02, 0.1, 0.5])
def test_incident_counts_agree_with_plain_loops(density):
    for seed in range(30):
        labels, alarms = np.random.RandomState(seed).random((2, 150)) < [[0.03 * (seed % 3)], [density]]
        incidents, caught, pages = plain_incident_counts(labels, alarms)
        assert incident_counts(labels, alarms) == (incidents, caught, pages)
        assert hw.evaluate_scores(labels, alarms).incident_f1 == 2 * caught / max(
            1, incidents + caught + pages
        )


def test_a_model_runs_frozen_or_as_a_stream_and_says_which():
    data = traffic(42)[["at", "rides"]]
    model = hw.learn(data[:672], "seasonal")
    later = data[672:].assign(rides=data.rides + 300 * (data.index > 700), label=data.index[672:] > 700)
    labelled = hw.Dataset.from_frame(later, class_attribute="label")
    running, frozen = hw.evaluate(labelled, model), hw.evaluate(labelled, model, frozen=True)
    assert frozen["seasonal"] == hw.evaluate_scores(later.label, model.score_many(later))
    assert running["seasonal"].recall < 0.5 < frozen["seasonal"].recall
    assert ("ran as a stream" in running.method, "ran frozen" in frozen.method) == (True, True)


def test_incidents_are_counted_key_by_key():
    """Host a has an incident that is missed, while b alarms in vain. Interleaved, that would count as caught."""
    values, labels = np.zeros((100, 2)), np.zeros((100, 2), dtype=int)
    values[::2], labels[70:75, 0], values[72, 1] = 1, 1, 50
    labels[90, 0], values[90, 0] = 1, 50
    rows = {
        "time": hours(100).repeat(2),
        "host": ["a", "b"] * 100,
        "v": values.ravel(),
        "label": labels.ravel(),
    }
    data = hw.Dataset.from_frame(pd.DataFrame(rows), class_attribute="label")
    fleet = hw.learn(data.take(np.arange(80)), "z_score", by="host")
    for result in (hw.evaluate(data, fleet), hw.evaluate(data, "z_score", by="host")):
        assert (result["z_score"].incident_f1, result["z_score"].event_recall) == (2 * 1 / (2 + 1 + 1), 0.5)
