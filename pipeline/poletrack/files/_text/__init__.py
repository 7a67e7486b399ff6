"""Reads CSV, TSV and plain text, as instruments and spreadsheets save them.

`lines` decodes the file, and `logs` rewrites the output of a serial monitor as a table. `layout`
finds the table in the first lines, using `cells`, `splitting`, `header` and `titles`. `facts` reads
the rate and other metadata from the lines above the table. `rows` then parses the whole table once
with Arrow, using the column parsers in `parsers`.
"""
