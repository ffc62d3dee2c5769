"""The pictures that `rmbc fit` draws."""

import base64
import itertools
import tempfile
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from rmbc import _canvas
from rmbc._explain.clustering import Clustering
from rmbc._explain.clusters import Profiles
from rmbc._kernels.jit import Floats
from rmbc._plotting import MAX_POINTS_DRAWN, draw_columns, tick_in_units
from rmbc.cli.summary import Summary
from rmbc.cli.text import one_line
from rmbc.mixture import OUTLIER_LEVEL, Mixture

_MAX_COLUMNS, _MAX_PROFILED_COLUMNS = 4, 30
# Beyond so many clusters, ellipses shrink, the legend is left to the centres' labels, and the
# profiles become a heat map.
_MANY_CLUSTERS = 6
_MAX_DISCRETE_VALUES = 30
# Added to the correlations within the clusters, so that a column which nearly repeats another does
# not seem to separate them.
_RIDGE = 0.05


def _scatter_matrices(
    weights: Floats, means: Floats, covariances: Floats
) -> tuple[np.ndarray, Floats, Floats, Floats]:
    """Return the varying columns, their scales, and the scaled within and between scatters."""
    within = np.einsum("k,kij->ij", weights, covariances)
    varying = np.flatnonzero(within.diagonal() > 0)
    scales = np.sqrt(within.diagonal()[varying])
    offsets = (means - weights @ means)[:, varying] / scales
    within = within[np.ix_(varying, varying)] / np.outer(scales, scales)
    return varying, scales, within + _RIDGE * np.eye(len(scales)), offsets.T * weights @ offsets


def separating_columns(weights: Floats, means: Floats, covariances: Floats) -> list[int]:
    """Return up to four columns, each the one that adds most to the clusters' separation.

    The separation of some columns is the determinant of their total covariance over that of their
    covariance within the clusters, which is the inverse of Wilks's lambda.
    """
    varying, _, within, between = _scatter_matrices(weights, means, covariances)
    total, chosen = within + between, list[int]()

    def separation(column: int) -> float:
        block = np.ix_([*chosen, column], [*chosen, column])
        return round(np.linalg.slogdet(total[block])[1] - np.linalg.slogdet(within[block])[1], 9)

    for _ in range(min(len(varying), _MAX_COLUMNS)):
        chosen.append(max((j for j in range(len(varying)) if j not in chosen), key=separation))
    return varying[chosen].tolist()


def separating_directions(mixture: Mixture) -> tuple[Floats, Floats]:
    """Return Fisher's first two discriminants (p, 2), and their weights on standardised columns.

    Where too few clusters leave a direction open, it is the one in which they are widest.
    """
    varying, scales, within, between = _scatter_matrices(
        mixture.weights, mixture.means, mixture.covariances
    )
    best = scipy.linalg.eigh(between + 1e-6 * within @ within, within)[1][:, :-3:-1]
    best *= np.sign(best[np.abs(best).argmax(axis=0), [0, 1]])
    directions, loadings = np.zeros((2, mixture.n_features, 2))
    directions[varying], loadings[varying] = best / scales[:, None], best
    return directions, loadings


def jittered(X: Floats) -> Floats:
    """Move each discrete value at random, by less than half the way to the next."""
    moved, rng = X.copy(), np.random.default_rng(0)
    for column in moved.T:
        rows = np.flatnonzero(~np.isnan(column))
        values, codes = np.unique(column[rows], return_inverse=True)
        if 1 < len(values) <= min(_MAX_DISCRETE_VALUES, len(rows) / 5):
            gaps = np.r_[np.inf, np.diff(values), np.inf]
            room = np.minimum(np.minimum(gaps[:-1], gaps[1:]), np.median(gaps[1:-1]))
            column[rows] += room[codes] * rng.uniform(-0.35, 0.35, len(rows))
    return moved


def _level(clustering: Clustering) -> float:
    return 0.5 if clustering.n_clusters > _MANY_CLUSTERS else OUTLIER_LEVEL


