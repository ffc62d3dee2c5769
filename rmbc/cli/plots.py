"""The pictures that `rmbc fit` writes."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from rmbc import _canvas
from rmbc._kernels.jit import Floats
from rmbc._plotting import draw_columns

_MAX_COLUMNS = 4


def separating_columns(weights: Floats, means: Floats, covariances: Floats) -> list[int]:
    """Return up to four columns, each the one that adds most to the clusters' separation.

    The separation of some columns is the determinant of their total covariance over that of their
    covariance within the clusters, which is the inverse of Wilks's lambda.
    """
    within = np.einsum("k,kij->ij", weights, covariances)
    varying = np.flatnonzero(within.diagonal() > 0)
    scales = np.sqrt(within.diagonal()[varying])
    offsets = (means - weights @ means)[:, varying] / scales
    # The ridge keeps a column from winning only because it nearly repeats another.
    within = within[np.ix_(varying, varying)] / np.outer(scales, scales) + 0.05 * np.eye(
        len(scales)
    )
    total, chosen = within + offsets.T * weights @ offsets, list[int]()

    def separation(column: int) -> float:
        block = np.ix_([*chosen, column], [*chosen, column])
        return round(np.linalg.slogdet(total[block])[1] - np.linalg.slogdet(within[block])[1], 9)

    for _ in range(min(len(varying), _MAX_COLUMNS)):
        chosen.append(max((j for j in range(len(varying)) if j not in chosen), key=separation))
    return varying[chosen].tolist()


@_canvas.own_style()
def plot_pairs(path: Path, X: Floats, labels: np.ndarray, parameters: dict[str, Any]) -> None:
    """Draw each pair of the columns that separate the clusters best, the best pair first."""
    weights, means, covariances = (
        np.array(parameters[name]) for name in ("weights", "means", "covariances")
    )
    columns = separating_columns(weights, means, covariances)
    pairs = list(itertools.combinations(columns, min(len(columns), 2)))
    figure, panels = _canvas.panels(len(pairs), 3, (7, 5) if len(pairs) == 1 else (4, 3.4))
    entries: dict[str, Any] = {}
    for panel, pair in zip(panels, pairs, strict=True):
        draw_columns(panel, X, labels, (means, covariances), parameters["columns"], sorted(pair))
        handles, names = panel.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    per_line = 4 if len(pairs) == 1 else 7
    figure.set_figheight(figure.get_figheight() + 0.22 * (len(entries) // per_line))
    options: dict[str, Any] = {"loc": "outside upper center", "frameon": False, "markerscale": 1.5}
    figure.legend(entries.values(), entries, ncols=per_line, **options)
    _canvas.save(figure, path)


@_canvas.own_style()
def plot_criterion(path: Path, criterion: dict[int, float], chosen: int) -> None:
    """Draw the criterion against the number of clusters, and circle the chosen number."""
    figure, [panel] = _canvas.panels(1, 1, (6, 3.8), 0)
    differences = [value - criterion[chosen] for value in criterion.values()]
    panel.plot(list(criterion), differences, "o-", color=_canvas.COLOURS[0])
    panel.plot(chosen, 0, "o", markersize=13, fillstyle="none", color="black", clip_on=False)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set(xlabel="Number of clusters", ylabel="Criterion, less the best one's")
    panel.set_title(f"Chosen: {chosen}")
    _canvas.save(figure, path)
