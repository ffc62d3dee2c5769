"""File input and output.

`files` locates the shipped files and writes atomically. `table` reads a user's table as text,
`cells` knows the ways to write a number, and `columns` chooses the table's features.
"""
