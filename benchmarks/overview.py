"""Draw every method in every kind of setting, from the stored summaries."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rmbc import _canvas
from rmbc.study.analysis.io import read_csv

ROOT = Path(__file__).resolve().parents[1]
METHODS = [
    *("RobustMixture", "RefinedRMBC", "ContaminatedMixture", "TMixture", "mclustnoise"),
    "RMBC",
    *("tclustoracle", "tclust2", "tclust", "otrimle", "mclust", "GaussianMixture"),
]
# By title: the folder, and a pattern for the scenarios that are shown.
KINDS = {
    "The paper's, clean": ("reference", "clean", "."),
    "The paper's, contaminated": ("reference", "contaminated", "."),
    "Broken assumptions": ("studies/assumptions", "contaminated", "."),
    "Many outliers": ("studies/breakdown", "contaminated", r"=0\.[24]"),
    "Real data, 10 % outliers": ("studies/real", "contaminated", r"=0\.1@"),
}
_WORDS = {
    r"@contamination=0\.1@": "@",
    r"@contamination=0\.(\d)": r", \g<1>0 %",
    "@standardise=false": ", raw",
    "@standardise=true": ", standardised",
}


def means(metric: str) -> pd.DataFrame:
    """Give a measure's means, with a row for each kind and scenario."""
    tables = {}
    for kind, (folder, condition, pattern) in KINDS.items():
        cells = read_csv(ROOT / "results" / folder / "summary.csv")
        cells = cells[(cells["condition"] == condition) & cells["scenario"].str.contains(pattern)]
        names = cells["scenario"].replace(_WORDS, regex=True)
        own = cells.assign(scenario=names)[cells["metric"] == metric]
        table = own.pivot(index="scenario", columns="method", values="mean")
        tables[kind] = table.reindex(index=names.unique(), columns=METHODS)
    return pd.concat(tables)


def _draw(panel: Axes, table: pd.DataFrame, badness: np.ndarray, digits: int) -> None:
    panel.imshow(badness, cmap="Oranges", vmin=0, vmax=1.25, aspect="auto")
    for (row, column), value in np.ndenumerate(table.to_numpy()):
        text = "" if np.isnan(value) else f"{value:.{digits * (value < 9.95)}f}"
        panel.text(column, row, text, ha="center", va="center", fontsize=8)
    panel.set_xticks(range(len(METHODS)), METHODS, rotation=40, ha="left", fontsize=9)
    panel.tick_params(length=0, labeltop=True, labelbottom=False)
    panel.spines[:].set_visible(False)
    kinds = table.index.get_level_values(0)
    for row in np.flatnonzero(kinds[1:] != kinds[:-1]):
        panel.axhline(row + 0.5, color="black", linewidth=0.8)


def main() -> None:
    """Write docs/figures/overview.png, and print its numbers."""
    mcr, sensitivity = means("mcr"), means("sensitivity")
    figure = Figure(figsize=(12, 9.5), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    _draw(left, mcr, np.sqrt(np.minimum(mcr.to_numpy() / 40, 1)), 1)
    _draw(right, sensitivity, 1 - sensitivity.to_numpy() / 100, 0)
    left.set_yticks(range(len(mcr)), mcr.index.get_level_values(1), fontsize=9)
    left.set_title("Regular rows misclassified, %")
    right.set_title("Outliers found, %")
    kinds = mcr.index.get_level_values(0)
    middles = [np.flatnonzero(kinds == kind).mean() for kind in KINDS]
    margin = left.secondary_yaxis(-0.42)
    margin.set_yticks(
        middles, [kind.replace(", ", ",\n") for kind in KINDS], rotation=90, va="center"
    )
    margin.tick_params(length=0, labelsize=9)
    margin.spines[:].set_visible(False)
    _canvas.save(figure, ROOT / "docs" / "figures" / "overview.png")
    print(mcr.round(1).to_string(), sensitivity.round().to_string(), sep="\n\n")


if __name__ == "__main__":
    main()
