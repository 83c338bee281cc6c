"""`help` gives every public name's purpose, parameters and example; `dir` leaves pydantic out."""

import ast
import builtins
import doctest
import inspect
import pydoc
import re
from enum import Enum
from operator import attrgetter
from typing import ClassVar, Literal

import pytest
from pydantic import BaseModel, Field

import hornwatch as hw
import serialization
from detectors.series.residuals import ResidualSearch
from detectors.series.segments import TrendFitting
from hornwatch.reading.form import Form
from tests.support import ROOT, run_example, run_python

SCORING = "score score_many predict predict_many score_all explain explain_many"
UPDATING = "update update_many snapshot"
METHODS = {
    "Detector": "learn",
    "StreamDetector": "stream",
    **dict.fromkeys(["Model", "TableModel", "StreamModel", "SeriesModel"], f"{SCORING} stream"),
    "BandModel": f"{SCORING} stream bands plot",
    "Fleet": f"{SCORING} stream bands",
    "Stream": f"{UPDATING} explain",
    "BandStream": f"{UPDATING} explain update_explained",
    "FleetStream": UPDATING,
    "Readings": "to_frame",
    "Dataset": "declare from_frame from_records from_array take examples",
    "MetricFrame": "replace find_causes fit_trends compare_clusters plot",
    "Trends": "findings plot_findings find_anomalies plot of_frame",
    "Detection": "incident_table to_frame rows_frame plot save_report",
    "sklearn.OutlierDetector": "fit score_samples decision_function predict",
}


def names_in(module):
    defined = [name for name, value in vars(module).items() if inspect.getmodule(value) is module]
    return [name for name in getattr(module, "__all__", defined) if not name.startswith("_")]


def has_help(value):
    return inspect.isroutine(value) or inspect.isclass(value)


NAMES = [
    *hw.__all__,
    *(f"detectors.{name}" for name in dir(hw.detectors)),
    *(
        f"{module}.{name}"
        for module in ("spark", "sklearn", "simulate")
        for name in names_in(getattr(hw, module))
    ),
    *(f"{owner}.{method}" for owner, methods in METHODS.items() for method in methods.split()),
]
PUBLIC = {name: getattr(serialization, name) for name in serialization.__all__}
PUBLIC |= {name: attrgetter(name)(hw) for name in NAMES}
PUBLIC = {name: value for name, value in PUBLIC.items() if has_help(value)}


def parameters_of(value):
    """A detector's help has all its options. Another class leaves what it inherits to its public base."""
    if inspect.isclass(value) and not issubclass(value, hw.Detector):
        if issubclass(value, Enum | Warning) or value is hw.DatasetProtocol:
            return set()
        base = next((each for each in value.__mro__[1:] if each in PUBLIC.values()), None)
        return parameters_in(value) - (parameters_in(base) if base else set())
    return parameters_in(value)


def parameters_in(value):
    return {
        name for name in inspect.signature(value).parameters if name != "self" and not name.startswith("_")
    }


def faults_of(value):
    text = (value.__doc__ if inspect.isclass(value) else inspect.getdoc(value)) or ""
    prose = inspect.cleandoc(text).partition(">>>")[0]
    described = set(re.findall(r"^    \*{0,2}(\w+): \S", prose, re.MULTILINE))
    source = "".join(example.source for example in doctest.DocTestParser().get_examples(text))
    return [
        *(["no purpose"] if not re.match(r"(?!Args:|Attributes:)\S", prose) else []),
        *(f"{name} is not described" for name in sorted(parameters_of(value) - described)),
        *(["no example"] if not source or "+SKIP" in source else []),
        *(f"the example lacks {name}" for name in sorted(undefined_in(source) - {"spark", "url"})),
    ]


