"""Rules that hold across the product: which labels are normal, where caps live, and where warnings point."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import hornwatch as hw
from anomaly_protocols import remedies
from hornwatch.cli.flags import FLAGS, name_flags
from tests.support import ROOT, gaussian, refused, reloaded

VALUES = np.r_[gaussian(95, 1)[:, 0], [50.0] * 5]
FILTER = {"baseline_selection_policy": "filter"}
every_spelling = pytest.mark.parametrize(
    ("good", "bad"), [("normal", "anomaly"), (0, 1), (0.0, 1.0), (False, True), ("FALSE", "TRUE"), (0, 7)]
)


def sources(*packages):
    for package in packages:
        for path in (ROOT / package).rglob("*.py"):
            yield from ((path.name, node) for node in ast.walk(ast.parse(path.read_text())))


@every_spelling
def test_learn_takes_every_spelling_of_normal(good, bad):
    data = hw.Dataset.from_array(VALUES, [good] * 95 + [bad] * 5)
    model = hw.learn(data, "z_score", **FILTER)
    assert model.encoders[0].mean == pytest.approx(VALUES[:95].mean())
    assert hw.learn(data.take(np.arange(95)), "z_score").encoders == model.encoders
    assert hw.evaluate(data, reloaded(model))["z_score"].recall == 1
    with refused("baseline_only_training_data", "5 of 100"):
        hw.learn(data, "z_score")


@every_spelling
def test_the_commands_agree_on_what_is_normal(cli, good, bad):
    pd.DataFrame({"value": VALUES, "label": [good] * 95 + [bad] * 5}).to_csv("a.csv", index=False)
    learned = cli("learn", "a.csv", "--detector", "z_score", "--label", "label", "--policy", "filter")
    assert "from 95 of 100 rows" in learned.err
    assert "the 95 rows" in cli("detect", "a.csv", "--label", "label", "--detector", "z_score").err


@pytest.mark.parametrize(("labels", "named"), [(["normal", "0"], ["normal"]), ([1, 0], [1])])
def test_zero_is_not_normal_beside_a_class_that_is(labels, named):
    data = hw.Dataset.from_array(VALUES, np.repeat(labels, [95, 5]))
    assert hw.learn(data, "z_score", baseline_class_values=named, **FILTER).diagnostics.example_count == 95


def test_the_detectors_take_their_caps_from_one_module():
    numbers = [(file, node.value) for file, node in sources("detectors") if isinstance(node, ast.Constant)]
    assert [(file, value) for file, value in numbers if isinstance(value, float) and value >= 1e15] == []


def test_only_one_module_issues_warnings():
    nodes = sources("anomaly_protocols", "detectors", "serialization", "hornwatch")
    assert {file for file, node in nodes if getattr(node, "attr", None) == "warn"} == {"errors.py"}


@pytest.mark.parametrize(
    "call",
    [
        lambda path: hw.read_dataset(path),
        lambda path: hw.detect(path, "z_score"),
        lambda path: hw.learn({"k": ["a", "a", None], "v": [1, 2, 3]}, "z_score", by="k"),
    ],
)
def test_a_warning_points_at_the_callers_line(tmp_path, call):
    (tmp_path / "a.csv").write_bytes("café\n".encode("cp1252") + b"1\n2\n3\n" * 20)
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(tmp_path / "a.csv")
    assert {(each.filename, each.lineno) for each in caught} == {(__file__, call.__code__.co_firstlineno)}


def test_no_lower_package_names_a_flag():
    texts = [
        (name, node.value)
        for name, node in sources("anomaly_protocols", "detectors", "serialization")
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    assert texts
    assert [(name, text) for name, text in texts if re.search(r"(?<![\w-])--[a-z]", text)] == []


def test_every_remedy_gets_its_flag_once():
    offered = [text for name, text in vars(remedies).items() if name.isupper()]
    assert sorted(offered) == sorted(FLAGS)
    for text in offered:
        assert name_flags(name_flags(f"no; {text}")) == f"no; {text} ({FLAGS[text]})"


@pytest.mark.parametrize(
    ("text", "arguments", "flags"),
    [
        ("x,y\n1,0\n2,1\n", "--detector z_score --label y", ["--policy filter", "--baseline"]),
        ("x,c\n1,red\n", "--detector z_score", ["--ignore", "--label"]),
        ("x,y\n1,5\n7,2\n", "--detector spot", ["--ignore"]),
        ("k,x,y\na,1,2\na,3,5\nb,4,\nb,2,\n", "--detector z_score --by k", ["--ignore"]),
    ],
    ids=["labels", "categories", "one attribute", "a warning"],
)
def test_the_command_line_adds_the_flag_to_a_remedy(cli, tmp_path, text, arguments, flags):
    (tmp_path / "in.csv").write_text(text)
    said = cli("learn", "in.csv", *arguments.split()).err
    assert re.findall(r"\((--[a-z ]+)\)", said) == flags
