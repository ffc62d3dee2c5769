"""Check that two runs have bit-identical rows but for the timings: same_rows.py DIR DIR."""

import sys
from pathlib import Path

import pandas as pd

from rmbc.study.analysis.io import read_run


def check_same_rows(first: Path, second: Path) -> int:
    """Raise if the rows differ; give their number."""
    ours, theirs = (read_run(folder)[0].drop(columns="seconds") for folder in (first, second))
    pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    return len(ours)


if __name__ == "__main__":
    print(f"All {check_same_rows(Path(sys.argv[1]), Path(sys.argv[2]))} rows are identical.")
