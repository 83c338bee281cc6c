"""`seasonal` on the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from PIL import Image

import hornwatch as hw
from hornwatch.reading import source
from hornwatch.reading.form import Form
from hornwatch.reading.formats import read_sheet
from hornwatch.reading.sheet import Sheet
from hornwatch.watching.live import LiveView
from hornwatch.writing.scored import score_sheets
from tests.contracts.test_seasonal_integration import NEXT, OUTAGE, PAST, SURGE, by_host
from tests.support import traffic

WHOLE = pd.concat([PAST, NEXT], ignore_index=True)


@pytest.fixture
def learned(cli):
    PAST.to_csv("past.csv", index=False)
    NEXT.to_csv("next.csv", index=False)
    assert cli("learn", "past.csv", "--detector", "seasonal", "-o", "m.json").status == 0
    return hw.load("m.json")


def alarms(outcome):
    assert outcome.status == 0, outcome.err
    return [json.loads(line) for line in outcome.out.splitlines()]


def test_score_is_frozen_and_adds_bands_and_reasons(cli, learned):
    cli("score", "m.json", "next.csv", "--bands", "--explain", "-o", "scored.parquet")
    scored = pd.read_parquet("scored.parquet")
    assert scored["anomaly_score"].tolist() == learned.score_many(NEXT).tolist()
    assert scored["calls_lower"].tolist() == learned.bands(NEXT)["lower"][1::2].tolist()
    reasons = {row: str(learned.explain(NEXT.iloc[row])[0]) for row in (OUTAGE, SURGE)}
    assert scored["reason"].dropna().to_dict() == reasons
    NEXT.drop(columns="at").to_csv("timeless.csv", index=False)
    assert cli("score", "m.json", "timeless.csv").refused("missing_time", "'at'")
    cli("learn", "past.csv", "--detector", "iqr", "-o", "iqr.json")
    assert cli("score", "iqr.json", "next.csv", "--bands").refused("invalid_option", "no band")


def test_learn_takes_a_zone_and_lists(cli):
    traffic(21).drop(columns="calls").to_csv("in.csv", index=False)
    learn = ("learn", "in.csv", "--detector", "seasonal", "-o", "m.json")
    assert cli(*learn, "--time-zone", "Mars").refused("invalid_option", "time_zone", "Mars")
    assert cli(*learn, "--time-zone", "Asia/Tokyo").status == 0
    assert hw.load("m.json").clock == hw.Clock(column="at", zone="Asia/Tokyo")
    assert (
        cli("score", "m.json", "in.csv", "--bands")
        .out.splitlines()[0]
        .endswith("prediction,expected,lower,upper")
    )
    for text, value in [
        ("DE", "DE"),
        ("2026-03-09,2026-04-01", ["2026-03-09", "2026-04-01"]),
        ("2026-03-09", ["2026-03-09"]),
    ]:
        assert cli(*learn, "--set", f"holidays={text}").status == 0
        assert hw.load("m.json").options == hw.learn(traffic(21), "seasonal", holidays=value).options
    assert "--detector seasonal" in cli("learn", "in.csv").err
    assert "seasonal" not in cli("learn", "in.csv", "--detector", "auto").err


@pytest.mark.parametrize("by", [None, "host"])
@pytest.mark.parametrize(
    ("dropped", "options"), [("at", {}), ([], {"counter": True}), ("at", {"counter": True})]
)
def test_chunks_score_as_the_whole(tmp_path, by, dropped, options):
    rows = by_host(WHOLE) if by else WHOLE.assign(host="a")
    if options:
        rows[["rides", "calls"]] = rows.groupby("host")[["rides", "calls"]].cumsum()
    rows = rows.drop(columns=dropped).drop(columns=[] if by else "host")
    model, fresh = hw.learn(rows[:-100], "seasonal", by=by, **options), rows[-100:].copy()
    fresh.loc[fresh.index[28:33], "calls"] = np.nan
    fresh.to_csv(tmp_path / "in.csv", index=False)
    whole = read_sheet(str(tmp_path / "in.csv"), Form())
    cuts = [slice(0, 1), slice(1, 31), slice(31, 32), slice(32, 100)]
    sheets = [Sheet("in", whole.frame[cut], whole.conventions, whole.lines[cut]) for cut in cuts]
    scores = np.concatenate(
        [chunk.added[0].to_numpy() for chunk in score_sheets(model, sheets, 0.5, explain=False)]
    )
    np.testing.assert_allclose(scores, model.score_many(fresh), rtol=0, atol=1e-6)


def test_watch_gives_the_alarms_of_the_stream(cli, learned):
    judged = learned.stream().update_explained(NEXT)
    found = alarms(cli("watch", "next.csv", "--model", "m.json"))
    assert {alarm["line"] - 2: alarm["reason"] for alarm in found} == judged.reasons
    assert [(alarm["attribute"], alarm["value"]) for alarm in found] == [("rides", 5), ("calls", 290)]
    NEXT.rename(columns={"rides": "x"}).to_csv("renamed.csv", index=False)
    assert cli("watch", "renamed.csv", "--model", "m.json").refused("missing_attribute", "'rides'")
    assert alarms(cli("watch", "renamed.csv", "--model", "m.json", "--column", "x,calls")) == found
    NEXT.drop(columns="at").to_csv("timeless.csv", index=False)
    assert cli("watch", "timeless.csv", "--model", "m.json").refused("missing_time", "'at'")


@pytest.mark.parametrize(
    ("spelled", "flags"),
    [
        (lambda time: time.isoformat(), []),
        (lambda time: int(time.timestamp()), []),
        (lambda time: f"{time:%d/%m/%Y %H:%M}", ["--date-order", "dmy"]),
    ],
    ids=["iso", "epoch", "day first"],
)
def test_watch_reads_times_and_skips_bad_ones(cli, monkeypatch, spelled, flags):
    monkeypatch.setattr(source, "_LIVE_BYTES", 4096)
    rows = WHOLE.assign(at=WHOLE["at"].map(spelled).astype(object)).rename(columns={"at": "time"})
    rows.loc[[5, 700], "time"] = "soon", None
    rows.to_csv("in.csv", index=False)
    outcome = cli("watch", "in.csv", "--time-zone", "Europe/Berlin", *flags)
    expected = hw.stream().update_many(WHOLE.drop([5, 700]))
    assert [alarm["score"] for alarm in alarms(outcome)] == expected.score[expected.is_anomaly].tolist() != []
    assert "line 7 skipped: 'soon' is not a time\nline 702 skipped: it has no time\n" in outcome.err


def test_watch_counts_rows_when_the_times_are_none(cli):
    Path("in.csv").write_text("time,load\n1,5\n2,6\n")
    assert "rows are counted" in cli("watch", "in.csv", "--checkpoint", "state.json").err
    assert (hw.load("state.json").clock, hw.load("state.json").values_seen) == (None, 2)


@pytest.mark.parametrize("flags", [[], ["--by", "host"], ["--column", "calls"]])
def test_watch_resumes(cli, flags):
    rows = by_host(WHOLE) if "--by" in flags else WHOLE
    for name, part in {"all": rows, "first": rows[:700], "rest": rows[700:]}.items():
        part.to_json(name, orient="records", lines=True, date_format="iso")

    def told(name, *more):
        return [(alarm["time"], alarm["reason"]) for alarm in alarms(cli("watch", name, *more))]

    whole = told("all", *flags, "--time-zone", "Europe/Berlin")
    for state, again in (("one.json", ["rest"]), ("two.json", ["all", "--skip-seen"])):
        first = told("first", *flags, "--time-zone", "Europe/Berlin", "--checkpoint", state)
        assert first + told(*again, "--checkpoint", state) == whole != []
    assert hw.load("one.json") == hw.load("two.json")


def test_a_checkpoint_or_an_option_of_the_earlier_default_keeps_it(cli):
    Path("in").write_text("1\n2\n")
    cli("watch", "in", "--set", "warm_up=200", "--checkpoint", "own.json")
    assert hw.load("own.json").options.name == "novelty"
    shared = ("--set", "anomaly_threshold=0.6", "--checkpoint", "state.json")
    cli("watch", "in", "--detector", "novelty", *shared)
    assert "resuming novelty after 2" in cli("watch", "in", *shared).err
    assert "resuming novelty after 4" in cli("watch", "in", "--checkpoint", "state.json").err


def test_the_live_view_has_a_panel_for_each_attribute_and_real_times(cli, learned):
    assert cli("watch", "next.csv", "--model", "m.json", "--save", "view.png").status == 0
    with Image.open("view.png") as picture:
        assert picture.size == (1000, 550)
    judged, view = learned.stream().update_explained(NEXT), LiveView("title", span=100, save="view.svg")
    times = hw.Dataset.from_frame(NEXT).instants
    view.show(judged.verdicts.value, judged.verdicts.each(0.5), [], None, judged.attributes, times)
    view.finish()
    assert [axes.get_ylabel() for axes in view.figure.axes] == ["rides", "calls"]
    assert view.figure.axes[1].get_xlim() == tuple(dates.date2num(times.local()[[-100, -1]]))
    assert view.figure.axes[1].lines[4].get_xdata().tolist() == [NEXT["at"][SURGE].tz_localize(None)]
