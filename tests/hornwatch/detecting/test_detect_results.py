import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hornwatch as hw
from anomaly_protocols.contributions import against
from anomaly_protocols.scores import scores_within
from tests.hornwatch.detecting.browser import laid_out
from tests.support import PUMPS, gaussian, refused, traffic

ZONE = "Europe/Berlin"
SPIKE, SILENCE = 700, range(300, 330)
MARKUP = '</text><script>$\\frac$"<img src=x>'


def troubled():
    frame = traffic(zone=ZONE)[["at", "rides"]]
    frame.loc[SPIKE, "rides"] += 900
    return frame.drop(index=SILENCE)


def nearly_troubled():
    frame = traffic()[["at", "rides"]]
    frame.loc[SPIKE, "rides"] += 40
    return frame


@pytest.fixture(scope="module")
def found():
    return hw.detect(troubled())


def test_the_table_gives_each_kind_and_times_in_their_zone(found):
    lines = {re.split(r"  +", line)[2]: line for line in found.incident_table().splitlines()[1:]}
    assert set(lines) == {"kind", "spike", "silence"}
    assert lines["spike"].startswith("2026-03-31 05:00+02:00  2026-03-31 05:00+02:00")
    assert lines["silence"].startswith("2026-03-14 12:00+01:00  2026-03-15 17:00+01:00")
    assert found.incident_table(1).endswith("and 1 more (--top)")


@pytest.mark.parametrize("library", ["polars", "pandas", "pyarrow"])
def test_incidents_as_a_frame(found, library):
    frame = found.to_frame(library)
    assert type(frame).__module__.startswith(library)
    rows = pl.DataFrame(frame).to_dicts()
    for name in ("start", "end", "kind", "reason", "peak_score"):
        assert [row[name] for row in rows] == [getattr(incident, name) for incident in found.incidents]
    assert str(rows[0]["start"].tzinfo) == ZONE


def test_a_frame_without_incidents_keeps_its_columns_and_types(found):
    empty = hw.detect(traffic(zone=ZONE), anomaly_threshold=0.9).to_frame("polars")
    assert (len(empty), empty.schema) == (0, found.to_frame("polars").schema)
    with refused("invalid_option", "pandas"):
        found.to_frame("panda")


def test_rows_come_back_in_their_own_order_with_their_limits():
    given = troubled().sample(frac=1, random_state=0)
    rows = hw.detect(given).rows_frame()
    pd.testing.assert_frame_equal(rows[["at", "rides"]], given)
    assert list(rows.index[~rows.rides.between(rows.lower, rows.upper)]) == [SPIKE]
    assert list(rows.index[rows.prediction == "anomaly"]) == [SPIKE]
    truth = 400 + 300 * np.cos((given["at"].dt.hour - 12) / 12 * np.pi)
    assert (rows.expected - truth).abs().max() < 15


def test_the_band_is_the_one_that_scored_each_calm_row():
    values = np.convolve(np.random.default_rng(4).normal(size=3000), 0.97 ** np.arange(200))[:3000]
    # Back at the level all at once, which is a recovery.
    back = 100 + np.argmax(np.abs(values[100:-100]))
    values[back], values[2950] = 0, 100
    rows = hw.detect(values).rows_frame("pandas")
    calm = rows[rows.prediction == "normal"]
    assert back in calm.index
    assert 2950 not in calm.index
    np.testing.assert_allclose(
        calm.anomaly_score, scores_within(*calm[["value", "expected", "lower", "upper"]].to_numpy().T)
    )


@pytest.mark.parametrize("threshold", [0.3, 0.5, 0.7])
@pytest.mark.parametrize("detector", ["adaptive_ewma", "xtreme"])
def test_a_streams_limits_are_where_it_alarms(detector, threshold):
    values = gaussian(2000, 1)[:, 0]
    values[[1500, 1800]] = 30, 6
    rows = hw.detect(values, detector, anomaly_threshold=threshold).rows_frame("pandas").dropna()
    outside = (rows.value < rows.lower) | (rows.value > rows.upper)
    assert outside.any()
    assert list(outside) == list(rows.prediction == "anomaly")


