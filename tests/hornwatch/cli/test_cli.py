import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hornwatch as hw
from tests.support import DETECTORS, PUMPS, TODAY, run_python

LEARN_PUMPS = ("learn", PUMPS, "--label", "label", "--policy", "filter", "-o", "pumps.json")


@pytest.fixture
def pumps(cli):
    assert cli(*LEARN_PUMPS, "--detector", "z_score").status == 0
    return "pumps.json"


def test_skab_scores_equal_pandas_on_the_compiled_path(cli, public_data):
    old, new = public_data / "skab/valve1/0.csv", public_data / "skab/valve1/2.csv"
    flags = (
        "--detector z_score --label anomaly --baseline 0 --policy filter --ignore changepoint -o pump.json"
    )
    assert cli("learn", old, *flags.split()).status == 0
    compiled = {"HORNWATCH_KERNELS": "compiled"}
    script = "import sys; from hornwatch.cli import main; main(sys.argv[1:]); assert 'numba' in sys.modules"
    scored = pd.read_csv(io.StringIO(run_python("-c", script, "score", "pump.json", new, env=compiled)))
    normal = (
        pd.read_csv(old, sep=";").query("anomaly == 0").drop(columns=["datetime", "anomaly", "changepoint"])
    )
    z = (pd.read_csv(new, sep=";")[normal.columns] - normal.mean()) / normal.std(ddof=0)
    raw = np.sqrt((z**2).mean(axis=1))
    np.testing.assert_allclose(scored["anomaly_score"], raw / (raw + 7 / 3), atol=1e-12)


def test_score_adds_two_columns_to_the_input_as_written(cli, pumps):
    outcome = cli("score", pumps, TODAY)
    lines = [line.rsplit(",", 2) for line in outcome.out.splitlines()]
    assert [line[0] for line in lines] == TODAY.read_text().splitlines()
    assert lines[0][1:] == ["anomaly_score", "prediction"]
    assert [row for row, line in enumerate(lines[1:]) if line[2] == "anomaly"] == [9, 17]
    assert (outcome.status, outcome.err) == (0, "scored 24 rows: 2 anomalous\n")


def test_fail_on_anomaly(cli, pumps):
    assert cli("score", pumps, TODAY, "--fail-on-anomaly").status == 1
    assert cli("score", pumps, TODAY, "--fail-on-anomaly", "--threshold", 0.99).status == 0


def test_an_empty_row_is_unknown(cli, pumps):
    Path("in.csv").write_text("id,temperature,pressure,vibration\n007,,NA,\n")
    outcome = cli("score", pumps, "in.csv")
    assert outcome.out.splitlines()[1] == "007,,NA,,,unknown"
    assert "1 unknown" in outcome.err


@pytest.mark.parametrize(
    ("name", "write", "read"),
    [
        ("a.parquet", pl.DataFrame.write_parquet, pl.read_parquet),
        ("a.jsonl", pl.DataFrame.write_ndjson, pl.read_ndjson),
        (
            "a.tsv",
            lambda f, path: f.write_csv(path, separator="\t"),
            lambda path: pl.read_csv(path, separator="\t"),
        ),
        ("a.csv", lambda f, path: f.write_csv(path, separator=";", line_terminator="\r\n"), pl.read_csv),
        ("a.csv", lambda f, path: f.write_csv(path, separator="|", include_bom=True), pl.read_csv),
    ],
)
def test_formats_in_and_out(cli, pumps, name, write, read):
    expected = pl.read_csv(cli("score", pumps, TODAY).out.encode())
    write(pl.read_csv(TODAY), name)
    for source in (name, TODAY):
        assert cli("score", pumps, source, "-o", f"out-{name}").status == 0
        assert read(f"out-{name}").equals(expected)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("s.toml", 'detector = "iqr"\nfence_multiplier = 3\n'),
        ("s.json", '{"detector":"iqr","fence_multiplier":3}'),
    ],
)
def test_flags_override_a_spec(cli, name, text):
    Path(name).write_text(text)
    assert cli(*LEARN_PUMPS, "--spec", name, "--set", "score_mode=any_feature_extreme").status == 0
    assert hw.load("pumps.json").options == hw.detectors.Iqr(
        fence_multiplier=3, score_mode="any_feature_extreme", baseline_selection_policy="filter"
    )
    assert cli(*LEARN_PUMPS, "--spec", name, "--detector", "ewma").refused("invalid_option", name)


