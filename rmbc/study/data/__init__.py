"""Draw the data sets.

dataset    the entry point, `generate`, and the `Dataset` that it returns
synthetic  a scenario's true mixture and its outliers
bad_cells  spoil single cells
authors    the paper's own data sets, drawn in the order of the authors' R programs
r_stream   R's random number generator, which `authors` needs
custom     call a generator function, check its output, and add outliers
stability  find a generator whose data depend on the processor
tables     the generators that read a user's file or a packaged data set
"""
