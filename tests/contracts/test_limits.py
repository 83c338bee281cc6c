"""Past a limit, input is refused in little memory; and whatever the bytes, only a HornwatchError comes out."""

import copy
import gzip
import json
import tracemalloc
import warnings
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hornwatch as hw
from anomaly_protocols import limits
from hornwatch.reading.form import Form
from hornwatch.trends.names import parse_name
from hornwatch.watching.arrivals import arriving_lines
from hornwatch.watching.columns import Wanted
from hornwatch.watching.parsing import LineParser
from tests.hornwatch.reading.test_reading import FORMS
from tests.support import ROOT, refused, reloaded

GOLDEN = sorted(path for path in (ROOT / "tests/golden").glob("v*/*.json") if ".scores." not in path.name)
more = settings(max_examples=10 * settings.default.max_examples)


@contextmanager
def refused_cheaply(kind, *words):
    tracemalloc.start()
    try:
        with refused(kind, *words):
            yield
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@contextmanager
def only_our_errors():
    with suppress(hw.HornwatchError), warnings.catch_warnings(action="ignore", category=hw.HornwatchWarning):
        yield


def test_a_huge_model_file(tmp_path):
    with (tmp_path / "m.json").open("wb") as file:
        file.truncate(limits.MODEL_FILE_BYTES + 1)
    with refused_cheaply("too_large", "500,000,000"):
        hw.load(tmp_path / "m.json")


def test_deep_nesting(tmp_path):
    (tmp_path / "m.json").write_text("[" * 100_000 + "]" * 100_000)
    with refused_cheaply("anomaly_detector", "depth"):
        hw.load(tmp_path / "m.json")
    with refused_cheaply("unreadable_file", "depth"):
        hw.read_dataset(tmp_path / "m.json")


def test_an_endless_line_in_a_small_archive(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"a,b\n1,") + gzip.compress(b"1" * 2**23) * 500)
    with refused_cheaply("too_large", "line 2", "1,000,000"):
        hw.read_dataset(tmp_path / "a.gz")
    with refused_cheaply("too_large"):
        hw.read_spec(tmp_path / "a.gz")


def test_too_many_columns_or_categories(tmp_path):
    (tmp_path / "a.csv").write_text(("1," * 50_000 + "1\n") * 30)
    with refused_cheaply("too_large", "10,000 columns"):
        hw.read_dataset(tmp_path / "a.csv")
    with refused("too_large", "10,000 columns"):
        hw.learn(np.zeros((2, 10_001)), "z_score")
    with refused("too_large", "'kind'", "100,000 categories"):
        hw.learn({"kind": [f"k{n}" for n in range(100_001)]})


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("xtreme", "window"),
        ("xtreme", "sma"),
        ("spot", "max_peaks"),
        ("spot", "depth"),
        ("spot", "warm_up"),
        ("isolation_forest", "number_of_trees"),
        ("isolation_forest", "subsample_size"),
        ("knn_distance", "k"),
        ("subsequence", "period"),
    ],
)
def test_an_option_that_allocates_is_bounded_in_a_file_too(name, option):
    with refused("invalid_option", option):
        hw.declare(name, **{option: 10**12})
    clauses = json.loads((ROOT / f"tests/golden/v1/{name}.model.json").read_text())["clauses"]
    clauses[0]["args"][0]["diagnostics"]["options"][option] = 10**12
    with refused_cheaply("anomaly_detector", option):
        hw.load_clauses(clauses)


wrong = st.sampled_from(
    [None, True, "", "x", [], {}, [[]], [0], -1, 0, 1, 2, 10**6, 2**62, 10**30, 0.5, -1e308, 1e308, 5e-324]
)


