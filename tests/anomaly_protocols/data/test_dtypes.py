"""Every dtype of pandas, polars and Arrow means what its plain Python values mean. Spark's are in test_spark."""

import datetime as dt
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import hornwatch as hw
from anomaly_protocols.data.dataset import as_dataset
from anomaly_protocols.data.keys import group_rows, key_of
from anomaly_protocols.data.rows import RowEncoder
from anomaly_protocols.data.tables import as_table
from anomaly_protocols.data.timed import checked_instants
from hornwatch.reading.form import Form
from hornwatch.reading.formats import read_sheet
from tests.support import refused, reloaded

BIG = 1234567890123456789
BERLIN = "Europe/Berlin"
TIMES = st.datetimes(dt.datetime(1960, 1, 1), dt.datetime(2100, 1, 1)).map(lambda time: time.replace(fold=0))
SPANS = st.timedeltas(dt.timedelta(days=-50), dt.timedelta(days=50))
WORDS = st.sampled_from(["a", "B", "007", "é"])


def in_unit(values, unit):
    size = {"s": 10**6, "ms": 1000}.get(unit, 1)

    def floored(value):
        microseconds = value.microseconds if isinstance(value, dt.timedelta) else value.microsecond
        return value - dt.timedelta(microseconds=microseconds % size)

    return values.map(floored)


def decimals(digits, scale):
    whole = st.integers(-999, 999) | st.integers(10**digits - 3, 10**digits - 1)
    return whole.map(lambda number: Decimal(f"{number}e-{scale}"))


def kinds():
    """(values, Arrow types, polars types, pandas types)."""
    for name in (f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)):
        ends = np.iinfo(name.lower())
        values = st.integers(0, 9) | st.integers(ends.max - 2, ends.max) | st.just(ends.min)
        yield values, [getattr(pa, name.lower())()], [getattr(pl, name)], [name, name.lower()]
    yield st.integers(0, 3) | st.integers(2**100, 2**100 + 2), [], [pl.Int128, pl.UInt128], [object]
    yield st.integers(BIG, BIG + 3), [pa.dictionary(pa.int8(), pa.int64())], [], ["category"]
    yield st.floats(-99, 99, width=16), [pa.float16()], [pl.Float16], ["float16"]
    yield st.floats(-99, 99, width=32), [pa.float32()], [pl.Float32], ["float32", "Float32"]
    runs = pa.run_end_encoded(pa.int32(), pa.float64())
    yield st.floats(-99, 99), [pa.float64(), runs], [pl.Float64], ["float64", "Float64", "Sparse[float64]"]
    yield st.booleans(), [pa.bool_()], [pl.Boolean], ["bool", "boolean"]
    texts = [pa.string(), pa.large_string(), pa.string_view(), pa.dictionary(pa.int8(), pa.string())]
    words = [pl.String, pl.Categorical, pl.Enum(["a", "B", "007", "é"])]
    yield WORDS, texts, words, ["str", "string[python]", "string[pyarrow]", "category", object]
    yield WORDS.map(str.encode), [pa.binary(), pa.large_binary(), pa.binary_view()], [pl.Binary], [object]
    for digits, scale in ((5, 2), (38, 0), (38, 18)):
        arrow = [pa.decimal128(digits, scale), pa.decimal256(digits, scale)]
        yield decimals(digits, scale), arrow, [pl.Decimal(digits, scale)], [object]
    yield decimals(5, 2), [pa.decimal32(5, 2), pa.decimal64(5, 2)], [], []
    yield TIMES.map(dt.datetime.date), [pa.date32(), pa.date64()], [pl.Date], [object]
    yield in_unit(TIMES, "ms").map(dt.datetime.time), [pa.time32("ms"), pa.time64("ns")], [pl.Time], [object]
    for unit in ("s", "ms", "us", "ns"):
        times, in_polars = in_unit(TIMES, unit), unit != "s"
        aware = times.map(lambda time: time.replace(tzinfo=dt.UTC).astimezone(ZoneInfo(BERLIN)))
        for values, zone, spelled in ((times, None, unit), (aware, BERLIN, f"{unit}, {BERLIN}")):
            polars = [pl.Datetime(unit, zone)] if in_polars else []
            yield values, [pa.timestamp(unit, zone)], polars, [f"datetime64[{spelled}]"]
        polars = [pl.Duration(unit)] if in_polars else []
        yield in_unit(SPANS, unit), [pa.duration(unit)], polars, [f"timedelta64[{unit}]"]
    yield SPANS, [], [], ["category", object]
    pairs = st.lists(st.integers(0, 2), min_size=2, max_size=2)
    lists = [pa.list_(pa.int8()), pa.large_list(pa.int8()), pa.list_(pa.int8(), 2), pa.list_view(pa.int8())]
    yield pairs, lists, [pl.List(pl.Int8), pl.Array(pl.Int8, 2)], [object]
    yield (
        st.fixed_dictionaries({"a": WORDS}),
        [pa.struct({"a": pa.string()})],
        [pl.Struct({"a": pl.String})],
        [],
    )
    yield st.none(), [pa.null()], [pl.Null], []


