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
_SQLITE_FRACTION = " * 1000000 + CAST(ROUND(CAST('0' || SUBSTR({0}, 20) AS REAL) * 1000000) AS INTEGER))"

_ENGINES = (
    Engine(
        "duckdb",
        double="DOUBLE",
        single="FLOAT",
        text="TEXT",
        infinity="CAST('{0}Infinity' AS DOUBLE)",
        number="CAST({0} AS DOUBLE)",
        nan="CAST('NaN' AS DOUBLE)",
        wall_clock="EPOCH_US(CAST({0} AS TIMESTAMP))",
        has_zone="(TYPEOF({0}) = 'TIMESTAMP WITH TIME ZONE')",
        instant="EPOCH_US({0})",
        failure="ERROR({0})",
        fence="UNNEST([{0}])",
        exclude="EXCLUDE",
    ),
    Engine(
        "postgres",
        double="FLOAT8",
        single="FLOAT4",
        text="TEXT",
        infinity="CAST('{0}Infinity' AS FLOAT8)",
        number="NULLIF(CAST({0} AS FLOAT8), 'NaN')",
        nan=None,
        wall_clock="CAST(EXTRACT(EPOCH FROM CAST({0} AS TIMESTAMP)) * 1000000 AS BIGINT)",
        has_zone="(PG_TYPEOF({0}) = CAST('timestamptz' AS REGTYPE))",
        instant="CAST(EXTRACT(EPOCH FROM {0}) * 1000000 AS BIGINT)",
        failure="CAST({0} AS FLOAT8)",
        fence="OFFSET 0",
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
        infinity="CAST('{0}Infinity' AS DOUBLE)",
        number="CAST({0} AS DOUBLE)",
        nan="CAST('NaN' AS DOUBLE)",
        wall_clock="TIMESTAMPDIFF(MICROSECOND, TIMESTAMP_NTZ '1970-01-01 00:00:00', CAST({0} AS TIMESTAMP_NTZ))",
        has_zone="(TYPEOF({0}) = 'timestamp' OR TYPEOF({0}) = 'string' AND CAST({0} AS STRING) RLIKE ':.*[Z+-]')",
        instant="UNIX_MICROS(CAST({0} AS TIMESTAMP))",
        failure="RAISE_ERROR({0})",
        fence="EXPLODE(ARRAY({0}))",
        exclude="EXCEPT",
        # This function's body is interpreted. Generating Java for a forest exhausts the driver's memory.
        bulky="ZIP_WITH(ARRAY(0), ARRAY(0), (_hw_a, _hw_b) -> {0})[0]",
        # Planning so many already takes many seconds.
        most_steps=45,
    ),
    Engine(
        "sqlite",
        double="REAL",
        single=None,
        text="TEXT",
        infinity="{0}9e999",
        # Any column may hold text, which a plain cast would read as 0.
        number="CASE WHEN CAST({0} AS REAL) = {0} THEN CAST({0} AS REAL) WHEN LOWER({0}) NOT IN ('', 'nan') THEN "
        + _SQLITE_FAILURE.format("'not a number: ' || {0}")
        + " END",
        nan=None,
        wall_clock="(STRFTIME('%s', SUBSTR({0}, 1, 19))" + _SQLITE_FRACTION,
        has_zone="({0} GLOB '*:*[Z+-]*')",
        instant="(STRFTIME('%s', SUBSTR({0}, 1, 19) || LTRIM(SUBSTR({0}, 20), '.0123456789'))"
        + _SQLITE_FRACTION,
        failure=_SQLITE_FAILURE,
        fence="LIMIT -1 OFFSET 0",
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
