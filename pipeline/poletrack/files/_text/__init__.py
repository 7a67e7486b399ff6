"""CSV, TSV and plain text, as instruments and spreadsheets save them.

`lines` decodes the file, and `layout` finds the table in its first lines with the help of
`splitting` and `header`. `rows` parses all of it once, `cells` at a time if it must. `reader` keeps
the numbers in a temporary file, and times them by a column (`timing`) or by the `facts` above them.
"""

from poletrack.files._text.reader import read

__all__ = ["read"]
