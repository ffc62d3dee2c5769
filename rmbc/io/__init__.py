"""File input and output.

`files` locates the shipped files and writes atomically. `table` reads a user's table as text, and
`columns` chooses its features and converts them to numbers.
"""