def undefined_in(source):
    """An example must run when it is pasted, without the names of its module."""
    nodes = list(ast.walk(ast.parse(source)))
    used = {node.id for node in nodes if isinstance(node, ast.Name)}
    bound = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    bound |= {getattr(node, field, None) for node in nodes for field in ("name", "asname", "arg")}
    return used - bound - set(dir(builtins))


def test_every_public_name_has_a_purpose_its_parameters_and_an_example():
    assert {
        "learn",
        "load",
        "spark.score",
        "simulate.gen_data",
        "detectors.Spot",
        "Fleet.score",
    } <= PUBLIC.keys()
    assert {name: faults for name, value in PUBLIC.items() if (faults := faults_of(value))} == {}


def test_what_is_missing_is_noticed():
    def bare(size):
        pass

    def partial(size, colour):
        """Paint.

        Args:
            size: How large.

        >>> np.ones(1)
        array([1.])
        """

    assert faults_of(bare) == ["no purpose", "size is not described", "no example"]
    assert faults_of(partial) == ["colour is not described", "the example lacks np"]


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (hw.read_dataset, Form),
        (hw.MetricFrame.fit_trends, TrendFitting),
        (hw.Trends.find_anomalies, ResidualSearch),
    ],
)
def test_keywords_that_are_passed_on_are_named(function, options):
    assert [name for name in options.model_fields if f"`{name}`" not in function.__doc__] == []


@pytest.mark.parametrize("function", [hw.register, hw.register_sql], ids=lambda function: function.__name__)
def test_examples_that_register_run_in_a_process_of_their_own(function):
    program = f"import hornwatch, tests.support; tests.support.run_example(hornwatch.{function.__name__}); print('ran')"
    assert run_python("-c", program, cwd=ROOT).strip() == "ran"


def test_a_wrong_example_fails():
    class Wrong:
        __doc__ = ">>> 1 + 1\n3"

    with pytest.raises(AssertionError, match="Expected"):
        run_example(Wrong)


def test_a_third_partys_options_are_listed_before_its_example():
    class Theirs(hw.StreamDetector):
        """Watches the tide.

        >>> 1
        1
        """

        name: ClassVar[str] = "theirs"
        depth: float = Field(gt=0, le=9, description="How deep.")
        side: Literal["ebb", "flood"] = Field(default="ebb", description="Which way.")

    class Deeper(Theirs):
        depth: float = Field(default=20, description="Deeper still.")

    assert Theirs.__doc__.startswith(
        "Watches the tide.\n\nArgs:\n"
        "    depth: How deep.\n        Required; above 0 and at most 9.\n"
        "    side: Which way.\n        Default 'ebb'; one of 'ebb', 'flood'.\n"
        "    anomaly_threshold: "
    )
    assert Theirs.__doc__.endswith("\n\n>>> 1\n1")
    assert "depth: Deeper still.\n        Default 20.\n" in Deeper.__doc__
    assert Theirs.model_json_schema()["description"] == "Watches the tide."
    assert "description" not in Deeper.model_json_schema()


def test_the_schema_holds_no_help():
    assert not re.search(">>>|Args:|Attributes:", str(hw.json_schema()))


def test_pydantics_names_are_hidden_and_still_work():
    model = hw.learn([9, 11], "z_score")
    for value in (model, type(model), model.options, type(model.options), model.diagnostics):
        assert set(dir(value)).isdisjoint(dir(BaseModel))
    assert {"score", "explain", "diagnostics", "limit"} <= set(dir(model))
    assert type(model).model_validate(model.model_dump()) == model.model_copy() == model
    text = pydoc.plain(pydoc.render_doc(hw.detectors.Spot))
    assert not re.search("model_dump|__pydantic|Annotated", text)
    assert "q=0.0001" in text
    assert "learn(self" in text


def test_a_field_with_one_of_pydantics_names_is_shown():
    with pytest.warns(UserWarning, match="shadows"):

        class Theirs(hw.Clock):
            copy: bool = True

    assert "copy" in dir(Theirs(column=None, zone=None))
