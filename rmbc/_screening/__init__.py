"""The steps that decide what a mixture sees of a table. None of them knows how it is fitted.

codes      values such as -999, which stand for a missing one
derived    columns that follow from others, such as a total or a ratio
log_scale  which columns to fit on a logarithmic scale
bad_cells  single wrong cells, found by their columns alone or under a fitted mixture
screen     the first three together, as a map that also applies to new rows
"""
