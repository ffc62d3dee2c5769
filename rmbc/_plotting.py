"""`plot_clusters`: a scatter plot of a fitted model's clusters."""
# ruff: noqa: PLC0415 (`from rmbc import *` must not load matplotlib)

import numbers
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from rmbc._kernels.jit import Floats, Integers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_POINTS_DRAWN = 20_000


def draw_columns(
    panel: "Axes",
    X: Floats,
    labels: Integers,
    normals: tuple[Floats, Floats] | None,
    names: Sequence[str],
    indices: list[int],
) -> None:
    """Draw the columns at `indices`: two against each other, or one against the row number.

    `normals` holds the clusters' means and covariances. With two columns, they become ellipses.
    """
    from rmbc import _canvas

    drawn = np.random.default_rng(0).permutation(len(X))[:_MAX_POINTS_DRAWN]
    titles = [*(textwrap.shorten(names[j], 50) for j in indices), "Row"]
    marginals = None
    if normals is not None and len(indices) == 2:
        marginals = normals[0][:, indices], normals[1][:, indices][:, :, indices]
    points = _canvas.in_plane(X[:, indices])[drawn]
    _canvas.draw_clusters(panel, points, labels[drawn], marginals, titles)


def _column_index(column: int | str, names: list[str]) -> int:
    if column in names:
        return names.index(str(column))
    if isinstance(column, numbers.Integral) and -len(names) <= int(column) < len(names):
        return int(column)
    raise ValueError(
        f"There is no column {column!r}. Give numbers from 0 to {len(names) - 1}, or names."
    )


def plot_clusters(
    model: Any,
    X: ArrayLike,
    *,
    columns: Sequence[int | str] | None = None,
    ax: "Axes | None" = None,
    legend: bool = True,
) -> "Axes":
    """Draw rows coloured by predicted cluster, with each cluster's centre and 0.999 ellipse.

    Outliers are black crosses. The ellipses are those of the two columns drawn, so with more
    features an outlier can lie inside one. If there are more than 20,000 rows, a random sample of
    that size is drawn.

    Parameters
    ----------
    model : estimator or Pipeline
        A fitted clustering estimator of `rmbc` or `competitors`, or a Pipeline that ends in one.
        A Pipeline is drawn in its transformed features.
    X : array-like of shape (n_samples, n_features)
        The rows to label and draw.
    columns : sequence of int or str, default=None
        One or two columns, as indices from 0 or as feature names. A single column is drawn against
        the row number. None means the first two.
    ax : matplotlib.axes.Axes, default=None
        The axes to draw on. None creates a new figure.
    legend : bool, default=True
        Whether to add a legend.

    Returns
    -------
    ax : matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if isinstance(model, Pipeline):
        X, model = model[:-1].transform(X) if len(model) > 1 else X, model[-1]
    labels, rows = model.predict(X), np.asarray(X, dtype=np.float64)
    names = list(getattr(model, "feature_names_in_", [f"x{j}" for j in range(rows.shape[1])]))
    chosen = range(min(len(names), 2)) if columns is None else columns
    if isinstance(chosen, str | numbers.Integral) or len(chosen) not in (1, 2):
        raise ValueError(f"columns must be a list of one or two columns, not {columns!r}.")
    indices = [_column_index(column, names) for column in chosen]
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    normals = (model.means_, model.covariances_) if hasattr(model, "covariances_") else None
    draw_columns(ax, rows, labels, normals, names, indices)
    if legend:
        ax.legend(markerscale=2)
    return ax
