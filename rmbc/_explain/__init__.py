"""What a fitted mixture says about a table, in terms of the table's columns.

clustering  a mixture together with the rows that it labelled, from any fitted model
clusters    what each cluster is, and how far to trust it
outliers    which cells make a row an outlier
"""