@pytest.mark.parametrize(
    ("kind", "word", "text", "flags"),
    [
        ("invalid_option", "z_limit", "x\n1\n", "--set zlimit=2"),
        ("invalid_option", "OPTION=VALUE", "x\n1\n", "--set z_limit"),
        ("invalid_option", "--label", "x\n1\n", "--baseline 0"),
        ("continuous_attribute", "'c'", "x,c\n1,red\n", ""),
        ("non_empty_features", "in.csv", "x\n1\n", "--ignore x"),
        ("baseline_only_training_data", "line 3", "x,y\n1,0\n2,1\n", "--label y --baseline 0"),
        ("non_empty_dataset", "in.csv", "x,y\n", ""),
        ("non_empty_dataset", "in.csv", "", ""),
        ("non_empty_baseline_training_data", "2, 3", "x,y\n1,2\n2,3\n", "--label y --policy filter"),
        ("missing_attribute", "'z'", "x,y\n1,0\n", "--label z"),
        ("type_number", "line 4: attribute 'x'", "x\n1\n2\noops\n", ""),
        ("finite_number", "line 2", "x\ninf\n", ""),
        ("known_attribute_values", "'y'", "x,y\n1,\n", ""),
        ("ragged_row", "line 3", "x,y\n1,2\n3\n", ""),
        ("duplicate_attribute", "'x'", "x,x\n1,2\n", ""),
    ],
)
def test_learn_refuses_in_one_line(cli, kind, word, text, flags):
    Path("in.csv").write_text(text)
    assert cli("learn", "in.csv", "--detector", "z_score", "-o", "m.json", *flags.split()).refused(kind, word)
    assert not Path("m.json").exists()


def test_score_refuses_in_one_line(cli, pumps):
    Path("in.csv").write_text("temperature\n1\n")
    assert cli("score", pumps, "in.csv").refused("missing_attribute", "'pressure', 'vibration'")
    assert cli("score", pumps, "absent.csv").refused("unreadable_file", "absent.csv")
    assert cli("score", TODAY, pumps).refused("anomaly_detector", "today.csv")
    assert cli("score", pumps, TODAY, "-o", "out.png").refused("invalid_option", ".png")
    usage = cli("score", pumps)
    assert (usage.status, usage.err.count("\n")) == (2, 1)


def test_a_likely_label_column_is_not_learned_in_silence(cli):
    Path("in.csv").write_text("x,anomaly\n1,0\n2,1\n")
    assert "warning: 'anomaly' was learned" in cli("learn", "in.csv", "--detector", "iqr").err


def test_show(cli, pumps):
    assert "a valid z_score model" in cli("show", pumps).out
    Path(pumps).write_text(Path(pumps).read_text()[:-20])
    assert cli("show", pumps).refused("anomaly_detector", pumps)


def test_detectors_lists_options_and_defaults(cli):
    listing = cli("detectors").out
    assert all(f"{name} (" in listing for name in DETECTORS)
    assert "smoothing_factor 0.2 > 0 and <= 1" in " ".join(cli("detectors", "ewma").out.split())


def test_standard_input_and_a_closed_pipe(pumps):
    header, _, body = TODAY.read_text().partition("\n")
    command = f"set -o pipefail; '{sys.executable}' -m hornwatch score {pumps} - | head -1"
    done = subprocess.run(
        ["bash", "-c", command], input=f"{header}\n{body * 200}", capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, f"{header},anomaly_score,prediction\n")
    assert "Error" not in done.stderr


def test_the_default_detector_explains_its_alarms(cli):
    assert "learned auto" in cli(*LEARN_PUMPS).err
    scored = pl.read_csv(cli("score", "pumps.json", TODAY, "--explain").out.encode())
    assert scored["reason"][9].startswith("vibration is 0.43, expected 0.2")
    assert scored["reason"].is_null().to_list() == (scored["prediction"] == "normal").to_list()


def test_a_stream_model_explains_by_what_came_before(cli):
    Path("old.csv").write_text("x\n" + "1\n2\n" * 20)
    Path("new.csv").write_text("x\n" + "51\n52\n" * 100 + "1.5\n")
    cli("learn", "old.csv", "--detector", "adaptive_ewma", "-o", "m.json")
    assert "x is 1.5, expected 51.6" in cli("score", "m.json", "new.csv", "--explain").out.splitlines()[-1]
