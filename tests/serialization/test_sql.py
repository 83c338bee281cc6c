"""Exported queries on real engines, against the model's own scores. Spark's turn is in test_spark.py."""

import math
from datetime import UTC, date, datetime, timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hornwatch as hw
from anomaly_protocols.errors import gathered_warnings
from detectors.regression import fitting
from serialization.sql.engines import engine_named
from tests.serialization import sql_engines
from tests.support import ROOT, code_in, correlated, gaussian, refused, run_python

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("sql")]

SIMPLE = ["z_score", "modified_z_score", "iqr", "ewma", "cusum"]
BASELINE = pl.DataFrame(
    correlated(np.random.default_rng(0), (300, 3)) * [1, 50, 1e-3] + [0, 7, 0], schema=list("abc")
)
EDGES = [None, math.nan, math.inf, -math.inf, 0.0, 5e-324, 1e-200, 1.7e308, -1.7e308, 1e120, 1.0]
ODD = 'it\'s "a" `b` \\ %s {0} ?;\n--é'


class Engine:
    def __init__(self, dialect, run):
        self.dialect, self.run = dialect, run

    def scored(self, model, rows, table="readings"):
        query = hw.export_to_sql(model, table=table, dialect=self.dialect)
        return (
            self.run(rows.with_row_index("row").cast({"row": pl.Int64}), query, table).sort("row").drop("row")
        )

    def agrees(self, model, rows, table="readings"):
        result = self.scored(model, rows, table)
        with gathered_warnings():
            scores, labels = model.score_many(rows), model.predict_many(rows)
        assert result.columns[: rows.width + 2] == [*rows.columns, "anomaly_score", "prediction"]
        np.testing.assert_allclose(numbers(result["anomaly_score"]), scores, rtol=0, atol=1e-9)
        assert result["prediction"].to_list() == labels.tolist()
        return result


def numbers(column):
    return column.cast(pl.Float64).to_numpy()


@pytest.fixture(scope="module", params=["duckdb", "sqlite", "postgres"])
def engine(request):
    if request.param == "postgres":
        with sql_engines.postgres() as run:
            yield Engine("postgres", run)
    else:
        yield Engine(request.param, getattr(sql_engines, f"in_{request.param}"))


def awkward(rows):
    """The rows, the same with gaps, and pairs of extreme values."""
    random = np.random.default_rng(1)
    gappy = pl.DataFrame(
        np.where(random.random(rows.shape) < 0.3, np.nan, 2 * rows.to_numpy()), schema=rows.schema
    )
    edges = [[first, *[second] * (rows.width - 1)] for first in EDGES for second in EDGES]
    return pl.concat([rows, gappy, pl.DataFrame(edges, schema=rows.schema, orient="row")])


@cache
def learned(name, **options):
    return hw.learn(
        BASELINE, name, **options | ({"number_of_trees": 2} if name == "isolation_forest" else {})
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in [*SIMPLE, "mahalanobis", "isolation_forest"]),
        ("z_score", {"score_mode": "any_feature_extreme", "anomaly_threshold": 0.3}),
        ("iqr", {"score_mode": "any_feature_extreme", "false_alarm_rate": 0.05}),
        ("mahalanobis", {"variance_kept": 0.6}),
        ("isolation_forest", {"extension_level": 1, "subsample_size": 16}),
    ],
)
def test_scores_are_pythons(engine, name, options):
    assert engine.agrees(learned(name, **options), awkward(BASELINE[:60])).width == 5


