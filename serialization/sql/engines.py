"""Where the engines differ: how they spell numbers, names and times, and how much they can hold."""

import math
from dataclasses import dataclass

from sqlglot import exp

from anomaly_protocols.errors import OptionError, quoted, suggestion

# SQLite reads decimals with an error of its own. So many digits lie far enough from any rounding boundary.
_SAFE_DIGITS = 18


@dataclass(frozen=True)
class Engine:
    """The texts are templates, whose `{0}` is an expression."""

    name: str
    double: str
    # Single precision, if there is such a type.
    single: str | None
    text: str
    # A cell as text that is compared letter by letter, whatever its column's collation.
    label: str
    # Whether a cell's type is one of numbers; single precision; a duration.
    is_number: str
    is_single: str
    is_duration: str
    infinity: str
    # A cell as a double. It may be NaN only where `nan` is given.
    number: str
    nan: str | None
    # A time as microseconds on its own wall clock, whether it has a zone, and if so its microseconds in UTC.
    wall_clock: str
    has_zone: str
    instant: str
    # Stops the query with a message, in the place of a double.
    failure: str
    # Keeps the planner from pasting each step into the next, which takes exponential time.
    fence: str
    # The word that drops columns from `*`. Without one, the steps run in a subquery for each row.
    exclude: str | None = None
    # Around a large expression that is given a name.
    bulky: str = "{0}"
    # A cell as clients and exports print it, where that is not its cast to text.
    printed: str = "{0}"
    # A text without the characters {1} at its start, and at its end.
    left_trim: str = "LTRIM({0}, {1})"
    right_trim: str = "RTRIM({0}, {1})"
    has_booleans: bool = True
    has_lateral: bool = True
    divides_integers: bool = False
    # Whether overflow and underflow are errors.
    traps: bool = False
    folds_names: bool = True
    greatest: str = "GREATEST"
    least: str = "LEAST"
    most_name_bytes: float = math.inf
    most_columns: int = 2000
    most_steps: int = 150
    most_nesting: int = 20
    most_bytes: int = 500_000_000

    def digits(self, number: float) -> str:
        """A finite number, so that the engine reads back every bit."""
        is_short_and_exact = abs(number) < 1e9 and float(number * 16).is_integer()
        return (
            repr(float(number))
            if self.name != "sqlite" or is_short_and_exact
            else f"{number:#.{_SAFE_DIGITS}g}"
        )

    def literal(self, value: float | str | None) -> str:
        """A float is a double, never a decimal."""
        if value is None:
            return "NULL"
        if isinstance(value, str):
            return self._string(value)
        if isinstance(value, int):
            return str(int(value))
        if math.isinf(value):
            return self.infinity.format("-" * (value < 0))
        digits = self.digits(value)
        if self.name == "postgres":
            return f"{digits}::FLOAT8"
        return digits if "e" in digits or self.name == "sqlite" else f"{digits}e0"

    def _string(self, text: str) -> str:
        self._check_text(text)
        # Spark replaces ${name} anywhere in a statement, before it is parsed.
        written = exp.Literal.string(text).sql(self.name, copy=False)
        return written.replace("${", r"\u0024{") if self.name == "spark" else written

    def identifier(self, name: str) -> str:
        self._check_text(name)
        if not name or len(name.encode()) > self.most_name_bytes or (self.name == "spark" and "${" in name):
            raise OptionError(
                "unsupported_export", f"{self.name} cannot hold the name {quoted(name)}; rename it"
            )
        return exp.to_identifier(name, quoted=True).sql(self.name)

    def _check_text(self, text: str) -> None:
        if "\0" in text:
            raise OptionError("unsupported_export", f"SQL cannot hold the null character in {quoted(text)}")

    def check_size(self, count: int, most: int, what: str) -> None:
        if count > most:
            raise OptionError(
                "too_large",
                f"the query needs {count:,} {what}, and the limit for {self.name} is {most:,}; "
                "learn a smaller model, or score in Python",
            )


