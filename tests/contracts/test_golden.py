"""A released model file opens whole in every later release.

`python -m tests.contracts.test_golden` writes the files of a new detector or format version, and never replaces one.
`tests/golden/cases.py` writes those with times, untidy columns, fleets and checkpoints.
"""

import json

import numpy as np
import pytest

import hornwatch as hw
from detectors.registry import detector_class
from serialization import FORMAT_VERSION
from tests.golden import cases
from tests.support import DETECTORS, ROOT, gaussian, run_python, traffic

GOLDEN = ROOT / "tests/golden"
CURRENT = GOLDEN / f"v{FORMAT_VERSION}"
MODELS = sorted(GOLDEN.glob("v*/*.model.json"))


def recorded(model_file):
    return json.loads(model_file.with_name(model_file.name.replace(".model.", ".scores.")).read_text())


def file_name(path):
    return f"{path.parent.name}/{path.name}"


def close_to(numbers, tolerance):
    """A recorded null stands for NaN."""
    return pytest.approx(np.array(numbers, dtype=float), abs=tolerance, nan_ok=True)


def models_with(part):
    return [path for path in MODELS if part in recorded(path)]


def test_every_detector_has_a_golden_file():
    assert [name for name in (*DETECTORS, "fleet") if not (CURRENT / f"{name}.model.json").exists()] == []


def test_every_case_has_a_golden_file():
    names = {path.name.removesuffix(".model.json") for path in MODELS}
    assert {*cases.CASES, *cases.WATCHES} - names == set()


@pytest.mark.parametrize("model_file", MODELS, ids=file_name)
def test_a_golden_file_gives_its_recorded_scores(model_file):
    record = recorded(model_file)
    assert hw.load(model_file).score_many(record["rows"]) == close_to(record["scores"], 1e-12)


@pytest.mark.parametrize("model_file", models_with("continued"), ids=file_name)
def test_a_stream_goes_on_from_a_golden_file_as_recorded(model_file):
    record = recorded(model_file)
    now = cases.continued(hw.load(model_file), record["rows"])
    assert np.array(now["scores"]) == close_to(record["continued"]["scores"], 1e-9)
    assert now["regime_changes"] == record["continued"]["regime_changes"]


@pytest.mark.parametrize("model_file", models_with("watch"), ids=file_name)
def test_watch_resumes_from_a_golden_checkpoint_with_the_recorded_alarms(model_file):
    record = recorded(model_file)["watch"]
    assert record["alarms"]
    expected = [pytest.approx(alarm, abs=1e-9) for alarm in record["alarms"]]
    assert cases.resumed(model_file, record["lines"]) == expected


def test_a_new_process_scores_exactly_as_this_one():
    jobs = {str(path): recorded(path)["rows"] for path in MODELS}
    script = (
        "import json, sys, hornwatch as hw;"
        "print(json.dumps([hw.load(p).score_many(rows).tolist() for p, rows in json.load(sys.stdin).items()]))"
    )
    scores = json.loads(run_python("-c", script, input=json.dumps(jobs)))
    for (path, rows), theirs in zip(jobs.items(), scores, strict=True):
        np.testing.assert_array_equal(theirs, hw.load(path).score_many(rows), err_msg=path)


def write_with_scores(name, model, rows):
    hw.export_to_file(model, CURRENT / f"{name}.model.json")
    record = {"rows": rows, "scores": model.score_many(rows).tolist()}
    (CURRENT / f"{name}.scores.json").write_text(json.dumps(record) + "\n")


def write_golden_fleet():
    """Keys of two columns, one of which fails, and a fallback."""
    history = {
        "site": ["a"] * 6 + ["b"] * 3,
        "unit": [1, 2] * 3 + [1] * 3,
        "x": [1, 10, 2, 30, 4, 20, 1, 2, np.inf],
    }
    fleet = hw.learn(history, "z_score", by=["site", "unit"], unseen_keys="fallback")
    write_with_scores(
        "fleet", fleet, [{"site": site, "unit": unit, "x": 9} for site in "abc" for unit in (1, 2)]
    )


