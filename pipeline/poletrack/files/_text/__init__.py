"""CSV, TSV and plain text, as instruments and spreadsheets save them.

`lines` decodes the file, and `logs` makes a table of what a serial monitor prints. `layout` finds
the table in the first lines, with the help of `cells`, `splitting`, `header` and `titles`, and
`facts` reads what stands above it. `rows` then has Arrow parse all of it once, as `parsers` says.
"""
