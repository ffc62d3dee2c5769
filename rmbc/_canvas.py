"""What all figures share: colours, panels, saving, and the scatter plot of clusters."""

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rmbc._kernels.jit import Floats, Integers
from rmbc.io.files import replacing
from rmbc.mixture import OUTLIER, OUTLIER_LEVEL, squared_radius

# Okabe and Ito's colour-blind safe palette without its yellow, three of Paul Tol's, and three more.
COLOURS = (
    *("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"),
    *("#332288", "#999933", "#882255", "#9B4DFF", "#5A3A10", "#6FD400"),
)
MARKERS = "os^vDP*X<>h"


@contextlib.contextmanager
def own_style(more: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Draw and save with matplotlib's defaults, whatever the user's matplotlibrc says."""
    ours = {
        "text.parse_math": False,  # users' names are text
        "axes.titley": 1.0,  # saves measuring where each title should go
        "pdf.fonttype": 42,  # TrueType, since publishers reject Type 3 fonts
    }
    with matplotlib.style.context(["default", ours, dict(more or {})]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a letter that the font lacks
        yield


def style(index: int) -> tuple[str, str]:
    """Return the colour and marker of a series. The first 132 pairs are all different."""
    return COLOURS[index % len(COLOURS)], MARKERS[index % len(MARKERS)]


def panels(
    count: int, columns: int, size: tuple[float, float] = (3.6, 3.0), margin: float = 0.5
) -> tuple[Figure, list[Axes]]:
    """Create a figure with a grid of `count` panels, each of `size` inches."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + margin), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, axes


def save(figure: Figure, *paths: Path, dpi: int = 130, keywords: str | None = None) -> None:
    """Write a figure atomically, in the format that each path's suffix names."""
    # Laid out once here, or savefig would draw each format twice.
    figure.set_dpi(dpi)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
        figure.set_layout_engine(None)
    for path in paths:
        with replacing(path) as temporary:
            metadata: dict[str, str | None] = {"Keywords": keywords} if keywords else {}
            metadata |= {"CreationDate": None} if path.suffix == ".pdf" else {}
            figure.savefig(temporary, dpi=dpi, metadata=metadata)


def draw_clusters(
    panel: Axes,
    X: Floats,
    labels: Integers,
    normals: tuple[Floats, Floats] | None = None,
    names: Sequence[str] = ("Feature 1", "Feature 2"),
    scale: float = 1.0,
    level: float = OUTLIER_LEVEL,
) -> None:
    """Draw the first two columns, coloured by label.

    `normals` holds the clusters' means and covariances, which are drawn as ellipses that hold
    `level` of each. `scale` multiplies the area of the markers.
    """
    size = scale * float(np.clip(5000 / len(X), 3, 14))
    for label in np.unique(labels):
        colour, marker = ("black", "x") if label == OUTLIER else style(label)
        rows = X[labels == label]
        panel.scatter(
            rows[:, 0],
            rows[:, 1],
            s=2 * size if label == OUTLIER else size,
            c=colour,
            marker=marker,
            linewidths=0.7 if label == OUTLIER else 0,
            label="outlier" if label == OUTLIER else f"cluster {label}",
            rasterized=len(X) > 500,
        )
    if normals is not None:
        angles = np.linspace(0, 2 * math.pi, 120)
        circle = np.array([np.cos(angles), np.sin(angles)]) * math.sqrt(squared_radius(2, level))
        for label, mean, covariance in zip(itertools.count(), *normals, strict=False):
            values, vectors = np.linalg.eigh(covariance[:2, :2])
            ellipse = mean[:2, None] + vectors * np.sqrt(np.maximum(values, 0)) @ circle
            panel.plot(*ellipse, color=style(label)[0], linewidth=1, zorder=0.9)  # below the rows
            panel.plot(*mean[:2], "s", color="white", markeredgecolor="black", markersize=5)
    panel.set_xlabel(names[0], parse_math=False)
    panel.set_ylabel(names[1], parse_math=False)


def in_plane(X: Floats) -> Floats:
    """Return the first two columns. With one feature, the second column is the row number."""
    return X[:, :2] if X.shape[1] > 1 else np.column_stack([X, np.arange(1, len(X) + 1)])