def write_golden(name):
    width = 3 if detector_class(name).family == "table" else 1
    model = hw.learn(np.round(gaussian(60 if width > 1 else 400, width), 2), name)
    rows = np.round(gaussian(40, width, seed=1) * np.linspace(0.2, 3, 40)[:, None], 2).tolist()
    if width > 1:
        rows[7][1] = None
    write_with_scores(name, model, rows)


def test_golden_trends_give_their_recorded_anomalies():
    for path in [*GOLDEN.glob("v*/trends.json")] or pytest.fail("no golden trends"):
        found = hw.load(path).find_anomalies(min_z=10)
        assert found.select("cluster", "index").rows() == [("total", 20), ('`site`=="b"', 20)]
        assert found["fitted_trend_value"].to_list() == pytest.approx([30, 30], abs=1)


def test_golden_trends_keep_their_cycles():
    path = GOLDEN / "v1/trends_with_cycles.json"
    trends, record = hw.load(path), json.loads(path.with_suffix(".scores.json").read_text())
    points = trends.find_anomalies(return_all_points=True)
    assert trends.clusters[0].cycles.names == ("year",)
    assert len(trends.clusters[0].cycles.lengths) == 60
    for column, values in record.items():
        assert points[column].to_list() == pytest.approx(values, abs=1e-9)


def write_golden_trends_with_cycles():
    months = np.datetime64("2019-01") + np.arange(61).astype("timedelta64[M]")
    days = np.diff(months.astype("datetime64[D]")).astype(float)
    values = days * np.linspace(100, 200, 60) * np.tile([1] * 11 + [1.5], 5) + 3 * gaussian(60, 1)[:, 0]
    values[30] /= 2
    table = {"t": months[:-1].astype("datetime64[D]"), "x": values.round(2)}
    trends = hw.MetricFrame(table, index_name="t", metric_name="x").fit_trends()
    hw.export_to_file(trends, CURRENT / "trends_with_cycles.json")
    record = trends.find_anomalies(return_all_points=True).select("fitted_trend_value", "score")
    (CURRENT / "trends_with_cycles.scores.json").write_text(
        json.dumps(record.to_dict(as_series=False)) + "\n"
    )


def write_golden_trends():
    values = np.round(gaussian(80, 1)[:, 0] / 5 + np.r_[np.zeros(40), 10 + np.arange(40)], 2)
    values[60] += 50
    table = {"t": [*range(40)] * 2, "x": values, "site": ["a"] * 40 + ["b"] * 40}
    trends = hw.MetricFrame(table, index_name="t", metric_name="x", measures_names=["site"]).fit_trends("all")
    hw.export_to_file(trends, CURRENT / "trends.json")


if __name__ == "__main__":
    CURRENT.mkdir(exist_ok=True)
    for detector in DETECTORS:
        if not (CURRENT / f"{detector}.model.json").exists():
            write_golden(detector)
    if not (CURRENT / "trends.json").exists():
        write_golden_trends()
    if not (CURRENT / "trends_with_cycles.json").exists():
        write_golden_trends_with_cycles()
    if not (CURRENT / "described.model.json").exists():
        rows = traffic(29).astype({"at": str})
        write_with_scores(
            "described", hw.learn(rows[:672], "seasonal", metadata={"v": 1}), rows[672:].to_dict("records")
        )
    if not (CURRENT / "contrast.model.json").exists():
        known = hw.Dataset.from_array(
            np.vstack([gaussian(200, 5), gaussian(9, 5, 1) / 9 + 1]), [0] * 200 + [1] * 9
        )
        model = hw.learn(known, "mahalanobis", baseline_selection_policy="contrast")
        write_with_scores(
            "contrast", model, np.vstack([2 * gaussian(20, 5, 2), gaussian(20, 5, 3) / 3 + 1]).tolist()
        )
    if not (CURRENT / "fleet.model.json").exists():
        write_golden_fleet()
