import gc
import json
import os
import pickle

import pytest

import hornwatch as hw
from tests.support import refused

MODEL = hw.learn({"t1": [0.1, 0.3], "t2": [1.0, 4.0]}, "ewma")


@pytest.fixture
def path(tmp_path):
    hw.export_to_file(MODEL, tmp_path / "model.json")
    return tmp_path / "model.json"


def test_layout(path):
    document = json.loads(path.read_text())
    (clause,) = document.pop("clauses")
    (term,) = clause["args"]
    assert (document, clause["functor"]) == ({"format": "hornwatch", "version": 1}, "detector")
    assert term["term"] == "ewma_detector"
    assert term["attribute_schema"][0] == {"name": "t1", "values": "continuous"}
    assert term["encoders"][1] == {"attribute": "t2", "mean": 2.5, "scale": 1.5}
    assert term["diagnostics"]["options"]["smoothing_factor"] == 0.2
    assert path.read_text().count("\n") > 20


def test_a_file_holds_several_clauses(path):
    models = {"first": MODEL, "second": hw.learn([1, 2], "iqr")}
    hw.export_to_file(models, path)
    assert hw.load_all(path) == models
    assert hw.load(path, functor="second") == models["second"]
    with refused("ambiguous_functor", "'first', 'second'"):
        hw.load(path)
    with refused("unknown_functor", "'third'"):
        hw.load(path, functor="third")


def test_a_file_cut_anywhere_is_refused(path):
    content = path.read_bytes().rstrip()
    for length in range(0, len(content), 7):
        path.write_bytes(content[:length])
        with refused("anomaly_detector", "model.json"):
            hw.load(path)
    assert gc.isenabled()


@pytest.mark.parametrize(
    ("old", "new", "word"),
    [
        ('"scale": 1.5', '"scale": 0', "scale"),
        ('"scale": 1.5', '"scale": "1.5"', "scale"),
        ('"scale": 1.5', '"scale": NaN', "JSON"),
        ('"scale": 1.5', '"scale": 1.5, "more": 1', "more"),
        ('"attribute": "t2"', '"attribute": "t3"', "encoders"),
        ('"feature_count": 2', '"feature_count": 3', "feature_count"),
        ('"smoothing_factor": 0.2', '"smoothing_factor": 2', "smoothing_factor"),
        ('"smoothing_factor": 0.2,', "", "smoothing_factor"),
        ('"values": "continuous"', '"values": ["a"]', "continuous"),
        ('"ewma_detector"', '"os.system"', "os.system"),
        ('"ewma_detector"', '"cusum_detector"', "cusum"),
        ('"version": 1', '"version": true', "version"),
        ('"format": "hornwatch"', '"format": "onnx"', "Hornwatch"),
        ('"args"', '"arguments"', "clause 0"),
    ],
)
def test_an_edited_file_is_refused(path, old, new, word):
    path.write_text(path.read_text().replace(old, new))
    with refused("anomaly_detector", "model.json", word):
        hw.load(path)


@pytest.mark.parametrize("content", [b"[]", b"a,b\n1,2\n", pickle.dumps({}), b"[" * 100_000])
def test_a_foreign_file_is_refused(path, content):
    path.write_bytes(content)
    with refused("anomaly_detector", "model.json"):
        hw.load(path)


def test_a_newer_version_is_refused_by_name(path):
    path.write_text(path.read_text().replace('"version": 1', '"version": 99'))
    with refused("unsupported_version", "99"):
        hw.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_an_editor_loads(path, encoding):
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert hw.load(path) == MODEL


def test_a_failed_export_leaves_the_old_file_whole(path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with refused("unwritable_file", "No space left"):
        hw.export_to_file(hw.learn([1, 2], "iqr"), path)
    with refused("anomaly_detector", "learned model"):
        hw.export_to_file(hw.declare("iqr"), path)
    assert hw.load(path) == MODEL
    assert list(path.parent.iterdir()) == [path]


def test_export_keeps_links_and_permissions(path):
    link, other = path.with_name("link.json"), hw.learn([1, 2], "iqr")
    link.symlink_to(path)
    path.chmod(0o600)
    hw.export_to_file(other, link)
    assert (hw.load(path), path.stat().st_mode & 0o777) == (other, 0o600)


def test_absent_files_and_folders(tmp_path):
    with refused("unreadable_file", "nothing.json"):
        hw.load(tmp_path / "nothing.json")
    with refused("unwritable_file", "nowhere"):
        hw.export_to_file(MODEL, tmp_path / "nowhere" / "model.json")
