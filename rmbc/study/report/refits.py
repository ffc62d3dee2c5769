"""What a run changed, for the methods whose earlier results were in the same folder."""

import contextlib
from pathlib import Path

import pandas as pd

from rmbc.io.files import UserError
from rmbc.study.analysis import earlier
from rmbc.study.analysis.diff import Changes, Run, pair_fits
from rmbc.study.analysis.diff_text import BRIEF, describe
from rmbc.study.analysis.io import Record
from rmbc.study.analysis.results import Results

HEADING = "What changed since the earlier results in this folder"
_HASHED = ("definition", "source_hash", "harness_hash", "versions", "program_version")


def _refitted(results: Results, old: Run, names: list[str]) -> list[str]:
    """Return those methods that ran with other code or parameters, or gave other results."""
    pairs = pair_fits(results.rows, old.rows[old.rows["method"].isin(names)])
    then, now = old.record["methods"], results.record["methods"]
    return [
        str(name)
        for name, fits in pairs[pairs["@same_data"]].groupby("method", sort=False)
        if fits["@moved"].any() or any(then[name].get(key) != now[name].get(key) for key in _HASHED)
    ]


def changes_of(results: Results) -> Changes | None:
    """Compare the refitted methods with their earlier results, if there are any."""
    study, frames, records = results.study, [], []
    entries: Record = {}
    for copy, methods in earlier.latest_copies(study.folder).items():
        if fitted := [name for name in methods if study.is_fitted(name)]:
            with contextlib.suppress(UserError):  # a damaged copy must not cost the new results
                old = Run.read(copy)
                if names := _refitted(results, old, fitted):
                    frames.append(old.rows[old.rows["method"].isin(names)])
                    entries |= {name: old.record["methods"][name] for name in names}
                    records.append(old.record)
    if not frames:
        return None
    old = Run(pd.concat(frames), records[0] | {"methods": entries}, study.folder)
    rows = results.rows[results.rows["method"].isin(entries)]
    return Changes(old, Run(rows, results.record, study.folder))


def opening_lines(changes: Changes, path: Path) -> str:
    """Return the lines that open the closing message. `path` has the whole comparison."""
    text = describe(changes, BRIEF)
    rest = f" (all of it is in {path})" if text.is_cut else ""
    return f"{HEADING}{rest}:\n{text.plain()}\n\n"
