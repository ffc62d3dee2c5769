"""Decide whether a stored result is stale. Snakemake cannot, as it does not see imported modules.

A stored fit is stale when any of these has changed:

- the method's parameters, time limit or code, including the files and libraries that it imports;
- the harness, which is the code that draws, fits and scores;
- the version of numpy, scipy, scikit-learn, numba or llvmlite;
- the setting: its definition, its seed, or the generator or file behind it.

The first three are hashed into the name of the method's folder, and the setting into each line of
the journal. A stale fit is therefore not deleted, but no longer found. Comments, docstrings and
layout do not count as code. An edit to a custom measure refits nothing.

A report is stale when a fit is missing, or after a change to the study, to any source file of
`rmbc`, to the published figures, to a frozen run, or to what a frozen method imported.

A frozen row is stale when the method's code, what it imported, or the harness has changed since the
freeze. It is still shown, with a mark. A row with other parameters or other data is not used.

fingerprint     hash one file or library
ast_slice       the part of a user's file that one function or class needs
static_imports  find dependencies by reading import statements
import_tracker  find the remaining ones while a method runs, and detect edits during a run
journal         store the fits, in folders named after their dependencies
stamps          the hashes for reports and frozen rows
"""