@pytest.mark.parametrize("path", GOLDEN, ids=lambda path: path.name)
@settings(max_examples=3 * settings.default.max_examples)
@given(random=st.randoms(use_true_random=True), value=wrong)
def test_a_damaged_model_is_refused_or_works(path, random, value):
    clauses = json.loads(path.read_text())["clauses"]
    parent = random.choice(clauses)["args"][0]
    while True:
        key = random.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
        if not (parent[key] and isinstance(parent[key], list | dict)) or random.random() < 0.15:
            break
        parent = parent[key]
    if random.random() < 0.15:
        del parent[key]
    else:
        parent[key] = copy.deepcopy(value)
    with only_our_errors():
        model = hw.load_clauses(clauses)
        assert reloaded(model) == model, str(model)
        if isinstance(model, hw.Model):
            rows = np.linspace(-3, 3, 5)[:, None].repeat(model.diagnostics.feature_count, axis=1)
            assert (model.score_many(rows) < 1).all()
            model.explain(rows[0])


@more
@given(
    st.lists(
        st.sampled_from(
            ["`a`", "`", "==", '"', '"x"', " and ", "\\", "1e999", "-", "9" * 5000, "None", "total", "\ud800"]
        )
        | st.text()
    )
)
def test_any_cluster_name(parts):
    with only_our_errors():
        assert set(parse_name("".join(parts), ["a"])) <= {"a"}


pieces = st.sampled_from(
    [
        *',;\t|"\r\n {}[]:-',
        "1",
        "2.5",
        "1,234",
        "a",
        "time",
        "sep=",
        "NA",
        "2026-01-31",
        "13/01/26",
        "10:30",
        "null",
        '"a"',
        "é",
        "^a$",
        "*",
        "1e999",
    ]
).map(str.encode) | st.sampled_from(
    [b"\xff\xfe", b"\xef\xbb\xbf", b"\0", b"\x81", b"\x1f\x8b", b"PAR1", b"PK\x03\x04"]
)


@st.composite
def files(draw):
    content = draw(st.sampled_from([b"", *FORMS.values()]) | st.just(b""))
    content = content.encode() if isinstance(content, str) else content
    at = draw(st.integers(0, len(content)))
    return (
        content[:at]
        + b"".join(draw(st.lists(pieces, max_size=25)))
        + content[at + draw(st.sampled_from([0, 3, 10**6])) :]
    )


@more
@given(files())
def test_any_file(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzzed"
    path.write_bytes(content)
    with only_our_errors():
        assert len(data := hw.read_dataset(path)) == len(data.table.encode(data.schema))
    with only_our_errors():
        parser = LineParser(lambda _: None, "fuzzed", Form(), Wanted((), "load", None, [0]))
        assert all(len(b.lines) == len(b.values) for b in parser.batches(arriving_lines(str(path), Form())))
    with only_our_errors():
        hw.read_spec(path)


@pytest.mark.parametrize(
    ("name", "option", "limit"),
    [
        ("xtreme", "window", 1_000_000),
        ("isolation_forest", "subsample_size", 1_000_000),
        *(("spot", option, 1_000_000) for option in ("warm_up", "max_peaks")),
        ("spot", "depth", 999_990),
        ("isolation_forest", "number_of_trees", 10_000),
        ("knn_distance", "k", 1000),
        ("lof", "k", 1000),
        ("trend", "n_neighbors", 1000),
    ],
)
def test_an_option_has_the_limit_in_the_manual(name, option, limit):
    rows = (ROOT / "docs/data-files.md").read_text().splitlines()
    assert any(f"`{option}`" in row and row.endswith(f"| {limit:,} |") for row in rows)
    room = {
        "depth": {"warm_up": 1_000_000},
        "subsample_size": {"number_of_trees": 1, "extension_level": 0},
    }.get(option, {})
    assert getattr(hw.declare(name, **room, **{option: limit}), option) == limit
    with refused("invalid_option", option):
        hw.declare(name, **room, **{option: limit + 1})


def test_a_spec_file_at_its_limit(tmp_path):
    (path := tmp_path / "a.toml").write_text('detector = "iqr"'.ljust(1_000_000))
    assert hw.read_spec(path).name == "iqr"
    path.write_text('detector = "iqr"'.ljust(1_000_001))
    with refused("too_large"):
        hw.read_spec(path)
