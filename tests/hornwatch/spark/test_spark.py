"""Real Spark, in local mode on loopback, against the same work on one machine."""

import os
import shutil
import sys
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import hornwatch as hw
from serialization.files import export_to_bytes, load_bytes
from tests.contracts.test_seasonal_integration import NEXT, PAST, by_host
from tests.serialization import test_sql
from tests.support import ROOT, STREAM_DETECTORS, TABLE_DETECTORS, code_in, gaussian, refused, run_example

pytestmark = [
    pytest.mark.skipif(not shutil.which("java") and "JAVA_HOME" not in os.environ, reason="Spark needs Java"),
    pytest.mark.xdist_group("spark"),
    pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas:FutureWarning"),
    pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"),
]

# The series runs through the hour in which Berlin's clocks go back.
START = datetime(2026, 10, 24, 20, tzinfo=UTC)
EVENTS = pl.DataFrame(
    {
        "time": [START + timedelta(minutes=row // 3) for row in range(1800)],
        "host": ["a", "b", "c"] * 600,
        "cpu.load": gaussian(1800, 1)[:, 0] + np.tile([0, 10, 20], 600) + 9 * (np.arange(1800) % 401 == 400),
    }
)
ROWS = EVENTS.with_columns(memory=gaussian(1800, 1, seed=1)[:, 0]).with_columns(
    pl.when(pl.int_range(1800) != 5).then(pl.col("cpu.load", "memory"))
)


@pytest.fixture(scope="module")
def spark():
    from pyspark.sql import SparkSession

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        settings = {
            "spark.ui.enabled": "false",
            # These jobs are too short to repay the JVM's optimising compiler.
            "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1",
            "spark.ui.showConsoleProgress": "false",
            "spark.driver.host": "127.0.0.1",
            "spark.sql.shuffle.partitions": "2",
            "spark.sql.session.timeZone": "Europe/Berlin",
            "spark.sql.execution.arrow.maxRecordsPerBatch": "250",
        }
        session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
        yield session
        session.stop()


def distributed(spark, frame):
    return spark.createDataFrame(frame.to_arrow(compat_level=pl.CompatLevel.oldest()))


def gathered(frame):
    rows = pl.from_arrow(frame.toArrow()).with_columns(pl.col("time").dt.convert_time_zone("UTC"))
    return rows.sort("time", "host")


def assert_scored_as(result, model, rows):
    assert_frame_equal(result.select(rows.columns), rows)
    np.testing.assert_allclose(result["anomaly_score"].to_numpy(), model.score_many(rows), rtol=0, atol=1e-12)
    assert result["prediction"].to_list() == model.predict_many(rows).tolist()
    assert {"normal", "anomaly"} <= set(result["prediction"])


@pytest.mark.parametrize("name", TABLE_DETECTORS)
def test_a_table_model_scores_as_on_one_machine(spark, name):
    model = hw.learn(ROWS[:300].drop("host"), name, false_alarm_rate=0.05)
    assert_scored_as(gathered(hw.spark.score(distributed(spark, ROWS), model)), model, ROWS)


@pytest.mark.parametrize("name", ["auto", "adaptive_ewma", "trend"])
def test_learning_and_scoring_per_key(spark, name):
    rows = EVENTS.with_columns(shift=pl.Series(["day", "night"] * 900)) if name == "auto" else EVENTS
    history, shuffled = (
        pl.col("host") != "c",
        distributed(spark, rows.sample(fraction=1, shuffle=True, seed=0)),
    )
    fleet = hw.spark.learn(shuffled.filter("host != 'c'").repartition(3), name, by="host", order_by="time")
    assert export_to_bytes(fleet) == export_to_bytes(hw.learn(rows.filter(history), name, by="host"))
    rows = rows.with_columns(pl.col("cpu.load") * 1.1)
    order = {} if name == "auto" else {"order_by": "time"}
    assert_scored_as(
        gathered(hw.spark.score(distributed(spark, rows.reverse()), fleet, **order)), fleet, rows
    )


def test_a_fleet_scores_the_same_when_batches_are_joined(spark, monkeypatch):
    """Of a partition's eight batches, a few make each table, and the last is short."""
    monkeypatch.setattr("hornwatch.spark.scoring._FLEET_BATCH_BYTES", 13_000)
    fleet = hw.learn(ROWS, "z_score", by="host")
    assert_scored_as(gathered(hw.spark.score(distributed(spark, ROWS).coalesce(1), fleet)), fleet, ROWS)


def test_regression_learns_and_scores_per_key(spark):
    rows = EVENTS.with_columns(heat=3 * pl.col("cpu.load") + gaussian(1800, 1, seed=2)[:, 0])
    options = {"by": "host", "target": "heat"}
    fleet = hw.spark.learn(distributed(spark, rows), "regression", order_by="time", **options)
    rows = rows.with_columns(pl.col("heat") + 20 * (pl.int_range(1800) % 100 == 0))
    scored = gathered(hw.spark.score(distributed(spark, rows), fleet))
    assert_scored_as(scored, fleet, rows)
    assert scored["prediction"].gather_every(100).unique().to_list() == ["anomaly"]


def test_one_series_is_scored_in_the_frames_order(spark):
    rows = EVENTS.filter(host="a")
    model = hw.learn(rows["cpu.load"], "adaptive_ewma")
    assert_scored_as(gathered(hw.spark.score(distributed(spark, rows), model)), model, rows)


def test_a_key_that_fails_is_told_and_costs_no_other(spark):
    rows = pl.DataFrame(
        {"id": [1, 1, 2, 2, None], "x": [1.0, 3.0, 1.0, np.inf, 0.0], "state": ["normal"] * 5, "note": "-"}
    )
    with pytest.warns(hw.HornwatchWarning) as told:
        fleet = hw.spark.learn(
            distributed(spark, rows), "z_score", by="id", class_attribute="state", ignore=["note"]
        )
    assert "1 rows are left out" in " ".join(str(warning.message) for warning in told)
    assert (list(fleet), fleet.failures[2].kind, fleet[1].encoders[0].mean) == ([1], "finite_number", 2)


def test_mistakes_are_refused_on_the_driver(spark):
    frame, model = distributed(spark, EVENTS), hw.learn({"host": [1, 2]}, "z_score")
    with refused("type_number", "'host'", "string"):
        hw.spark.score(frame, model)
    with refused("missing_attribute", "'host'"):
        hw.spark.score(frame.drop("host"), model)
    with refused("duplicate_attribute", "prediction"):
        hw.spark.score(frame.withColumnRenamed("time", "Prediction"), model)
    with refused("invalid_option", "no stream"):
        hw.spark.stream(frame, order_by="time")


@pytest.mark.parametrize("name", STREAM_DETECTORS)
def test_streams_per_key_survive_a_restart(spark, tmp_path, name):
    rows = EVENTS.with_columns(serial=pl.when(pl.int_range(1800) % 7 > 0).then(2**60 + pl.int_range(1800)))
    # In its first two days, `seasonal` alarms only for what is gross.
    rows = rows.with_columns(pl.col("cpu.load") + 100 * (pl.int_range(1800) == 1500))
    options = {"warm_up": 300} if name == "spot" else {}
    source, sink, checkpoint = (str(tmp_path / part) for part in ("in", "out", "checkpoint"))
    for part in (rows[:1000], rows[1000:]):
        arrived = distributed(spark, part.reverse())
        arrived.write.mode("append").parquet(source)
        arriving = spark.readStream.schema(arrived.schema).parquet(source)
        judged = hw.spark.stream(arriving, name, by="host", column="cpu.load", order_by="time", **options)
        query = judged.writeStream.trigger(availableNow=True).start(
            sink, "parquet", checkpointLocation=checkpoint
        )
        assert query.awaitTermination(180)
    result, local = gathered(spark.read.parquet(sink)), hw.stream(name, by="host", **options)
    own = rows.select(pl.col("time").dt.convert_time_zone("Europe/Berlin"), "host", "cpu.load")
    readings = local.update_many(own if name == "seasonal" else own.rename({"cpu.load": "value"}))
    assert_frame_equal(result.select(rows.columns), rows)
    result = result.rename({"anomaly_score": "score"}).with_columns(
        is_anomaly=pl.col("prediction") == "anomaly"
    )
    for field, expected in readings._asdict().items():
        np.testing.assert_array_equal(result[field].to_numpy(), expected)
    assert readings.is_anomaly.any()
    states = (
        spark.read.format("statestore")
        .load(checkpoint)
        .select("key.*", "value.groupState.snapshot")
        .collect()
    )
    assert {key: load_bytes(text.encode()) for key, text in states} == dict(local.snapshot())


def test_a_stream_goes_on_from_a_learned_fleet_and_a_table_model_needs_no_state(spark, tmp_path):
    history, fresh = EVENTS[:900].filter(pl.col("host") != "c"), EVENTS[900:]
    arrived = distributed(spark, fresh)
    arrived.write.parquet(str(tmp_path / "in"))
    arriving = spark.readStream.schema(arrived.schema).parquet(str(tmp_path / "in"))
    for name in ("adaptive_ewma", "iqr"):
        fleet = hw.learn(history, name, by="host", unseen_keys="unknown")
        judged = (
            hw.spark.score(arriving, fleet)
            if name == "iqr"
            else hw.spark.stream(arriving, fleet, order_by="time")
        )
        writer = judged.writeStream.trigger(availableNow=True).format("memory").queryName(name)
        assert writer.start(checkpointLocation=str(tmp_path / name)).awaitTermination(180)
        assert_scored_as(gathered(spark.table(name)), fleet, fresh)


def test_seasonal_follows_the_sessions_clock(spark, tmp_path):
    past, fresh = (pl.from_pandas(by_host(part)).rename({"at": "time"}) for part in (PAST, NEXT))
    fleet = hw.spark.learn(distributed(spark, past.reverse()), "seasonal", by="host", order_by="time")
    assert export_to_bytes(fleet) == export_to_bytes(hw.learn(past, "seasonal", by="host"))
    in_utc, arrived = (
        fresh.with_columns(pl.col("time").dt.convert_time_zone("UTC")),
        distributed(spark, fresh),
    )
    naive = hw.learn(
        past.filter(host="a").drop("host").with_columns(pl.col("time").dt.replace_time_zone(None)), "seasonal"
    )
    np.testing.assert_array_equal(
        gathered(hw.spark.score(arrived, naive))["anomaly_score"], naive.score_many(fresh)
    )
    counting = hw.learn(past.drop("time"), "seasonal", by="host")
    assert_scored_as(gathered(hw.spark.score(arrived, counting, order_by="time")), counting, in_utc)
    with refused("missing_time", "'time'"):
        hw.spark.score(arrived.drop("time"), fleet)

    arrived.write.parquet(str(tmp_path / "in"))
    arriving = spark.readStream.schema(arrived.schema).parquet(str(tmp_path / "in"))
    queries = {
        "frozen": hw.spark.score(arriving, fleet),
        "warm": hw.spark.stream(arriving, fleet, order_by="time", explain=True),
        "cold": hw.spark.stream(arriving, by="host", order_by="time"),
    }
    for name, judged in queries.items():
        writer = judged.writeStream.trigger(availableNow=True).format("memory").queryName(name)
        assert writer.start(checkpointLocation=str(tmp_path / name)).awaitTermination(180)
    assert_scored_as(gathered(spark.table("frozen")), fleet, in_utc)
    warm, local = gathered(spark.table("warm")), fleet.stream().update_explained(fresh)
    np.testing.assert_array_equal(warm["anomaly_score"], local.readings.score)
    assert warm["reason"].drop_nulls().to_list() == list(local.reasons.values()) != []
    cold = hw.stream(by="host").update_many(fresh)
    np.testing.assert_array_equal(gathered(spark.table("cold"))["expected"], cold.expected)


# Two values of each type, as SQL. Berlin's clocks show the same time at both timestamps.
PAIRS = {
    "boolean": ("true", "false"),
    "tinyint": ("1", "2"),
    "smallint": ("1", "2"),
    "int": ("1", "2"),
    "bigint": ("1234567890123456789", "1234567890123456790"),
    "float": ("0.1", "2"),
    "double": ("0.1", "2"),
    "decimal(5,2)": ("7.50", "0.07"),
    "decimal(38,0)": ("12345678901234567890123", "12345678901234567890124"),
    "decimal(38,18)": ("0.100000000000000001", "0.1"),
    "string": ("'a'", "'007'"),
    "date": ("'2026-01-01'", "'9999-12-31'"),
    "timestamp": ("'2026-10-25 00:30:00Z'", "'2026-10-25 01:30:00Z'"),
    "timestamp_ntz": ("'2026-03-29 02:30:00.000001'", "'2026-03-29 03:30:00'"),
    "interval day to second": ("interval '0.1' second", "interval '100' second"),
    "interval hour": ("interval '1' hour", "interval '2' hour"),
}
TYPED = {f"c{at}": kind for at, kind in enumerate(PAIRS)}
NESTED = [
    "if(id = 1, null, named_struct('at', c12, 'n', c4, 'small', c3)) nested",
    "array(c4, null) longs",
    "map(id, c12) moments",
    "array(double('nan'), null, 1d / 3) fractions",
    "cast(c10 as binary) bytes",
]


def of_every_type(spark):
    """Twelve rows of each type's first value, twelve of its second, and two of nulls."""
    choice = "case when id < 12 then cast({1} as {0}) when id < 24 then cast({2} as {0}) end"
    columns = [f"{choice.format(kind, *PAIRS[kind])} {name}" for name, kind in TYPED.items()]
    return spark.range(26, numPartitions=1).selectExpr("id", "double(id * id) value", *columns)


def arriving_from(spark, frame, folder):
    frame.write.mode("append").parquet(str(folder))
    return spark.readStream.schema(frame.schema).parquet(str(folder))


def run_once(judged, folder):
    writer = judged.writeStream.trigger(availableNow=True)
    query = writer.start(str(folder / "out"), "parquet", checkpointLocation=str(folder / "checkpoint"))
    assert query.awaitTermination(180)
    return judged.sparkSession.read.parquet(str(folder / "out")).orderBy("id")


@pytest.mark.filterwarnings("ignore:2 rows are left out")
def test_keys_of_every_type_are_those_of_plain_values(spark, tmp_path):
    frame = of_every_type(spark)
    plain, keys = frame.toArrow().to_pylist(), list(TYPED)
    options = {"by": keys, "unseen_keys": "unknown", "min_data_points": 10}
    fleet = hw.spark.learn(frame, "adaptive_ewma", order_by="id", **options)
    assert fleet == hw.learn(hw.Dataset.from_records(plain, ignore=["id"]), "adaptive_ewma", **options)
    assert [len(set(parts)) for parts in zip(*fleet, strict=True)] == [2] * len(keys)
    expected = fleet.score_many(plain)
    assert np.isnan(expected).tolist() == [False] * 24 + [True] * 2
    whole = frame.selectExpr("*", *NESTED)
    streamed = run_once(
        hw.spark.stream(arriving_from(spark, whole, tmp_path / "in"), fleet, order_by="id"), tmp_path
    )
    for result in (hw.spark.score(frame, fleet, order_by="id").orderBy("id"), streamed):
        np.testing.assert_array_equal(result.toArrow()["anomaly_score"], expected)
    assert repr(streamed.select(whole.columns).toArrow().to_pylist()) == repr(whole.toArrow().to_pylist())


def test_attributes_of_every_type_are_those_of_plain_values(spark):
    frame = of_every_type(spark).selectExpr("*", "1 k")
    plain = frame.toArrow().to_pylist()
    with pytest.warns(hw.HornwatchWarning):  # Of the id, among others.
        fleet = hw.spark.learn(frame, "knn_distance", by="k", k=2)
    with pytest.warns(hw.HornwatchWarning):
        assert fleet == hw.learn(plain, "knn_distance", by="k", k=2)
    assert fleet.attribute_schema[-1].is_continuous
    scores = hw.spark.score(frame, fleet).toArrow()["anomaly_score"]
    np.testing.assert_allclose(scores, fleet.score_many(plain), rtol=0, atol=1e-12)
    for nested in NESTED:
        with refused("invalid_dataset", repr(nested.split()[-1])):
            hw.spark.learn(frame.selectExpr("k", nested), by="k")


def test_a_stream_needs_no_key_and_watches_durations(spark, tmp_path):
    frame = spark.range(14, numPartitions=1).selectExpr("id", "make_dt_interval(0, 0, 0, id * id / 8) value")
    judged = hw.spark.stream(
        arriving_from(spark, frame, tmp_path / "in"), "adaptive_ewma", order_by="id", min_data_points=10
    )
    expected = hw.stream("adaptive_ewma", min_data_points=10).update_many(np.arange(14) ** 2 / 8)
    np.testing.assert_array_equal(run_once(judged, tmp_path).toArrow()["expected"], expected.expected)


def test_null_times_collated_keys_and_an_offset_as_the_sessions_zone(spark, tmp_path, request):
    spark.conf.set(setting := "spark.sql.session.timeZone", "GMT+05:30")
    request.addfinalizer(lambda: spark.conf.set(setting, "Europe/Berlin"))
    frame = spark.range(130, numPartitions=1).selectExpr(
        "id",
        "if(id = 125, null, timestamp_seconds(1790000000 + id div 2 * 3600)) time",
        "collate(if(id % 2 = 0, 'db', 'DB'), 'UTF8_LCASE') host",
        "sin(id) + id % 2 * 50 + if(id = 127, 900, 0) value",
    )
    fleet = hw.spark.learn(frame.where("id < 120").drop("id"), "seasonal", by="host", order_by="time")
    assert {key: model.clock.zone for key, model in fleet.items()} == {"DB": "+05:30", "db": "+05:30"}
    by_hour = hw.spark.learn(frame.where("id < 2").select("time", "value"), "z_score", by="time")
    assert list(by_hour) == [str(datetime.fromtimestamp(1790000000, UTC).replace(tzinfo=None))]
    fresh, ids = frame.where("id >= 120"), np.delete(np.arange(120, 130), 5)
    timed = {
        "time": [datetime.fromtimestamp(1790000000 + at // 2 * 3600, UTC) for at in ids.tolist()],
        "host": np.where(ids % 2, "DB", "db"),
        "value": np.sin(ids) + ids % 2 * 50 + 900 * (ids == 127),
    }
    arriving = arriving_from(spark, fresh, tmp_path / "in")
    streamed = run_once(hw.spark.stream(arriving, fleet, order_by="time", explain=True), tmp_path).toArrow()
    scored = hw.spark.score(fresh, fleet).toArrow()
    for result, wanted in (
        (scored, fleet.score_many(timed)),
        (streamed, fleet.stream().update_many(timed).score),
    ):
        np.testing.assert_allclose(result["anomaly_score"], np.insert(wanted, 5, np.nan))
        assert result["prediction"][5].as_py() == "unknown"
    assert streamed["reason"][7].as_py().startswith("value is 95")


def test_idle_keys_expire(spark, tmp_path, request):
    spark.conf.set(setting := "spark.sql.streaming.noDataMicroBatches.enabled", "false")
    request.addfinalizer(lambda: spark.conf.unset(setting))
    for hosts in ("'idle', 'busy'", "'busy'"):
        frame = spark.sql(f"select 0 id, 1d value, explode(array({hosts})) host")
        arriving = arriving_from(spark, frame, tmp_path / "in")
        judged = hw.spark.stream(arriving, "adaptive_ewma", by="host", order_by="id", expire_after=0.001)
        result = run_once(judged, tmp_path)
    states = spark.read.format("statestore").load(str(tmp_path / "checkpoint"))
    ((host, snapshot),) = states.select("key.*", "value.groupState.snapshot").collect()
    assert (host, load_bytes(snapshot.encode()).values_seen, result.count()) == ("busy", 2, 3)
    for span in (0, float("inf"), "1 day"):
        with refused("invalid_option", "expire_after"):
            hw.spark.stream(arriving, by="host", order_by="id", expire_after=span)


def test_the_manuals_examples(spark, tmp_path, capsys):
    # The JVM's working folder is not this test's.
    code = code_in(ROOT / "docs/spark.md", "python").replace('"examples/', f'"{ROOT}/examples/')
    for folder in ("arriving", "checkpoint", "readings"):
        code = code.replace(f'"{folder}"', repr(str(tmp_path / folder)))
    exec(code, {"spark": spark})
    assert "anomaly|" in capsys.readouterr().out
    assert spark.read.parquet(str(tmp_path / "readings")).count() == 480


@pytest.mark.parametrize("case", ["z_score", "ewma", "mahalanobis", "splits", "seasonal", "typed keys"])
def test_exported_sql(spark, case):
    def run(frame, query, table):
        distributed(spark, frame).coalesce(1).createOrReplaceTempView(table)
        return pl.from_arrow(spark.sql(query).where("prediction <> ''").toArrow())

    if case == "typed keys":
        test_sql.check_typed_keys(test_sql.Engine("spark", run))
        return
    if case == "seasonal":
        model, rows = test_sql.seasonal_fleet()
    elif case == "mahalanobis":
        model, rows = test_sql.mixed(case)
    elif case == "splits":
        model = hw.learn(test_sql.BASELINE[["a"]], "isolation_forest", number_of_trees=2)
        rows = test_sql.at_splits(model)
    else:
        model, rows = test_sql.learned(case), test_sql.awkward(test_sql.BASELINE[:20])
    test_sql.Engine("spark", run).agrees(model, rows)


@pytest.mark.parametrize("name", ["learn", "score", "stream"])
def test_the_example_in_the_help(spark, name):
    run_example(getattr(hw.spark, name), spark=spark)


def test_ids_and_counters_get_no_weight_as_on_one_machine(spark):
    rows = EVENTS.with_columns(
        ref=pl.format("r{}", pl.int_range(1800)), km=pl.col("cpu.load").abs().cum_sum().over("host")
    )
    frame, options = spark.createDataFrame(rows.to_arrow()), {"by": "host", "false_alarm_rate": 0.01}
    with pytest.warns(hw.HornwatchWarning, match="identifier: 'ref'; a counter: 'km'"):
        fleet = hw.spark.learn(frame, "z_score", order_by="time", **options)
    with pytest.warns(hw.HornwatchWarning, match="identifier: 'ref'; a counter: 'km'"):
        assert fleet == hw.learn(rows, "z_score", **options)
    scores = hw.spark.score(frame.drop("km"), fleet).toArrow()["anomaly_score"]
    np.testing.assert_allclose(scores, fleet.score_many(rows), atol=1e-12)
    assert hw.spark.learn(frame, "z_score", by="host", columns="km")["a"].diagnostics.attribute_names == (
        "km",
    )
