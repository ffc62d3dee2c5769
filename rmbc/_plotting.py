"""`plot_clusters`: a scatter plot of a fitted model's clusters."""
# ruff: noqa: PLC0415 (`from rmbc import *` must not load matplotlib)

import numbers
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rmbc._kernels.jit import Floats, Integers
from rmbc._screening.log_scale import LogScale
from rmbc._validation import last_step
from rmbc.mixture import OUTLIER, OUTLIER_LEVEL, squared_radius

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

MAX_POINTS_DRAWN = 20_000
# The axes reach at most this far beyond the clusters, as a fraction of their extent.
_REACH = 0.5


def draw_columns(
    panel: "Axes",
    X: Floats,
    labels: Integers,
    normals: tuple[Floats, Floats] | None,
    names: Sequence[str],
    indices: list[int],
    level: float = OUTLIER_LEVEL,
) -> None:
    """Draw the columns at `indices`: two against each other, or one against the row number.

    `normals` holds the clusters' means and covariances. With two columns, they become ellipses
    that hold `level` of each.
    """
    from rmbc import _canvas

    drawn = np.random.default_rng(0).permutation(len(X))[:MAX_POINTS_DRAWN]
    titles = [*(textwrap.shorten(names[j], 50) for j in indices), "Row"]
    marginals = None
    if normals is not None and len(indices) == 2:
        marginals = normals[0][:, indices], normals[1][:, indices][:, :, indices]
    points, labels = _canvas.in_plane(X[:, indices])[drawn], labels[drawn]
    low, high = _limits(points, labels, marginals)
    complete = ~np.isnan(points).any(axis=1)
    beyond = complete & ((points < low) | (points > high)).any(axis=1)
    within = complete & ~beyond
    if within.any():
        _canvas.draw_clusters(panel, points[within], labels[within], marginals, titles, level=level)
    if beyond.any():
        style: dict[str, Any] = {"marker": "D", "facecolors": "white", "edgecolors": "black"}
        x, y = np.clip(points[beyond], low, high).T
        panel.scatter(x, y, s=20, label="outlier beyond the axes", clip_on=False, zorder=3, **style)
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    # Few ticks with short numbers, so that their labels never touch.
    panel.locator_params(axis="x", nbins=4)
    panel.ticklabel_format(scilimits=(-3, 5))


def _limits(points: Floats, labels: Integers, normals: tuple[Floats, Floats] | None) -> Floats:
    """Return the corners of a view of the clusters, with the outliers and ellipses near them."""
    finite = np.isfinite(points).all(axis=1)
    regular = points[finite & (labels != OUTLIER)]
    if not len(regular):
        regular = points[finite] if finite.any() else np.zeros((1, 2))
    low, high = regular.min(axis=0), regular.max(axis=0)
    widths = np.where(high > low, high - low, np.maximum(np.abs(high), 1.0))
    near = (points >= low - _REACH * widths) & (points <= high + _REACH * widths)
    shown = np.where(near, points, low)
    if normals is not None:
        radii = np.sqrt(squared_radius(2) * normals[1].diagonal(0, 1, 2))
        corners = np.vstack([normals[0] - radii, normals[0] + radii])
        shown = np.vstack([shown, np.clip(corners, low - 0.2 * widths, high + 0.2 * widths)])
    return np.array([shown.min(axis=0) - 0.04 * widths, shown.max(axis=0) + 0.04 * widths])


def _tick_axis(axis: "Axis", offset: float) -> None:
    """Label a logarithmic axis with round numbers in the data's units."""
    from matplotlib.ticker import MaxNLocator

    low, high = axis.get_view_interval()
    largest = np.exp(min(high, 700)) - offset
    smallest = max(np.exp(low) - offset, offset)
    if largest > 20 * smallest:
        powers = np.arange(np.ceil(np.log10(smallest)), np.log10(largest))
        ticks = np.append(0, 10.0 ** powers[:: len(powers) // 5 + 1])
    else:
        ticks = np.array(MaxNLocator(4).tick_values(max(np.exp(low) - offset, 0), largest))
    ticks = ticks[(ticks >= max(np.exp(low) - offset, 0)) & (ticks <= largest)]
    axis.set_ticks(np.log(ticks + offset), [f"{tick:g}" for tick in ticks])
    axis.set_label_text(f"{axis.get_label_text()} (log scale)")


def tick_in_units(panel: "Axes", indices: list[int], log: LogScale) -> None:
    """Label the axes of those columns that `draw_columns` has drawn as logarithms."""
    for axis, column in zip((panel.xaxis, panel.yaxis), indices, strict=False):
        if column in log.offsets:
            _tick_axis(axis, log.offsets[column])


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

    Outliers are black crosses. The axes follow the clusters, and an outlier far from them is a
    diamond at the edge. The ellipses are those of the two columns drawn, so with more features an
    outlier can lie inside one. A row that lacks one of the two is not drawn. If there are more than
    20,000 rows, a random sample of that size is drawn. A column that RobustMixture fitted as a
    logarithm is drawn as one, with its ticks in the data's units.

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
    model, X, names = last_step(model, X)
    labels, rows = model.predict(X), np.asarray(X, dtype=np.float64)
    chosen = range(min(len(names), 2)) if columns is None else columns
    if isinstance(chosen, str | numbers.Integral) or len(chosen) not in (1, 2):
        raise ValueError(f"columns must be a list of one or two columns, not {columns!r}.")
    indices = [_column_index(column, names) for column in chosen]
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    normals = (model.means_, model.covariances_) if hasattr(model, "covariances_") else None
    log = LogScale({})
    if screen := getattr(model, "_screen", None):  # whose clusters are normal only on its scale
        mixture, log = screen.moments(model._seen_mixture), screen.log
        rows, normals = (
            log.forward(screen.codes.as_missing(rows)),
            (mixture.means, mixture.covariances),
        )
    draw_columns(ax, rows, labels, normals, names, indices)
    tick_in_units(ax, indices, log)
    if legend:
        ax.legend(markerscale=2)
    return ax
