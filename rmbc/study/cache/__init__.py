"""Decide whether a stored result is stale. Snakemake cannot, as it does not see imported modules.

docs/changes.md lists what each result depends on. Three words are used for it:

fingerprint  the state of one dependency: a digest of a file, or the version of a library
hash         one value for many fingerprints, named after what it covers:
               source_hash   a method's code and what it imports
               imports_hash  the edits to the imports and files that show only while a method runs
               harness_hash  the code that draws, fits and scores
stamp        a file that only tells Snakemake whether a step is up to date; see `session.py`

fingerprint     fingerprint one file or library
ast_slice       the part of a user's file that one function or class needs
static_imports  find dependencies by reading import statements
import_tracker  find the remaining ones while a method runs, and detect edits during a run
file_tracker    find the files that it reads
functions       do both for custom measures and figures
journal         store the fits, in folders named after a hash of their dependencies
hashes          the hashes for reports and frozen rows
"""
