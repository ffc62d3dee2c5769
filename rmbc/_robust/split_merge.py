"""Starts for EM with one component more or one fewer than an existing fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rmbc._kernels.densities import LOG_2PI
from rmbc._kernels.jit import Floats, Integers
from rmbc._robust.em import NORMAL_DF, Candidate
from rmbc._robust.sample import Sample
from rmbc._robust.starts import Neighbourhoods, kmeans, whitened

N_SPLITS, N_DROPS, N_MERGES = 2, 2, 2
# A split is tried on at most SPLIT_ROWS of a component's rows, or more if there are many features.
SPLIT_ROWS, SPLIT_ROWS_PER_FEATURE = 300, 15
MIN_ROWS_TO_SPLIT = 6


def _with_new_component(parent: Candidate, taken: Floats) -> Candidate:
    """Return a start with a new first component, whose responsibilities are `taken`."""
    return Candidate(
        parent.sample, np.vstack([taken, parent.responsibilities * (1 - taken)]), parent.df
    )


def _column_cut(points: Floats) -> Integers:
    """Return the labels of the cut in one column that explains most of that column's variance."""
    n = points.shape[1]
    ordered = np.sort(points, axis=1)
    centred = ordered - ordered.mean(axis=1, keepdims=True)
    below = np.arange(1, n)
    explained = centred.cumsum(axis=1)[:, :-1] ** 2 / (below * (n - below))
    explained /= np.maximum(np.sum(centred**2, axis=1, keepdims=True), 1e-300)
    column, position = divmod(int(explained.round(12).argmax()), n - 1)
    return (points[column] > ordered[column, position]).astype(np.int64)


def _best_split(
    sample: Sample, df: float, rng: np.random.Generator
) -> tuple[float, Candidate] | None:
    """Split one component's points in two; return the gain per point and the fitted pair."""
    points = sample.points
    white = whitened(points, points - points.mean(axis=1, keepdims=True), sample)
    cuts = _column_cut(points), kmeans(points, 2, rng), kmeans(white, 2, rng)
    pairs = [
        Candidate.from_labels(sample, cut, 2, df).run(3, 0.1)
        for cut in cuts
        if 1 < cut.sum() < len(cut) - 1
    ]
    if not pairs:
        return None
    best = max(pairs, key=lambda pair: round(pair.score, 6))
    unsplit = Candidate.from_labels(sample, np.zeros(sample.n, np.int64), 1, df)
    return (best.score - unsplit.run(1 if df == NORMAL_DF else 3, 0).score) / sample.n, best


def splits(parent: Candidate, rng: np.random.Generator) -> Iterator[Candidate]:
    """Yield a start for each of the components that gain most from being split."""
    sample, labels, found = parent.sample, parent.labels(), []
    max_rows = max(SPLIT_ROWS, SPLIT_ROWS_PER_FEATURE * sample.p)
    for k in range(parent.n_components):
        rows = np.flatnonzero(labels == k)
        subset = rows if len(rows) <= max_rows else rng.choice(rows, max_rows, replace=False)
        if len(rows) >= MIN_ROWS_TO_SPLIT and (
            halves := _best_split(replace(sample.take(subset), learns=False), parent.df, rng)
        ):
            found.append((round(halves[0] * len(rows), 6), rows, halves[1]))
    for _, rows, pair in sorted(found, key=lambda split: -split[0])[:N_SPLITS]:
        mixture, taken = pair.mixture(), np.zeros(sample.n)
        joint = mixture.log_joint(mixture.squared_distances(sample.points[:, rows].T))
        taken[rows] = joint[0] > joint[1]
        yield _with_new_component(parent, taken)


def births(parent: Candidate, neighbourhoods: Neighbourhoods) -> Iterator[Candidate]:
    """Yield a start with a new component where the background's points are densest, if it has any.

    A learned background can absorb a small cluster, which no split would then bring back.
    """
    neighbours = neighbourhoods.neighbours
    in_background = parent.labels() == parent.n_components
    surrounded = np.flatnonzero(in_background & in_background[neighbours].all(axis=1))
    if len(surrounded):
        densest = surrounded[neighbourhoods.log_radii[surrounded].argmin()]
        taken = np.zeros(parent.sample.n)
        taken[[densest, *neighbours[densest]]] = 1
        yield _with_new_component(parent, taken)


def _merged_into(parent: Candidate, k: int, into: int) -> Candidate:
    """Return a start in which component k's responsibilities are added to those of `into`."""
    resp = parent.responsibilities.copy()
    resp[into] += resp[k]
    return Candidate(parent.sample, np.delete(resp, k, axis=0), parent.df)


def reductions(parent: Candidate) -> Iterator[Candidate]:
    """Yield starts that drop a component or merge two, choosing those that lose least."""
    sizes, scatters = parent.sizes, parent.scatters
    log_determinants = np.linalg.slogdet(scatters)[1]
    # What a component's points gain over a uniform background.
    log_volume = np.log(1.4 * parent.sample.bin_widths.sum(axis=1)).sum()
    losses = sizes * (log_volume - (log_determinants + parent.sample.p * (LOG_2PI + 1)) / 2)
    for k in np.argsort(losses.round(6), kind="stable")[:N_DROPS]:
        yield _merged_into(parent, k, parent.n_components)
    first, second = np.triu_indices(parent.n_components, 1)
    merged_sizes = sizes[first] + sizes[second]
    fraction = (sizes[first] / merged_sizes)[:, None, None]
    offsets = parent.means[first] - parent.means[second]
    merged = fraction * scatters[first] + (1 - fraction) * scatters[second]
    merged += fraction * (1 - fraction) * offsets[:, :, None] * offsets[:, None, :]
    likelihoods = sizes * (np.log(sizes) - 0.5 * log_determinants)
    losses = likelihoods[first] + likelihoods[second]
    losses -= merged_sizes * (np.log(merged_sizes) - 0.5 * np.linalg.slogdet(merged)[1])
    for pair in np.argsort(losses.round(6), kind="stable")[:N_MERGES]:
        yield _merged_into(parent, first[pair], second[pair])
