"""Turns a table of named columns, from text, Excel or Parquet, into channels.

`timing` finds the time column, `series` separates rows that belong to different channels, and
`channels` puts the remaining columns on an evenly spaced time grid.
"""

from poletrack.files._columns.channels import as_source
from poletrack.files._columns.table import Column, Holds, Table

__all__ = ["Column", "Holds", "Table", "as_source"]