_SQLITE_FAILURE = "JSON_EXTRACT('[]', {0})"
# SQLite rounds to milliseconds, and reads only some of the offsets of ISO 8601. So a time is taken apart.
_SQLITE_ZONE = "LTRIM(SUBSTR({0}, 12), '0123456789:. ')"
_SQLITE_CLOCK = f"SUBSTR({{0}}, 1, LENGTH({{0}}) - LENGTH({_SQLITE_ZONE}))"
_SQLITE_OFFSET = f"REPLACE({_SQLITE_ZONE}, ':', '') || '00'"
_SQLITE_HHMM = f"CAST(SUBSTR({_SQLITE_OFFSET}, 1, 5) AS INTEGER)"
_SQLITE_WALL_CLOCK = (
    f"CASE WHEN {{0}} GLOB '????-??-??*' AND ({_SQLITE_ZONE} IN ('', 'Z', 'z') "
    f"OR {_SQLITE_ZONE} GLOB '[+-][0-2][0-9]' OR {_SQLITE_OFFSET} GLOB '[+-][0-2][0-9][0-5][0-9]00') "
    f"THEN STRFTIME('%s', UPPER(SUBSTR({_SQLITE_CLOCK}, 1, 19))) * 1000000 "
    f"+ CAST(ROUND(1000000 * ('0' || SUBSTR({_SQLITE_CLOCK}, 20))) AS INTEGER) END"
)
# Beside NULL, a domain becomes its base type.
_POSTGRES_TYPE = "PG_TYPEOF(COALESCE({0}, NULL))"
_ZONE_IN_TEXT = "':.*([Zz+-]|UTC)'"


def _postgres_type_in(*names: str) -> str:
    types = ", ".join(f"CAST('{name}' AS REGTYPE)" for name in names)
    return f"({_POSTGRES_TYPE} IN ({types}))"


