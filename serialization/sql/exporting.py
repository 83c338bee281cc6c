"""Which detectors export, and the function that exports them."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, TypeVar

from anomaly_protocols.errors import OptionError, quoted
from anomaly_protocols.extras import require_extra
from anomaly_protocols.fleets.fleet import Fleet, is_scorer
from anomaly_protocols.model import Model

Formula = TypeVar("Formula", bound=Callable[[Any], Any])

DEFAULT_TABLE, DEFAULT_DIALECT = "readings", "duckdb"

_BUILT_IN = ("simple", "multivariate", "seasonal", "regression")
_NEAREST_BY_NAME = {"one_class_svm": "mahalanobis", "auto": "mahalanobis"}
_formulas: dict[str, Callable[[Any], Any]] = {}


def register_sql(detector: str) -> Callable[[Formula], Formula]:
    """Give a detector of your own an SQL form, for `export_to_sql`.

    Args:
        detector: The detector's name.

    Returns:
        A decorator for a function from a `Query` to a table detector's raw statistic, or to a band detector's
        bands.

    >>> import hornwatch as hw
    >>> @hw.register_sql("largest_size")
    ... def largest_size(query):
    ...     return query.greatest(*(query.coalesce(abs(value), 0.0) for value in query.values))
    """

    def registered(formula: Formula) -> Formula:
        _formulas[detector] = formula
        return formula

    return registered


def export_to_sql(
    model: Model[Any] | Fleet,
    table: str | Sequence[str] = DEFAULT_TABLE,
    dialect: str = DEFAULT_DIALECT,
    *,
    anomaly_threshold: float | None = None,
) -> str:
    """Write a model as an SQL query, which scores rows inside a database. Needs the `sql` extra.

    Args:
        model: A model or a fleet, of a detector that has an SQL form.
        table: The table to score: one name, or its parts, as in ("plant", "readings").
        dialect: "duckdb", "postgres", "spark" or "sqlite".
        anomaly_threshold: The score from which a row is an anomaly. By default, the model's own.

    Returns:
        A query for the table's columns, `anomaly_score`, `prediction` and any band.

    >>> import hornwatch as hw
    >>> "anomaly_score" in hw.export_to_sql(hw.learn({"heat": [19, 21]}, "z_score"), "readings", "sqlite")
    True
    """
    require_extra("sql", "sqlglot")
    from serialization.sql.engines import engine_named
    from serialization.sql.query import Query
    from serialization.sql.scoring import added_columns
    from serialization.sql.statement import statement

    if not is_scorer(model):
        raise OptionError("invalid_option", f"only a detector's model exports to SQL, not {quoted(model)}")
    formula, query = _formula_of(model), Query(model, engine_named(dialect))
    return statement(query, table, added_columns(query, formula, model.threshold(anomaly_threshold)))


def _formula_of(model: Model[Any] | Fleet) -> Callable[[Any], Any]:
    for module in _BUILT_IN:
        import_module(f"{__package__}.{module}")
    name = model.options.name
    if any(getattr(each, "contrast", None) for each in model.every_model()):
        raise OptionError(
            "unsupported_export",
            "what was learned from known anomalies has no SQL form; use the policy filter",
        )
    if name not in _formulas:
        nearest = "isolation_forest" if model.options.family == "table" else "seasonal"
        raise OptionError(
            "unsupported_export",
            f"{name} has no SQL form; the nearest detector that has one is {_NEAREST_BY_NAME.get(name, nearest)}",
        )
    return _formulas[name]