def frame_of(library, dtype, cells):
    others = np.arange(len(cells)) ** 2.0
    if library == "polars":
        return pl.DataFrame({"odd": pl.Series(cells, dtype=dtype), "v": others})
    if library == "pandas":
        return pd.DataFrame({"odd": pd.Series(cells, dtype=dtype), "v": others})
    table = pa.table({"odd": pa.array(cells, dtype), "v": others})
    return table if library == "arrow" else table.to_pandas(types_mapper=pd.ArrowDtype)


CASES = [
    pytest.param(
        values,
        {"arrow": arrow, "pandas[arrow]": arrow, "polars": polars, "pandas": pandas},
        id=str([*arrow, *polars, *pandas][0]),
    )
    for values, arrow, polars, pandas in kinds()
]


def as_attribute(data, records):
    dataset = as_dataset(data)
    encoded, encoder = dataset.table.encode(dataset.schema), RowEncoder(dataset.schema)
    np.testing.assert_array_equal(encoded, np.vstack([encoder.encode(row) for row in records]))
    return dataset.schema, np.where(np.isnan(encoded), None, encoded).tolist()


def as_key(data, records):
    groups = {key: rows.tolist() for key, rows in group_rows(as_table(data), ["odd"]).items()}
    assert len(groups) == len({(row["odd"] is None, repr(row["odd"] or 0)) for row in records})
    for key, rows in groups.items():
        assert {key_of([records[row]["odd"]], ["odd"]) for row in rows} == {key}
    return groups


def as_time(data, records):
    instants = checked_instants(as_dataset(data, infer_schema=False), "odd")
    return instants.values.tolist(), instants.zone


def outcome(role, data, records):
    try:
        return role(data, records)
    except hw.HornwatchError as error:
        assert "'odd'" in str(error) or error.kind == "missing_time"  # noqa: PT017
        return error.kind


def holds_nulls(dtype):
    return not (isinstance(dtype, str) and dtype.startswith(("int", "uint", "bool")) and dtype != "boolean")