def test_keys_have_their_own_columns_and_limits():
    calm = traffic(zone=ZONE)[["at", "rides"]]
    given = pd.concat([troubled().assign(kind="a"), calm.assign(kind="b", rides=calm.rides * 10)])
    detection = hw.detect(pl.from_pandas(given.sort_values("at")), by="kind")
    assert set(detection.to_frame().select("key_kind", "kind").rows()) == {("a", "spike"), ("a", "silence")}
    medians = dict(detection.rows_frame().group_by("kind").agg(pl.median("expected")).rows())
    assert medians == pytest.approx({"a": 400, "b": 4000}, rel=0.05)


def test_a_table_has_rows_for_incidents_and_no_limits():
    values = gaussian(300, 3)
    values[17, 1] = 40
    detection = hw.detect(values)
    assert detection.to_frame().select("start", "kind", "value").row(0) == (17, "row", 40)
    assert detection.rows_frame().columns[3:] == ["anomaly_score", "prediction"]


def test_the_output_file_has_the_limits_and_loses_no_column(cli, found):
    troubled().to_parquet("in.parquet", index=False)
    assert cli("detect", "in.parquet", "-o", "out.parquet").status == 0
    band = ["expected", "lower", "upper"]
    np.testing.assert_allclose(pd.read_parquet("out.parquet")[band], found.rows_frame()[band])
    troubled().assign(upper="mine").to_parquet("in.parquet", index=False)
    assert cli("detect", "in.parquet", "--ignore", "upper", "-o", "out.parquet").status == 0
    written = pd.read_parquet("out.parquet")
    assert set(written.upper) == {"mine"}
    np.testing.assert_allclose(written.rides_upper, found.rows_frame().upper)


@pytest.mark.parametrize(
    ("frame", "flags"),
    [
        (nearly_troubled(), ["--set", "anomaly_threshold=0.7"]),
        (traffic(), []),
        (
            nearly_troubled(),
            ["--detector", "adaptive_ewma", "--column", "rides", "--set", "anomaly_threshold=0.9"],
        ),
        (pd.DataFrame(gaussian(300, 3, seed=1), columns=list("abc")), []),
    ],
    ids=["series", "clean series", "stream", "table"],
)
def test_the_pasted_hint_makes_incidents_of_the_near_misses(cli, frame, flags):
    frame.to_csv("in.csv", index=False)
    headline, title, _, *misses, hint = cli("detect", "in.csv", *flags).out.splitlines()
    assert (headline, title, 1 <= len(misses) <= 3) == ("No incident was found.", "The nearest misses:", True)
    again = cli("detect", "in.csv", *flags, *hint.split("add ")[1].split(), "--top", 999, "--fail-on-anomaly")
    assert again.status == 1
    spans = [re.split(r"  +", line)[:2] for line in again.out.splitlines()[2:]]
    for start, end, *_ in (re.split(r"  +", miss) for miss in misses):
        assert any(first <= end and start <= last for first, last in spans)


def test_no_hint_is_given_that_would_not_help():
    assert hw.detect(np.full(200, 3.0)).incident_table() == "No incident was found."


@pytest.mark.parametrize("detector", [None, "adaptive_ewma", "modified_z_score", "subsequence"])
def test_two_numbers_in_a_reason_never_print_alike(detector):
    values = 2_000_000 + 0.001 * gaussian(600, 1)[:, 0]
    values[400] += 0.2
    reason = hw.detect(values, detector).incidents[0].reason
    seen, expected = (float(text.replace(",", "")) for text in re.findall(r"\d,\d{3},[\d.]*\d", reason))
    assert seen - expected == pytest.approx(0.2, abs=0.05)


def test_neighbouring_floats_are_told_apart():
    assert against(0.1 + 0.2, 0.3) == "0.30000000000000004, expected 0.29999999999999999"


def test_readings_as_a_frame():
    readings = hw.stream("adaptive_ewma").update_many([*gaussian(99, 1)[:, 0], 50.0])
    frame = readings.to_frame("pandas")
    assert (tuple(frame.columns), frame.is_anomaly.iloc[-1]) == (readings._fields, True)
    np.testing.assert_array_equal(readings.to_frame()["upper"], readings.upper)