def _draw(panel: Axes, clustering: Clustering, columns: list[int]) -> None:
    """Draw one or two columns, with each cluster's number at its centre."""
    mixture, level = clustering.mixture, _level(clustering)
    normals = mixture.means, mixture.covariances
    names = [one_line(name, 50) for name in clustering.names]
    draw_columns(panel, clustering.X, clustering.labels, normals, names, columns, level)
    for k, mean in enumerate(mixture.means[:, columns]):
        box = {"boxstyle": "circle,pad=0.2", "fc": "white", "ec": _canvas.style(k)[0]}
        place = mean[0], mean[1] if len(columns) == 2 else np.mean(panel.get_ylim())
        size = 7 if clustering.n_clusters > _MANY_CLUSTERS else 9
        label = panel.annotate(
            str(k), place, ha="center", va="center", size=size, bbox=box, zorder=4
        )
        label.set_in_layout(False)


def _add_legend(figure: Figure, n_clusters: int, per_line: int) -> None:
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, names = panel.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    if n_clusters > _MANY_CLUSTERS:
        entries = {name: each for name, each in entries.items() if name.startswith("outlier")}
    if entries:
        figure.set_figheight(figure.get_figheight() + 0.22 * (len(entries) // per_line))
        options: dict[str, Any] = {"loc": "outside upper center", "frameon": False}
        figure.legend(entries.values(), entries, ncols=per_line, markerscale=1.5, **options)


def pairs(clustering: Clustering) -> Figure:
    """Draw each pair of the columns that separate the clusters best, the best pair first."""
    mixture, drawn = clustering.mixture, replace(clustering, X=jittered(clustering.X))
    columns = separating_columns(mixture.weights, mixture.means, mixture.covariances)
    chosen = [sorted(pair) for pair in itertools.combinations(columns, min(len(columns), 2))]
    figure, panels = _canvas.panels(len(chosen), 3, (7, 5) if len(chosen) == 1 else (4, 3.4))
    for panel, pair in zip(panels, chosen, strict=True):
        _draw(panel, drawn, pair)
        tick_in_units(panel, pair, clustering.log)
    _add_legend(figure, clustering.n_clusters, 4 if len(chosen) == 1 else 7)
    return figure


def _direction_name(loadings: Floats, names: list[str]) -> str:
    strongest = np.argsort(-np.abs(loadings))[:3]
    strong = strongest[np.abs(loadings[strongest]) > 0.3 * np.abs(loadings).max()]
    words = (f"{'higher' if loadings[j] > 0 else 'lower'} {one_line(names[j], 25)}" for j in strong)
    return textwrap.fill(f"Mainly {', '.join(words)}", 55)


def best_view(clustering: Clustering) -> Figure:
    """Draw the rows along the two directions that separate the clusters best."""
    mixture, X = clustering.mixture, jittered(clustering.X)
    directions, loadings = separating_directions(mixture)
    X = np.where(np.isnan(X), mixture.means[clustering.probabilities.argmax(axis=1)], X)
    origin = mixture.weights @ mixture.means
    covariances = directions.T @ mixture.covariances @ directions
    projected = Mixture(mixture.weights, (mixture.means - origin) @ directions, covariances)
    figure, [panel] = _canvas.panels(1, 1, (8, 5.5))
    with np.errstate(over="ignore", invalid="ignore"):
        points = (X - origin) @ directions
    _draw(panel, replace(clustering, X=points, mixture=projected), [0, 1])
    for axis, weights in zip((panel.xaxis, panel.yaxis), loadings.T, strict=True):
        axis.set_label_text(_direction_name(weights, clustering.names))
    _add_legend(figure, clustering.n_clusters, 4)
    return figure


def profile_plot(clustering: Clustering, profiles: Profiles) -> Figure:
    """Draw each cluster's centre in each column, in standard deviations from the overall mean."""
    columns, weights = profiles.order[:_MAX_PROFILED_COLUMNS], clustering.mixture.weights
    overall = weights @ profiles.centres
    sds = np.sqrt(weights @ (clustering.variances + (profiles.centres - overall) ** 2))
    scaled = (np.array([profiles.centres, *profiles.quartiles]) - overall) / np.where(
        sds > 0, sds, np.inf
    )
    (centres, lower, upper), places = scaled[:, :, columns], np.arange(len(columns))
    is_map, unit = len(centres) > _MANY_CLUSTERS, "Standard deviations from the overall mean"
    height = 0.3 if is_map else 0.16 + 0.06 * len(centres)
    figure, [panel] = _canvas.panels(1, 1, (8, 1 + height * len(columns)))
    if is_map:
        image = panel.imshow(centres.T, cmap="RdBu_r", vmin=-2.5, vmax=2.5, aspect="auto")
        figure.colorbar(image, location="bottom", label=unit, extend="both", aspect=50)
        panel.set_xticks(range(0, len(centres), len(centres) // 26 + 1))
        panel.set_xlabel("Cluster")
    else:
        for k, centre in enumerate(centres):
            colour, marker = _canvas.style(k)
            heights = places + 0.7 * ((k + 0.5) / len(centres) - 0.5)
            panel.hlines(heights, lower[k], upper[k], colour, linewidth=2, alpha=0.6)
            panel.plot(centre, heights, marker, color=colour, markersize=5, label=f"cluster {k}")
        for place in places[::2]:
            panel.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=0)
        panel.axvline(0, color="0.6", linewidth=0.8, zorder=1)
        panel.set(xlabel=unit, ylim=(len(columns) - 0.5, -0.5))
        _add_legend(figure, len(centres), _MANY_CLUSTERS)
    panel.set_yticks(places, [one_line(profiles.names[j]) for j in columns])
    return figure


def criterion_plot(criterion: dict[int, float], chosen: int) -> Figure:
    """Draw the criterion against the number of clusters, and circle the chosen number."""
    figure, [panel] = _canvas.panels(1, 1, (6, 3.8), 0)
    differences = [value - criterion[chosen] for value in criterion.values()]
    panel.plot(list(criterion), differences, "o-", color=_canvas.COLOURS[0])
    panel.plot(chosen, 0, "o", markersize=13, fillstyle="none", color="black", clip_on=False)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set(xlabel="Number of clusters", ylabel="Criterion, less the best one's")
    panel.set_title(f"Chosen: {chosen}")
    return figure


def _sampled(clustering: Clustering) -> Clustering:
    if len(clustering.X) <= MAX_POINTS_DRAWN or clustering.X.shape[1] == 1:
        return clustering  # one column is drawn against the row number
    rows = np.random.default_rng(0).choice(len(clustering.X), MAX_POINTS_DRAWN, replace=False)
    X, labels, probabilities = clustering.X, clustering.labels, clustering.probabilities
    return replace(clustering, X=X[rows], labels=labels[rows], probabilities=probabilities[rows])


@_canvas.own_style()
def draw_all(summary: Summary, pairs_path: Path, criterion_path: Path) -> list[dict[str, str]]:
    """Write the pairs and the criterion, and return every picture as the report embeds it."""
    clustering, pictures = _sampled(summary.labelled.clustering), []
    marks = (
        f"A number marks a cluster's centre, and its ellipse holds {100 * _level(clustering):g} % "
        "of it in that plane. Columns with few values are jittered."
    )
    if len(clustering.X) < len(summary.labelled.distances):
        marks += f" A random {len(clustering.X):,} rows are drawn."

    def add(title: str, caption: str, figure: Figure, path: Path | None = None) -> None:
        with tempfile.TemporaryDirectory() as folder:
            _canvas.save(figure, path := path or Path(folder, "picture.png"))
            png = base64.b64encode(path.read_bytes()).decode()
        pictures.append({"title": title, "caption": caption, "png": png})

    if clustering.n_clusters > 1:
        caption = "Each cluster's centre, in the columns that set the clusters apart most."
        if clustering.n_clusters <= _MANY_CLUSTERS:
            caption += " A bar spans the middle half of the cluster's rows."
        add("Profiles", caption, profile_plot(clustering, summary.fitted_profiles))
    if np.count_nonzero(clustering.variances.max(axis=0)) > 1:
        title = (
            "The view that separates the clusters best"
            if clustering.n_clusters > 1
            else "The widest view"
        )
        caption = f"Each axis is a weighted sum of the columns. {marks}"
        if np.isnan(clustering.X).any():
            caption += " A missing cell is drawn at its cluster's centre."
        add(title, caption, best_view(clustering))
    add("Pairs of columns", marks, pairs(clustering), pairs_path)
    if criterion := summary.parameters.get("criterion"):
        caption = "Higher is better. A number that comes close is nearly as good a choice."
        figure = criterion_plot(criterion, clustering.n_clusters)
        add("The number of clusters", caption, figure, criterion_path)
    return pictures