@pytest.mark.parametrize(("values", "dtypes"), CASES)
@settings(max_examples=max(3, settings.default.max_examples // 10), phases=[Phase.generate])
@given(data=st.data())
def test_a_column_means_what_its_values_mean(values, dtypes, data):
    cells, roles = data.draw(st.lists(values, min_size=4, max_size=4)), (as_attribute, as_key, as_time)
    for column in (cells, [*cells, None, cells[0]]):
        records = [{"odd": cell, "v": row**2.0} for row, cell in enumerate(column)]
        expected = [outcome(role, records, records) for role in roles]
        for library, own in dtypes.items():
            for dtype in own if column is cells else filter(holds_nulls, own):
                frame = frame_of(library, dtype, column)
                assert [outcome(role, frame, records) for role in roles] == expected, (library, dtype)


@pytest.mark.parametrize(
    "make", [list, pd.Series, pl.Series, pa.array, lambda spans: np.array(spans, "m8[us]")]
)
def test_durations_are_seconds(make):
    milliseconds = [95, 100, 105, 100]
    model = hw.learn({"latency": make([dt.timedelta(milliseconds=each) for each in milliseconds])}, "z_score")
    assert model == hw.learn({"latency": [each / 1000 for each in milliseconds]}, "z_score")
    assert model.predict([dt.timedelta(milliseconds=100)]) == "normal"
    assert model.predict([np.timedelta64(100, "s")]) == "anomaly"


def test_a_model_that_has_durations_as_categories_still_knows_them():
    words = ["0 days 00:00:01", "0 days 00:00:01", "0 days 00:00:02"]
    model = hw.learn({"span": words, "v": [1, 2, 3]}, "knn_distance", k=1)
    spans = pd.DataFrame({"span": pd.to_timedelta(words), "v": [1, 2, 3]})
    assert model.score_many(spans).tolist() == model.score_many(spans.assign(span=words)).tolist()


def test_long_ids_beside_a_null_are_whole():
    ids = [BIG, None, BIG + 1]
    columns = (
        pl.Series(ids),
        pa.array(ids),
        pd.Series(ids, dtype="Int64"),
        np.ma.masked_equal([BIG, 0, BIG + 1], 0),
    )
    for column in columns:
        assert hw.Dataset.from_frame({"id": column, "v": [1, 2, 3]}, id_attribute="id").ids.tolist() == ids
    assert (
        hw.Dataset.from_frame(pd.DataFrame({"v": [1, 2, 3]}, pd.Index(ids, dtype="Int64"))).ids.tolist()
        == ids
    )


def test_nanoseconds_are_cut_to_microseconds():
    times = pa.array([1_700_000_000_000_001_999, -1], pa.timestamp("ns", BERLIN))
    assert hw.Dataset.from_frame({"t": times}).times.view(np.int64).tolist() == [1_700_000_000_000_001, -1]


def test_a_column_that_cannot_be_read_is_named():
    with refused("invalid_dataset", "'odd'"):
        hw.learn(pa.table({"odd": pa.array([2**62], pa.timestamp("s"))}))


MOMENT = dt.datetime(2026, 1, 1, 12, tzinfo=ZoneInfo(BERLIN))
KEYS = [
    dt.date(2026, 1, 1),
    dt.datetime(2026, 1, 1, 12),
    MOMENT,
    dt.time(12, 30),
    Decimal("7.50"),
    Decimal("7.00"),
    Decimal("0.1000000000000000010"),
    Decimal(BIG),
    BIG,
]


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize("key", KEYS, ids=str)
def test_keys_match_between_files_and_frames(tmp_path, key, suffix):
    frame, path = pl.DataFrame({"k": [key] * 4, "v": [1.0, 2, 3, 2]}), tmp_path / f"keys.{suffix}"
    getattr(frame, f"write_{suffix}")(path)
    sources = (frame, read_sheet(path, Form().with_keys(["k"])).table())
    for learned in sources:
        fleet = hw.learn(learned, "z_score", by="k")
        for scored in sources:
            assert fleet.score_many(scored).tolist() == fleet[key].score_many(frame).tolist()


@pytest.mark.parametrize(
    ("stored", "key"),
    [
        ("2026-01-01", dt.date(2026, 1, 1)),
        ("2026-01-01 12:00:00+01:00", MOMENT),
        ("7.50", Decimal("7.50")),
        (float(BIG), Decimal(BIG)),
        ("0 days 00:00:01", dt.timedelta(seconds=1)),
    ],
)
def test_a_fleet_keeps_its_own_spelling_of_a_key(stored, key):
    fleet = reloaded(hw.Fleet({stored: hw.stream("adaptive_ewma").snapshot()}, "k"))
    running = fleet.stream()
    running.update({"k": key, "value": 1.0})
    running.update_many(pl.DataFrame({"k": [key], "value": [2.0]}))
    assert {own: model.values_seen for own, model in running.snapshot().items()} == {stored: 2}


@pytest.mark.parametrize(("one", "other"), [("1.1", "1.10"), (7, "007"), (BIG, BIG + 1), (BIG, float(BIG))])
def test_keys_that_only_look_alike_stay_apart(one, other):
    assert other not in hw.learn({"k": [one] * 2, "v": [1, 2]}, "z_score", by="k")


DAYS = pd.DataFrame({"T": pd.date_range("2026-01-01", periods=72, freq="h", tz="America/New_York"), "V": 1.0})
TABLES = {
    "arrow": pa.table(DAYS),
    "pandas[arrow]": DAYS.convert_dtypes(dtype_backend="pyarrow"),
    "lazy": pl.from_pandas(DAYS).lazy(),
    "offset": DAYS.assign(
        T=DAYS["T"].dt.tz_localize(None).dt.tz_localize(dt.timezone(dt.timedelta(hours=5.5)))
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_trends_count_local_days_in_any_frame(name):
    trends = hw.MetricFrame(TABLES[name], index_name="t", metric_name="v", step="day").fit_trends()
    assert list(trends.find_anomalies(return_all_points=True)["metric_value"]) == [24, 24, 24]


def test_long_numbers_beside_a_null_keep_their_roles_in_a_file(tmp_path):
    long, spans = [1_700_000_000_000_000_001, None], [dt.timedelta(seconds=1)] * 2
    pl.DataFrame({"time": long, "id": long, "k": spans, "v": [1, 2]}).write_parquet(
        path := tmp_path / "a.parquet"
    )
    with pytest.warns(hw.HornwatchWarning, match="identifier: 'id'"):
        dataset = hw.read_dataset(path, categorical=["k"])
    assert (dataset.instants.name, list(hw.learn(dataset, "z_score", by="k"))) == ("time", ["0:00:01"])
