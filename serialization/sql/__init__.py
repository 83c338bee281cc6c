"""A model as one SELECT. sqlglot is imported only when one is written."""

from serialization.sql.exporting import export_to_sql, register_sql

__all__ = ["export_to_sql", "register_sql"]
