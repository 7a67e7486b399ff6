"""From a table of named columns, as text, Excel and Parquet give it, to channels.

`timing` finds the clock, `series` takes apart rows that belong to different channels, and
`channels` puts the rest on the clock's grid.
"""

from poletrack.files._columns.channels import as_source
from poletrack.files._columns.table import Column, Holds, Table

__all__ = ["Column", "Holds", "Table", "as_source"]
