import datetime
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import hornwatch as hw
from benchmarks.public_data import nab_files
from tests.support import PUMPS, ROOT, gaussian, refused

TRAFFIC = ROOT / "examples/data/traffic.csv"
PLANTED = [datetime.datetime(2026, 3, *when) for when in ((11, 3, 30), (19, 12), (25, 15))]


def assert_finds_the_planted(detection):
    assert len(detection.incidents) == 3
    assert all(any(i.start <= time <= i.end for i in detection.incidents) for time in PLANTED)


def test_a_series_gives_its_incidents_worst_first():
    detection = hw.detect(TRAFFIC)
    assert_finds_the_planted(detection)
    assert [incident.kind for incident in detection.incidents] == ["stuck", "dip", "spike"]
    assert max(incident.peak_score for incident in detection.incidents) == detection.scores.max()
    assert "requests is 2,350, expected 5" in detection.incidents[2].reason
    assert all(words in str(detection) for words in ("seasonal", "every 30 min", "the data itself"))


def test_disorder_gaps_and_repeats_are_told_and_survived():
    frame = pd.read_csv(TRAFFIC, parse_dates=["time"])
    messy = pd.concat([frame.drop(range(200, 230)), frame[50:51]]).sample(frac=1, random_state=0)
    detection = hw.detect(messy)
    assert sorted(incident.kind for incident in detection.incidents) == ["dip", "silence", "spike", "stuck"]
    assert detection.scores[messy["requests"].argmax()] > 0.8
    assert all(words in str(detection) for words in ("unsorted", "once", "gaps: 1", "15.5 h"))


@pytest.mark.parametrize("shape", [20, 200, 5000, (300, 3), (3000, 6)])
def test_plain_noise_gives_next_to_nothing(shape):
    assert (
        sum(len(hw.detect(np.random.default_rng(seed).normal(size=shape)).incidents) for seed in range(4))
        <= 3
    )


def test_a_clean_table_of_few_numbers_keeps_its_own_tails():
    rng = np.random.default_rng(0)
    hosts = {"ms": rng.normal(30, 3, 2000), "host": rng.choice(["a", "b"], 2000)}
    assert len(hw.detect(hosts).incidents) + len(hw.detect(rng.normal(size=(2000, 2))).incidents) <= 2


def test_a_clump_of_anomalies_cannot_hide_in_its_own_table():
    rows = gaussian(2000, 4)
    rows[::100] = 7 + rows[::100] / 100
    detection = hw.detect(rows)
    assert detection.model.options.name == "auto"
    assert {incident.start for incident in detection.incidents[:20]} == set(range(0, 2000, 100))
    calm = detection.scores < 0.5
    assert np.corrcoef(detection.scores[calm], np.linalg.norm(rows[calm], axis=1))[0, 1] > 0.5


@pytest.mark.parametrize(
    ("data", "detector"),
    [
        (gaussian(300, 1), "seasonal"),
        (gaussian(300, 3).cumsum(axis=0), "seasonal"),
        (np.sort(gaussian(300, 2), axis=0), "auto"),
        (gaussian(12, 1), "modified_z_score"),
        (ROOT / "examples/data/events.csv", "auto"),
    ],
)
def test_the_detector_suits_the_data(data, detector):
    assert hw.detect(data).model.options.name == detector


def test_an_option_that_only_subsequence_has_still_gets_it():
    assert hw.detect(gaussian(300, 1), max_baseline_rows=200).model.options.name == "subsequence"


@pytest.mark.parametrize("until", [400, "2026-03-10 08:00", datetime.datetime(2026, 3, 10, 8)])
def test_the_baseline_can_end_at_a_time_or_a_row(until):
    detection = hw.detect(TRAFFIC, baseline_until=until)
    assert detection.model.diagnostics.example_count == 400
    assert_finds_the_planted(detection)


def test_labels_are_recognised_and_identifiers_left_out():
    detection = hw.detect(pd.read_csv(PUMPS, parse_dates=["time"]).assign(n=range(300)))
    assert detection.model.diagnostics.example_count == 296
    assert "Left out: 'n' (identifier)." in detection.notes


@pytest.mark.parametrize("name", ["novelty", "spot", "trend", "isolation_forest", "z_score"])
def test_any_detector_can_be_asked_for(name):
    values = gaussian(3000, 1)[:, 0]
    values[2500] = 12
    assert hw.detect(values, name).incidents[0].start == 2500


def test_constant_infinite_and_short_data():
    constant = hw.detect(np.ones(100))
    assert (constant.incidents, constant.notes[-1]) == ([], "Constant throughout: 'value'.")
    assert hw.detect(np.r_[gaussian(99, 1)[:, 0], np.inf]).incidents[0].start == 99
    with refused("too_few_values", "3 rows"):
        hw.detect([1, 2, 3])
    with refused("non_empty_baseline_training_data", "0 rows before 2020-01-01"):
        hw.detect(TRAFFIC, baseline_until="2020-01-01")
    with refused("invalid_option", "no time column"):
        hw.detect(np.ones(100), baseline_until="2020-01-01")


def test_the_command_saves_its_scores_and_its_model(cli):
    done = cli("detect", TRAFFIC, "-o", "a.csv", "--save-model", "m.json", "--top", 2, "--fail-on-anomaly")
    assert (done.status, done.out.count("requests "), "seasonal" in done.err) == (1, 2, True)
    assert hw.load("m.json").predict({"time": PLANTED[0], "requests": 2350}) == "anomaly"
    assert pd.read_csv("a.csv")["anomaly_score"].to_numpy() == pytest.approx(hw.detect(TRAFFIC).scores)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("href", "src")]

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone_and_keeps_names_and_values_as_text(tmp_path):
    markup = '</text><script>$\\frac$"<img src=x>'
    frame = pd.DataFrame({markup: gaussian(200, 1)[:, 0], "kind": ["a", "b"] * 99 + ["a", markup]})
    detection = hw.detect(hw.Dataset.from_frame(frame, name=markup))
    detection.save_report(tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "img", "link"}
    assert {link[0] for link in page.links} == {"#"}
    assert f"kind is {markup}" in page.text


def test_pictures_stay_small_and_keep_a_lone_spike(tmp_path):
    values = np.sin(np.arange(200_000) / 9)
    values[123_456] = 7
    detection = hw.detect(values, "novelty")
    detection.save_report(tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 300_000
    drawn = detection.plot().axes[0].lines[0].get_ydata()
    assert (len(drawn) <= 4000, drawn.max()) == (True, 7)
    with refused("missing_attribute", "'value'"):
        detection.plot(["valeu"])


def test_nab_known_events_are_found_and_clean_files_are_quiet(public_data):
    for name, _, windows in nab_files(public_data / "nab"):
        if "NoAnomaly" in name:
            assert hw.detect(public_data / "nab" / name).incidents == []
        elif "nyc_taxi" in name:
            scores = hw.detect(public_data / "nab" / name).scores
            assert all(scores[first : last + 1].max() >= 0.5 for first, last in windows)
            assert np.mean(scores >= 0.5) < 0.03


def test_series_that_share_a_file_are_pointed_out():
    events = ROOT / "examples/data/events.csv"
    assert "try --by country,device\n" in str(hw.detect(events))
    assert "try --by" not in str(hw.detect(events, by=["country", "device"]))
    assert "try --by" not in str(hw.detect(events, ignore=["device"]))
