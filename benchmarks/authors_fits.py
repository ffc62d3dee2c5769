"""Compare a run on the authors' data with their stored run, fit by fit.

Their file has one row a fit, with the columns study, scenario, condition, method, replication and
the measures. It is not ours to ship.
"""

import argparse
from pathlib import Path

import pandas as pd

from rmbc.study.analysis.io import CELL, read_run

ROOT = Path(__file__).resolve().parents[1]
SAME_MCR = 1e-5  # their file has eight digits


def paired_fits(run: Path, stored: Path) -> pd.DataFrame:
    """Join the fits that both runs have."""
    ours, record = read_run(run)
    study = "small" if record["configuration"]["judge"] == "authors_small" else "main"
    theirs = pd.read_csv(stored).query("study == @study", local_dict={"study": study})
    if (
        record["methods"].get("otrimle", {}).get("definition", {}).get("params", {}).get("start")
        == "svd"
    ):
        theirs = theirs[theirs["method"] != "otrimle"]  # their stored run has the raw start
    pairs = ours.merge(theirs, on=[*CELL, "replication"], suffixes=("", "_authors"))
    return pairs.assign(same=(pairs["mcr"] - pairs["mcr_authors"]).abs() < SAME_MCR)


def main() -> None:
    """Print the share of fits with the authors' exact MCR, or one cell's largest differences."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, nargs="?", default=ROOT / "results/reference")
    parser.add_argument(
        "--stored", type=Path, default=ROOT.parent / "shared/reference/authors_replications.csv.gz"
    )
    parser.add_argument("--cell", nargs=3, metavar=("SCENARIO", "CONDITION", "METHOD"))
    options = parser.parse_args()
    if not options.stored.exists():
        parser.error(f"the authors' stored run is not at {options.stored}")
    pairs = paired_fits(options.run, options.stored)
    if options.cell:
        cell = pairs[(pairs[CELL] == options.cell).all(axis=1)].set_index("replication")
        gaps = (
            cell["kld"].mask(cell["kld_underflow"]).fillna(0) - cell["kld_authors"].fillna(0)
        ).abs()
        columns = ["mcr", "mcr_authors", "kld", "kld_authors", "kld_underflow"]
        print(cell.loc[gaps.nlargest(15).index, columns].round(3).to_string())
        return
    shares = pairs.pivot_table("same", CELL[:2], "method", sort=False, margins=True)
    print("Fits with the authors' exact MCR, %", (100 * shares).round(2).to_string(), sep="\n")


if __name__ == "__main__":
    main()