@settings(max_examples=settings.default.max_examples // 3)
@given(
    name=st.sampled_from([*SIMPLE, "mahalanobis", "isolation_forest"]),
    unit=st.sampled_from([1.0, 1e-30, 3e40]),
    cells=st.lists(st.tuples(*[st.none() | st.floats() | st.floats(-5, 5)] * 3), min_size=5, max_size=30),
)
def test_any_rows_in_any_units(engine, name, unit, cells):
    model = hw.learn(BASELINE * unit, learned(name).options)
    engine.agrees(model, pl.DataFrame(cells, schema=BASELINE.schema, orient="row") * unit)


def test_numbers_keep_every_bit(engine):
    random = np.random.default_rng(0)
    values = (random.normal(size=2000) * 10.0 ** random.integers(-150, 150, 2000)).tolist()
    rows = ", ".join(f"({at}, {engine_named(engine.dialect).literal(x)})" for at, x in enumerate(values))
    query = f"WITH v (n, x) AS (VALUES {rows}) SELECT n, x, 'normal' AS prediction FROM v"
    assert engine.run(BASELINE[:1], query, "readings").sort("n")["x"].to_list() == values


def test_integers_and_ties(engine):
    result = engine.agrees(
        hw.learn({"n": [8, 12]}, "z_score", z_limit=2), pl.DataFrame({"n": [11, 14, 10, None]})
    )
    assert result["anomaly_score"].to_list() == [0.2, 0.5, 0.0, None]


def at_splits(model):
    """Values on either side of where each split's single-precision comparison turns."""
    scaler, single = model.scalers[0], model.thresholds[model.children >= 0].astype(np.float32)
    turns = (single.astype(float) + np.nextafter(single, np.float32(9))) / 2
    values = np.concatenate([single, turns]) * scaler.scale + scaler.center
    return pl.DataFrame({"a": np.concatenate([values + step * np.spacing(values) for step in range(-2, 3)])})


def test_a_forest_at_its_split_values(engine):
    model = hw.learn(BASELINE[["a"]], "isolation_forest", number_of_trees=2)
    engine.agrees(model, at_splits(model))


def mixed(name):
    history = BASELINE[["a"]].with_columns(
        pl.Series(ODD, [ODD, "Up", "${x}"] * 100), flag=pl.col("a") > 0, fixed=pl.lit(4.0)
    )
    cells = pl.Series(ODD, [ODD, "Up", "${x}", " up ", "new", None] * 5)
    rows = history[:30].with_columns(cells, fixed=pl.Series([4.0, 4.0, 4.0, 5.0, None] * 6))
    return hw.learn(history, learned(name).options), rows


@pytest.mark.parametrize("name", ["mahalanobis", "isolation_forest"])
def test_categories_and_odd_names(engine, name):
    engine.agrees(*mixed(name), table=ODD)


def test_wide_rows(engine):
    rows = pl.DataFrame(gaussian(40, 130))
    engine.agrees(hw.learn(rows, "z_score"), awkward(rows[:5])[:30])


@pytest.mark.parametrize("name", SIMPLE)
@pytest.mark.parametrize("unseen", ["unknown", "fallback"])
def test_fleets(engine, name, unseen):
    history = BASELINE.with_columns(host=pl.Series([ODD, "b", "B"] * 100), rack=pl.Series([1, 2] * 150))
    fleet = hw.learn(history, name, by=["host", "rack"], unseen_keys=unseen, false_alarm_rate=0.1)
    rows = history[:30].with_columns(
        pl.col("rack").cast(float), host=pl.Series([ODD, "b", "B", "new", None] * 6)
    )
    assert engine.agrees(fleet, rows).width == 7


@pytest.mark.parametrize(
    "keys", [[True, False], [0.5, 2.0], [date(2026, 1, 1), date(2026, 1, 2)], ["1.0.0", "1.0"]]
)
def test_kinds_of_key(engine, keys):
    rows = BASELINE[:20].with_columns(key=pl.Series(keys * 10))
    assert engine.agrees(hw.learn(rows, "z_score", by="key"), rows)["anomaly_score"].null_count() == 0


def test_an_unseen_key_may_be_an_error(engine):
    rows = BASELINE[:20].with_columns(key=pl.Series(["p", "q"] * 10))
    fleet = hw.learn(rows, "z_score", by="key", unseen_keys="error")
    engine.agrees(fleet, rows)
    with pytest.raises(Exception, match="no model for the key new"):
        engine.scored(fleet, rows.with_columns(key=pl.lit("new")))


def test_text_or_an_absent_column_is_never_read_as_zero(engine):
    with pytest.raises(Exception, match="broken"):
        engine.scored(learned("z_score"), BASELINE[:2].with_columns(a=pl.lit("broken")))
    with pytest.raises(Exception, match="column"):
        engine.scored(learned("z_score"), BASELINE[:2].drop("a"))


def metrics(start, count, step=timedelta(hours=1)):
    """A gauge, a count and a growing size, each with cycles."""
    random, at = np.random.default_rng(0), np.arange(count)
    times = pl.Series([start + step * row for row in range(count)])
    wave = 2 + np.sin(times.dt.hour().to_numpy() / 3.8) + (times.dt.weekday().to_numpy() < 6)
    wave = wave + 3 * (times.dt.day().to_numpy() == 1) + np.sin(times.dt.ordinal_day().to_numpy() / 58)
    size = np.exp(wave + at / count + random.normal(0, 0.1, count))
    gauge = 9 * wave - 30 + random.normal(size=count)
    return pl.DataFrame({"time": times, "gauge": gauge, "count": random.poisson(3 * wave), "size": size})


HISTORY = metrics(datetime(2026, 9, 10, tzinfo=UTC), 24 * 35)
# Before and within the history, a holiday, and the nights on which Berlin's clocks go back and forward.
LATER = pl.concat(
    metrics(datetime(*day, tzinfo=UTC), 30, timedelta(minutes=minutes))
    for day, minutes in [
        ((2026, 9, 5), 1999),
        ((2026, 10, 24, 22), 15),
        ((2027, 3, 27, 23), 15),
        ((2026, 12, 24), 121),
    ]
).with_columns(gauge=pl.Series([-5.0, 4.0, -22.0, -12.0, *EDGES] * 8))


@cache
def seasonal(**options):
    return hw.learn(HISTORY, "seasonal", **options)


@pytest.mark.parametrize("has_zone", [True, False])
@pytest.mark.parametrize("options", [{"holidays": "DE"}, {"side": "lower", "min_relative_change": 0.4}])
def test_seasonal_across_clock_changes(engine, options, has_zone):
    model = seasonal(time_zone="Europe/Berlin", **options)
    rows = LATER if has_zone else LATER.with_columns(pl.col("time").dt.replace_time_zone(None))
    result = engine.agrees(model, rows)
    with gathered_warnings():
        bands = model.bands(rows)
    for (name,), band in bands.group_by("attribute"):
        for part in ("expected", "lower", "upper"):
            wanted = np.where(band[part].is_finite(), band[part], np.nan)
            np.testing.assert_allclose(numbers(result[f"{name}_{part}"]), wanted, rtol=1e-9)


def test_seasonal_by_date_before_1970(engine):
    days = metrics(datetime(1965, 1, 1), 2000, timedelta(days=1)).select(pl.col("time").dt.date(), "gauge")
    model = hw.learn(days[:1200], "seasonal", holidays=[f"{year}-12-25" for year in range(1965, 1971)])
    assert model.channels[0].fit.shape.has_dates
    assert engine.agrees(model, days[1100:]).columns[-3:] == ["expected", "lower", "upper"]


@cache
def seasonal_fleet():
    def by_host(rows):
        return rows.unpivot(index="time", variable_name="host")

    fleet = hw.learn(by_host(HISTORY), "seasonal", by="host", time_zone="Europe/Berlin", holidays="DE")
    return fleet, pl.concat([by_host(LATER), by_host(LATER[:2]).with_columns(host=pl.lit("new"))])


def test_seasonal_fleet(engine):
    engine.agrees(*seasonal_fleet())


def test_a_row_with_no_time_or_beyond_the_zones_table_is_unknown(engine):
    rows = LATER[:2].with_columns(time=pl.Series([None, datetime(2090, 1, 1, tzinfo=UTC)]))
    result = engine.scored(seasonal(time_zone="Europe/Berlin", holidays="DE"), rows)
    assert result.select("prediction", "size_upper").rows() == [("unknown", None)] * 2


def test_a_holiday_that_the_history_never_showed(engine):
    model = hw.learn(HISTORY[["time", "size"]], "seasonal", holidays=["2026-12-25"])
    result = engine.agrees(model, LATER.with_columns(source=pl.lit("a name that the query uses too")))
    assert 0 < (result["lower"] == 0).sum() < 30


def test_a_fleets_checkpoint_with_a_key_that_is_warming_up(engine):
    rows = HISTORY[:200].select("time", value="gauge", host=pl.Series(["old"] * 195 + ["young"] * 5))
    stream = hw.stream("seasonal", by="host")
    stream.update_many(rows)
    later = rows[-9:].with_columns(host=pl.Series(["old", "young", "new"] * 3))
    result = engine.agrees(stream.snapshot(), later)
    assert result["expected"].is_null().to_list() == [False, True, True] * 3


def in_typed_table(engine, model, name, kind, cells):
    """The scores of texts that the engine has cast to a type of its own, each beside a `v` of 3."""
    rows = pl.DataFrame({"row": range(len(cells)), "cell": cells})
    kind, _, collation = kind.partition(" COLLATE ")
    typed = f"CAST(cell AS {kind})" + (f" COLLATE {collation}" if collation else "")
    query = hw.export_to_sql(model, "typed", engine.dialect)
    query = f'WITH typed AS (SELECT "row", {typed} AS {name}, 3 AS v FROM given) SELECT * FROM ({query}) AS q'
    if engine.dialect == "spark":
        query = query.replace('"row"', "`row`")
    return numbers(engine.run(rows, query, "given").sort("row")["anomaly_score"])


def fleet_of(keys):
    """Each key gives a 3 another score."""
    rows = [{"k": key, "v": value + at / 3} for at, key in enumerate(keys) for value in (0.0, 1.0)]
    return hw.learn(rows, "z_score", by="k")


NOON = datetime(2026, 1, 1, 12)
# The engines, the type of a column, the keys, the column's cells, and which key each must find.
TYPED_KEYS = [
    ("duckdb postgres spark", "DECIMAL(9, 2)", [7, 70, 0], ["7", "70", "0", "7.5"], [0, 1, 2, None]),
    ("duckdb postgres", "DECIMAL(30, 1)", [2**60, 2**60 + 1], [str(2**60 + 1), str(2**60 + 2)], [1, None]),
    ("duckdb postgres", "DECIMAL(2, 2)", ["0.50", "-0.25"], ["0.5", "-0.25"], [0, 1]),
    ("duckdb postgres sqlite", "FLOAT8", ["7.50", "1.1", "1.10", "007"], ["7.5", "1.1", "7"], [0, 1, None]),
    ("duckdb postgres sqlite", "TEXT", ["7.50", "1.1", "1.10", "8"], ["7.5", "1.10", "8.0"], [None, 2, 3]),
    ("duckdb postgres", "REAL", [0.1, 2], ["0.1", "2"], [0, 1]),
    ("duckdb postgres", "REAL", [float(np.float32(0.1)), 2], ["0.1", "2"], [0, 1]),
    ("duckdb postgres sqlite", "TEXT", ["True", "False", "Maybe"], ["TRUE", "Maybe", "maybe", "1"], [0, 2, None, None]),
    ("sqlite", "INTEGER", [True, False, "Maybe"], ["1", "0"], [0, 1]),
    ("postgres", "BOOLEAN", ["t", "f"], ["true", "false", None], [0, 1, None]),
    ("postgres", "INET", ["10.1.1.1", "::1", "10.0.0.0/8"], ["10.1.1.1", "::1", "10.0.0.0/8"], [0, 1, 2]),
    ("postgres", "CHAR(4)", ["ab  ", "abcd"], ["ab", "abcd"], [0, 1]),
    ("postgres", "CHAR(4)", ["ab", "abcd"], ["ab", "abcd"], [0, 1]),
    ("duckdb sqlite", "TEXT COLLATE NOCASE", ["db", "DB"], ["db", "DB", "Db"], [0, 1, None]),
    ("spark", "STRING COLLATE UTF8_LCASE", ["db", "DB"], ["db", "DB", "Db"], [0, 1, None]),
    ("duckdb postgres", "TIMESTAMPTZ", [NOON, date(2026, 1, 2)], ["2026-01-01 13:00:00+01"], [0]),
    ("duckdb postgres sqlite", "TEXT", [NOON], ["2026-01-01T13:00:00+01:00", "never"], [0, None]),
]  # fmt: skip


def check_typed_keys(engine):
    for dialects, kind, keys, cells, found in TYPED_KEYS:
        if engine.dialect in dialects:
            fleet = fleet_of(keys)
            wanted = [math.nan if at is None else fleet.score({"k": keys[at], "v": 3}) for at in found]
            scores = in_typed_table(engine, fleet, "k", kind, cells)
            np.testing.assert_allclose(scores, wanted, err_msg=f"{kind}: {keys}")


def test_keys_in_the_engines_own_types(engine):
    check_typed_keys(engine)
    if engine.dialect != "sqlite":
        with pytest.raises(Exception, match="a key cannot be an interval"):
            in_typed_table(engine, fleet_of([timedelta(seconds=90)]), "k", "INTERVAL", ["90 seconds"])


@pytest.mark.parametrize(
    ("categories", "kind"), [(["True", "False"], "BOOLEAN"), (["1", "x"], "DECIMAL(4, 2)")]
)
def test_categories_in_the_engines_own_types(engine, categories, kind):
    model = hw.learn({"k": categories * 20, "v": gaussian(40, 1)[:, 0]}, "mahalanobis")
    wanted = model.score({"k": categories[0], "v": 3})
    assert wanted != model.score({"k": "new", "v": 3})
    np.testing.assert_allclose(in_typed_table(engine, model, "k", kind, ["1"]), [wanted])


@pytest.mark.parametrize("name", ["mahalanobis", "iqr"])
@pytest.mark.parametrize("constant", [0.1, float(np.float32(0.1))], ids=["printed", "widened"])
def test_a_constant_in_single_precision_is_still_that_constant(engine, name, constant):
    if engine.dialect == "sqlite":
        constant = 0.1
    model = hw.learn({"c": [constant] * 40, "v": gaussian(40, 1)[:, 0]}, name)
    wanted = model.score_many({"c": [constant, 0.125], "v": [3, 3]})
    np.testing.assert_allclose(in_typed_table(engine, model, "c", "REAL", ["0.1", "0.125"]), wanted)


def test_integers_that_no_double_holds(engine):
    model = hw.learn({"n": [2.0**60, 2.0**61]}, "z_score")
    engine.agrees(model, pl.DataFrame({"n": [2**60 + 1, -(2**63) + 1]}))


@cache
def hourly(zone):
    rows = HISTORY[:240].select(pl.col("time").dt.replace_time_zone(None), v="gauge")
    return hw.learn(rows, "seasonal", time_zone=zone)


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_times_as_text(engine, zone):
    texts = ["2026-09-21", "2026-09-21 05:10", "2026-09-21T05:10:07.25", "2026-09-21T05:10:00Z"]
    texts += [f"2026-09-21T05:10:00{offset}" for offset in ("+03", "-0330", "+05:45", ".5-00:30")]
    texts += ["2026-09-21T05:10+0130"] * (engine.dialect != "duckdb")
    wanted = [hourly(zone).score({"time": text, "v": 3}) for text in texts]
    scores = in_typed_table(engine, hourly(zone), "time", "TEXT", [*texts, None])
    np.testing.assert_allclose(scores, [*wanted, math.nan], rtol=1e-9)
    for text in ("21 past 5", "2026-09-21 05:10:00 or so", "2461304.5"):
        with pytest.raises(Exception, match=text):
            in_typed_table(engine, hourly(zone), "time", "TEXT", [text])


def test_other_types_of_time_with_a_zone(engine):
    kinds = {"duckdb": "TIMESTAMPTZ_NS", "postgres": "information_schema.time_stamp"}  # That is a domain.
    model, text = hourly("Asia/Tokyo"), "2026-09-21 05:10:00+02:00"
    scores = in_typed_table(engine, model, "time", kinds.get(engine.dialect, "TEXT"), [text])
    np.testing.assert_allclose(scores, [model.score({"time": text, "v": 3})], rtol=1e-9)


def test_an_added_name_may_differ_in_case_only_where_the_engine_sees_case():
    model = hw.learn(HISTORY[:100].select("time", Size="size", size_lower="gauge"), "seasonal")
    assert '"Size_lower"' in hw.export_to_sql(model, dialect="postgres")
    for dialect in ("duckdb", "sqlite", "spark"):
        with refused("duplicate_attribute", "size_lower"):
            hw.export_to_sql(model, dialect=dialect)


def test_a_third_partys_formula(tmp_path):
    page = code_in(ROOT / "docs/sql.md", "python")
    program = f"""
{(ROOT / "examples/own_detector.py").read_text()}
{page[page.index("@hw.register_sql") :]}
from tests.serialization.test_sql import BASELINE, Engine, pl, sql_engines
rows = BASELINE.with_columns(key=pl.int_range(300) % 3)
Engine("sqlite", sql_engines.in_sqlite).agrees(hw.learn(rows[:30], "seen_range", by="key"), rows)
"""
    run_python("-c", program, cwd=ROOT)


def test_refusals():
    keyed = BASELINE.with_columns(key=pl.lit("k"))
    for model, dialect, kind, words in [
        (learned("lof"), "duckdb", "unsupported_export", "isolation_forest"),
        (hw.learn(BASELINE["a"], "adaptive_ewma"), "duckdb", "unsupported_export", "seasonal"),
        (hw.learn(BASELINE["a"], "seasonal"), "duckdb", "unsupported_export", "time column"),
        (hw.learn(keyed, "mahalanobis", by="key"), "duckdb", "unsupported_export", "fleet[key]"),
        (hw.learn({"a": [1, 2], "A": [1, 2]}, "iqr"), "sqlite", "unsupported_export", "apart"),
        (hw.learn({"a" * 64: [1, 2]}, "iqr"), "postgres", "unsupported_export", "rename"),
        (hw.learn({"prediction": [1, 2]}, "iqr"), "duckdb", "duplicate_attribute", "prediction"),
        (hw.learn(BASELINE * 1e200, "z_score"), "postgres", "too_large", "overflow"),
        (hw.learn(gaussian(9, 60), "cusum"), "spark", "too_large", "steps"),
        (
            hw.learn(
                HISTORY["time", "count"].with_columns(pl.col("count").cum_sum()), "seasonal", counter=True
            ),
            "duckdb",
            "unsupported_export",
            "LAG",
        ),
        (learned("iqr"), "postgresql", "invalid_option", "'postgres'"),
    ]:
        with refused(kind, words):
            hw.export_to_sql(model, dialect=dialect)


def test_command(cli, tmp_path):
    hw.export_to_file(learned("iqr"), "model.json")
    flags = ["export", "model.json", "--to", "sql", "--table", "a.b", "--schema", "s", "--dialect", "sqlite"]
    wanted = hw.export_to_sql(learned("iqr"), ("s", "a.b"), "sqlite") + "\n"
    assert '"s"."a.b"' in wanted
    assert cli(*flags).out == wanted
    assert cli(*flags, "-o", "q.sql").status == 0
    assert cli(*flags, "--threshold", "2", "-o", "q.sql").refused("invalid_option")
    assert (tmp_path / "q.sql").read_text() == wanted


@cache
def readings(count=600, seed=0):
    random = np.random.default_rng(seed)
    wind, site = random.uniform(2, 12, count), random.choice(["hill", "bay", ODD], count)
    times = pl.datetime_range(datetime(2026, 3, 16), datetime(2026, 6, 1), "1h", time_zone="UTC", eager=True)[
        :count
    ]
    power = (
        wind**2
        * np.where(site == "hill", 3, 1)
        * (1 + (times.dt.hour().to_numpy() > 11))
        * random.lognormal(0, 0.03, count)
    )
    return pl.DataFrame(
        {"time": times, "wind": wind, "site": site, "power": power, "farm": np.arange(count) % 2}
    )


@pytest.mark.parametrize(
    "options",
    [
        {"time_zone": "Europe/Berlin", "exclude": (("2026-03-17", "2026-03-18"),), "bounds": (0, 800)},
        {"by": "farm", "inputs": ("wind", "site"), "side": "lower", "min_change": 9},
    ],
    ids=["calendar", "fleet"],
)
def test_regression_gives_pythons_scores_and_bands(engine, options, monkeypatch):
    monkeypatch.setattr(fitting, "FULL", fitting.FULL._replace(trees=12, learning_rate=0.4))
    model, rows = hw.learn(readings(), "regression", target="power", **options), readings(120, 1).to_dicts()
    odd = [("wind", each) for each in (None, math.nan, math.inf, 40.0, -1e200)]
    odd += [("site", None), ("site", "moor"), ("power", None), ("power", -math.inf), ("power", 0.0)]
    for row, (name, value) in zip(rows, odd, strict=False):
        row[name] = value
    rows = pl.DataFrame(rows)
    result, scored = engine.agrees(model, rows)[60:], hw.score(model, rows, bands=True)[60:]
    for limit in ("expected", "lower"):
        np.testing.assert_allclose(numbers(result[limit]), numbers(scored[limit]), rtol=1e-9)
