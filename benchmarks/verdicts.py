"""Check the paired comparison's verdicts in short runs against those of a full frozen run.

The run is cut into blocks, and each block is compared with the baseline as if it were a run of its
own. A cell is clear if its difference over all replications exceeds 3.3 standard errors.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from rmbc.study.analysis.comparison import compare
from rmbc.study.analysis.io import CELL, read_run
from rmbc.study.types import HEADLINE_MEASURES

KEYS = [*CELL, "metric"]
CLEAR_STANDARD_ERRORS = 3.3


def clear_signs(rows: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """Give each cell the sign of its difference if that is clear, and else 0."""
    whole = compare(rows, baseline)
    clear = whole["difference"].abs() > CLEAR_STANDARD_ERRORS * whole["mcse"]
    return whole[KEYS].assign(clear_sign=np.sign(whole["difference"]) * clear)


def verdicts_in_blocks(rows: pd.DataFrame, baseline: str, size: int) -> pd.DataFrame:
    """Give the comparisons of all blocks of `size` replications, one below the other."""
    blocks = rows.groupby((rows["replication"] - 1) // size)
    return pd.concat(compare(block, baseline) for _, block in blocks)


def rates(cells: pd.DataFrame) -> tuple[float, float]:
    """Give the % of clear cells that are decided, and of verdicts that contradict a clear cell."""
    decided, clear = cells["verdict"] != "undecided", cells["clear_sign"] != 0
    contradicting = decided & clear & (np.sign(cells["difference"]) != cells["clear_sign"])
    return 100 * decided[clear].mean(), 100 * contradicting.sum() / decided.sum()


def main() -> None:
    """Print the two rates for each size of block."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--run", type=Path, default=Path(__file__).resolve().parents[1] / "results/reference"
    )
    parser.add_argument("--baseline", default="RMBC")
    options = parser.parse_args()
    rows = read_run(options.run)[0]
    signs = clear_signs(rows, options.baseline)
    print("Replications  Measures  Clear cells decided, %  Verdicts that contradict, %")
    for size in (10, 20, 50):
        cells = verdicts_in_blocks(rows, options.baseline, size).merge(signs, on=KEYS)
        shown = cells["metric"].isin(HEADLINE_MEASURES)
        for name, part in (("shown", cells[shown]), ("others", cells[~shown]), ("all", cells)):
            decided, contradicting = rates(part)
            print(f"{size:12}  {name:8}  {decided:22.1f}  {contradicting:27.2f}")


if __name__ == "__main__":
    main()
