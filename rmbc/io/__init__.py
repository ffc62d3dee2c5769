"""File input and output.

`files` locates the shipped files and writes atomically. `table` reads a user's table as text, from
the bytes that `source` gets, with `workbook` and `parquet` for those formats. `cells` knows the
ways to write a number, and `columns` chooses the table's features.
"""
