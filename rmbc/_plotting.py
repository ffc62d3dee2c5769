"""The picture of a fitted model."""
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

_MOST_POINTS_DRAWN = 20_000


def draw_columns(
    panel: "Axes",
    X: Floats,
    labels: Integers,
    normals: tuple[Floats, Floats] | None,
    names: Sequence[str],
    places: list[int],
) -> None:
    """Draw two columns with the ellipses of the (means, covariances), or one against the rows."""
    from rmbc import _canvas

    drawn = np.random.default_rng(0).permutation(len(X))[:_MOST_POINTS_DRAWN]
    titles = [*(textwrap.shorten(names[j], 50) for j in places), "Row"]
    marginals = None
    if normals is not None and len(places) == 2:
        marginals = normals[0][:, places], normals[1][:, places][:, :, places]
    points = _canvas.in_plane(X[:, places])[drawn]
    _canvas.draw_clusters(panel, points, labels[drawn], marginals, titles)


def _place(column: int | str, names: list[str]) -> int:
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
    """Draw rows by their predicted cluster, with each cluster's centre and 0.999 ellipse.

    Outliers are black crosses. The ellipses are those of the two columns drawn, so with more
    features an outlier can lie inside one. Of more than 20,000 rows, a sample is drawn.

    Parameters
    ----------
    model : a fitted estimator of rmbc or competitors, or a Pipeline that ends in one
        A Pipeline is drawn in its transformed features.
    X : array-like of shape (n, p)
    columns : one or two numbers from 0 or feature names, default=the first two
        One column is drawn against the rows' numbers.
    ax : matplotlib Axes, default=those of a new figure
    legend : bool, default=True

    Returns
    -------
    ax : matplotlib Axes
    """
    if isinstance(model, Pipeline):
        X, model = model[:-1].transform(X) if len(model) > 1 else X, model[-1]
    labels, rows = model.predict(X), np.asarray(X, dtype=np.float64)
    names = list(getattr(model, "feature_names_in_", [f"x{j}" for j in range(rows.shape[1])]))
    chosen = range(min(len(names), 2)) if columns is None else columns
    if isinstance(chosen, str | numbers.Integral) or len(chosen) not in (1, 2):
        raise ValueError(f"columns must be a list of one or two columns, not {columns!r}.")
    places = [_place(column, names) for column in chosen]
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    normals = (model.means_, model.covariances_) if hasattr(model, "covariances_") else None
    draw_columns(ax, rows, labels, normals, names, places)
    if legend:
        ax.legend(markerscale=2)
    return ax
