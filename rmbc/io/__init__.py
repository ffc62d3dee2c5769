"""File input and output.

`table` reads a user's table as text, from the bytes that `source` gets, with `workbook` and
`parquet` for those formats. `cells` knows the ways to write a number, `units` those to add a unit
to it, and `columns` chooses the table's features.

`files` locates the shipped files and writes atomically. `output` sees that no file of the user's
is replaced, and `private` keeps this machine's paths out of what is written.
"""