_ENGINES = (
    Engine(
        "duckdb",
        double="DOUBLE",
        single="FLOAT",
        text="TEXT",
        # A decimal with no room for whole digits is cast to .5.
        label="(CASE WHEN TYPEOF({0}) LIKE 'DECIMAL%' THEN REGEXP_REPLACE(CAST({0} AS TEXT), '^(-?)[.]', '\\10.') "
        'ELSE CAST({0} AS TEXT) END COLLATE "C")',
        is_number="REGEXP_MATCHES(TYPEOF({0}), '^(DECIMAL.*|FLOAT|DOUBLE|[A-Z]*INT|U?INTEGER)$')",
        is_single="(TYPEOF({0}) = 'FLOAT')",
        is_duration="(TYPEOF({0}) = 'INTERVAL')",
        infinity="CAST('{0}Infinity' AS DOUBLE)",
        number="CAST({0} AS DOUBLE)",
        nan="CAST('NaN' AS DOUBLE)",
        wall_clock="EPOCH_US(CAST({0} AS TIMESTAMP))",
        has_zone="(TYPEOF({0}) IN ('TIMESTAMP WITH TIME ZONE', 'TIMESTAMPTZ_NS') OR TYPEOF({0}) LIKE 'VARCHAR%' "
        f"AND REGEXP_MATCHES(CAST({{0}} AS TEXT), {_ZONE_IN_TEXT}))",
        instant="EPOCH_US(CAST({0} AS TIMESTAMPTZ))",
        failure="ERROR({0})",
        fence="UNNEST([{0}])",
        exclude="EXCLUDE",
    ),
    Engine(
        "postgres",
        double="FLOAT8",
        single="FLOAT4",
        text="TEXT",
        label='(CAST({0} AS TEXT) COLLATE "C")',
        is_number=_postgres_type_in("int2", "int4", "int8", "numeric", "float4", "float8"),
        is_single=_postgres_type_in("float4"),
        is_duration=_postgres_type_in("interval"),
        infinity="CAST('{0}Infinity' AS FLOAT8)",
        number="NULLIF(CAST({0} AS FLOAT8), 'NaN')",
        nan=None,
        wall_clock="CAST(EXTRACT(EPOCH FROM CAST({0} AS TIMESTAMP)) * 1000000 AS BIGINT)",
        has_zone=f"({_postgres_type_in('timestamptz')} OR NOT {_postgres_type_in('timestamp', 'date')} "
        f"AND CAST({{0}} AS TEXT) ~ {_ZONE_IN_TEXT})",
        instant="CAST(EXTRACT(EPOCH FROM CAST({0} AS TIMESTAMPTZ)) * 1000000 AS BIGINT)",
        failure="CAST({0} AS FLOAT8)",
        fence="OFFSET 0",
        printed="CASE WHEN {0} IS NOT NULL THEN CONCAT({0}) END",
        divides_integers=True,
        traps=True,
        folds_names=False,
        most_name_bytes=63,
        most_columns=1600,
    ),
    Engine(
        "spark",
        double="DOUBLE",
        single="FLOAT",
        text="STRING",
        label="(CAST({0} AS STRING) COLLATE UTF8_BINARY)",
        is_number="(TYPEOF({0}) RLIKE '^(decimal.*|float|double|[a-z]*int)$')",
        is_single="(TYPEOF({0}) = 'float')",
        is_duration="(TYPEOF({0}) LIKE 'interval%')",
        infinity="CAST('{0}Infinity' AS DOUBLE)",
        number="CAST({0} AS DOUBLE)",
        nan="CAST('NaN' AS DOUBLE)",
        wall_clock="TIMESTAMPDIFF(MICROSECOND, TIMESTAMP_NTZ '1970-01-01 00:00:00', CAST({0} AS TIMESTAMP_NTZ))",
        has_zone="(TYPEOF({0}) = 'timestamp' OR TYPEOF({0}) LIKE 'string%' "
        f"AND CAST({{0}} AS STRING) RLIKE {_ZONE_IN_TEXT})",
        instant="UNIX_MICROS(CAST({0} AS TIMESTAMP))",
        failure="RAISE_ERROR({0})",
        fence="EXPLODE(ARRAY({0}))",
        exclude="EXCEPT",
        # This function's body is interpreted. Generating Java for a forest exhausts the driver's memory.
        bulky="ZIP_WITH(ARRAY(0), ARRAY(0), (_hw_a, _hw_b) -> {0})[0]",
        left_trim="TRIM(LEADING {1} FROM {0})",
        right_trim="TRIM(TRAILING {1} FROM {0})",
        # Planning so many already takes many seconds.
        most_steps=45,
    ),
    Engine(
        "sqlite",
        double="REAL",
        single=None,
        text="TEXT",
        label="(CAST({0} AS TEXT) COLLATE BINARY)",
        is_number="(TYPEOF({0}) IN ('integer', 'real'))",
        is_single="FALSE",
        is_duration="FALSE",
        infinity="{0}9e999",
        # Any column may hold text, which a plain cast would read as 0.
        number="CASE WHEN CAST({0} AS NUMERIC) = {0} THEN CAST({0} AS REAL) WHEN LOWER({0}) NOT IN ('', 'nan') THEN "
        + _SQLITE_FAILURE.format("'not a number: ' || {0}")
        + " END",
        nan=None,
        wall_clock=_SQLITE_WALL_CLOCK,
        has_zone=f"({_SQLITE_ZONE} <> '')",
        instant=f"({_SQLITE_WALL_CLOCK} - ({_SQLITE_HHMM} / 100 * 60 + {_SQLITE_HHMM} % 100) * 60000000)",
        failure=_SQLITE_FAILURE,
        fence="LIMIT -1 OFFSET 0",
        has_booleans=False,
        has_lateral=False,
        divides_integers=True,
        greatest="MAX",
        least="MIN",
        # Its parser's stack has 100 places.
        most_nesting=6,
    ),
)


def engine_named(dialect: str) -> Engine:
    for engine in _ENGINES:
        if engine.name == dialect:
            return engine
    names = [engine.name for engine in _ENGINES]
    raise OptionError(
        "invalid_option", f"there is no dialect {quoted(dialect)}; {suggestion(str(dialect), names)}"
    )