def test_the_figure_has_the_real_band_and_a_close_up_of_each_incident(found):
    series, _, *close_ups = found.plot().axes
    assert {panel.get_title("left")[3:] for panel in close_ups} == {"spike in rides", "silence in rides"}
    pieces, rows = series.collections[0].get_paths(), found.rows_frame()
    assert len(pieces) == 2
    assert set(np.concatenate([piece.vertices[:, 1] for piece in pieces])) == {*rows.lower, *rows.upper}


def test_a_logs_volume_is_drawn_by_its_printed_name():
    seconds = np.sort(np.random.default_rng(0).uniform(0, 3 * 86400, 1500))
    times = pd.Timestamp("2026-03-02") + pd.to_timedelta(seconds, "s")
    detection = hw.detect(pd.DataFrame({"at": times, "ms": gaussian(1500, 1)[:, 0]}))
    assert detection.plot(key="volume").axes[0].get_ylabel() == "count"
    with refused("unknown_key", "'volume'"):
        detection.plot(key="volumes")


@pytest.fixture(scope="module")
def laid_out_pages(found, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")

    def report(detection):
        detection.save_report(folder / "report.html")
        return (folder / "report.html").read_text("utf-8")

    patchy = traffic()[["at", "rides"]]
    patchy.loc[[199, 201, 499, 501], "rides"] = np.nan
    marked_up = pd.DataFrame({MARKUP: gaussian(200, 1)[:, 0], "kind": ["a", "b"] * 99 + ["a", MARKUP]})
    odd_names = hw.detect(hw.Dataset.from_frame(marked_up, name=MARKUP))
    fleet = hw.learn(marked_up.assign(kind=MARKUP), "z_score", by="kind")
    wide = {
        "troubled": report(found),
        "calm": report(hw.detect(nearly_troubled(), anomaly_threshold=0.7)),
        "patchy": report(hw.detect(patchy)),
        "table": report(hw.detect(PUMPS)),
        "large": report(hw.detect(1e15 + 1e3 * gaussian(300, 1))),
        "markup": report(odd_names),
        "notebook": odd_names._repr_html_() + odd_names.model._repr_html_() + fleet._repr_html_(),
    }
    return laid_out(
        {name: (html, 1200) for name, html in wide.items()} | {"phone": (report(found), 380)}, folder
    )


def test_every_page_fits_its_window_and_its_labels_can_be_read(laid_out_pages):
    for name, page in laid_out_pages.items():
        assert (page["overflow"], page["dead_links"]) == (0, []), name
        assert page["charts"], name
        for chart in page["charts"]:
            assert (chart["clipped"], chart["crowded"]) == ([], []), name


def test_each_incident_has_a_close_up_in_which_it_shows(found, laid_out_pages):
    overview, *close_ups = laid_out_pages["troubled"]["charts"]
    assert (len(overview["mark_widths"]), min(overview["mark_widths"]) >= 3) == (2, True)
    assert f"times in {ZONE}" in overview["labels"]
    shown = {incident.kind: chart for incident, chart in zip(found.incidents, close_ups, strict=True)}
    assert (shown["spike"]["outside_limits"], shown["spike"]["line_crosses_mark"]) == (["marked"], True)
    assert (shown["silence"]["line_crosses_mark"], shown["silence"]["band_crosses_mark"]) == (False, False)


def test_a_value_between_missing_ones_shows(laid_out_pages):
    assert (
        laid_out_pages["patchy"]["charts"][0]["visible_dots"],
        laid_out_pages["calm"]["charts"][0]["visible_dots"],
    ) == (
        2,
        0,
    )


def test_a_calm_report_shows_the_near_misses(laid_out_pages):
    assert re.search(
        r"nearest misses.*spike.*--set anomaly_threshold=0\.\d", laid_out_pages["calm"]["text"], re.DOTALL
    )


def test_names_and_values_stay_text(laid_out_pages):
    for name in ("markup", "notebook"):
        assert not {"script", "img"} & set(laid_out_pages[name]["tags"])
        assert f"kind is {MARKUP}" in laid_out_pages[name]["text"]
    assert "auto model" in laid_out_pages["notebook"]["text"]
    assert "fleet of 1 z_score models" in laid_out_pages["notebook"]["text"]
