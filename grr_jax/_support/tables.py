"""What data frames of any library have in common."""

from typing import Any


def header(table: Any) -> list[Any] | None:
    """A table's column names, or None for anything else."""
    # Arrow's `columns` are the columns themselves. Its class is asked, since a pandas frame takes
    # any column's name for an attribute.
    if hasattr(type(table), "column_names") and hasattr(type(table), "schema"):
        return list(table.column_names)
    return list(table.columns) if hasattr(table, "columns") else None
