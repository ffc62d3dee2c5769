"""The pictures of `rmbc fit`."""

import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from rmbc import _canvas
from rmbc._kernels.jit import Floats
from rmbc._plotting import draw_columns


def plot_pairs(path: Path, X: Floats, labels: np.ndarray, parameters: dict[str, Any]) -> None:
    """Draw each pair of the first four columns."""
    normals, p = (np.array(parameters["means"]), np.array(parameters["covariances"])), X.shape[1]
    pairs = list(itertools.combinations(range(min(p, 4)), min(p, 2)))
    figure, panels = _canvas.panels(len(pairs), 3, (7, 5) if p <= 2 else (4, 3.4))
    for panel, pair in zip(panels, pairs, strict=True):
        draw_columns(panel, X, labels, normals, parameters["columns"], list(pair))
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=6,
        frameon=False,
        markerscale=2,
    )
    with warnings.catch_warnings(action="ignore"):  # of glyphs that the font lacks
        _canvas.save(figure, path)


def plot_criterion(path: Path, criterion: dict[int, float], chosen: int) -> None:
    """Draw the criterion against the number of clusters, with the choice ringed."""
    figure, [panel] = _canvas.panels(1, 1, (6, 3.8), 0)
    behind = [value - criterion[chosen] for value in criterion.values()]
    panel.plot(list(criterion), behind, "o-", color=_canvas.COLOURS[0])
    panel.plot(chosen, 0, "o", markersize=13, fillstyle="none", color="black", clip_on=False)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set(xlabel="Number of clusters", ylabel="Criterion, less the best one's")
    panel.set_title(f"Chosen: {chosen}")
    _canvas.save(figure, path)
