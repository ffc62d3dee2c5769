"""Starts with one component more, or one fewer, than a fit has."""

from collections.abc import Iterator

import numpy as np

from rmbc._kernels.densities import LOG_2PI
from rmbc._kernels.jit import Floats, Integers
from rmbc._robust import tails
from rmbc._robust.em import Candidate
from rmbc._robust.sample import Sample
from rmbc._robust.starts import Neighbourhoods, kmeans, whitened

N_SPLITS, N_DROPS, N_MERGERS = 2, 2, 2
# A split is tried on at most so many of a component's rows, or so many for each feature.
SPLIT_ROWS, SPLIT_ROWS_PER_FEATURE = 300, 15
FEWEST_TO_SPLIT, FEWEST_FOR_BIRTH = 6, 3


def _with_new(parent: Candidate, taken: Floats) -> Candidate:
    """Give a new first component this part of each point."""
    return Candidate(parent.sample, np.vstack([taken, parent.shares * (1 - taken)]), parent.df)


def _column_cut(points: Floats) -> Integers:
    """Cut the one column in which two groups explain the most variance."""
    n = points.shape[1]
    ordered = np.sort(points, axis=1)
    centred = ordered - ordered.mean(axis=1, keepdims=True)
    below = np.arange(1, n)
    explained = centred.cumsum(axis=1)[:, :-1] ** 2 / (below * (n - below))
    explained /= np.maximum(np.sum(centred**2, axis=1, keepdims=True), 1e-300)
    column, place = divmod(int(explained.round(12).argmax()), n - 1)
    return (points[column] > ordered[column, place]).astype(np.int64)


def _halves(sample: Sample, df: float, rng: np.random.Generator) -> tuple[float, Candidate] | None:
    """Split one component's points in two; give the gain for each point, and the pair."""
    points = sample.points
    rounded = whitened(points, points - points.mean(axis=1, keepdims=True), sample.floors)
    cuts = _column_cut(points), kmeans(points, 2, rng), kmeans(rounded, 2, rng)
    pairs = [
        Candidate.from_labels(sample, cut, 2, df).run(3, 0.1)
        for cut in cuts
        if 1 < cut.sum() < len(cut) - 1
    ]
    if not pairs:
        return None
    best = max(pairs, key=lambda pair: round(pair.fit, 6))
    whole = Candidate.from_labels(sample, np.zeros(sample.n, np.int64), 1, df)
    return (best.fit - whole.run(1 if df == tails.NORMAL else 3, 0).fit) / sample.n, best


def splits(parent: Candidate, rng: np.random.Generator) -> Iterator[Candidate]:
    """Split each of the components that gain most by it."""
    sample, labels, found = parent.sample, parent.labels(), []
    most = max(SPLIT_ROWS, SPLIT_ROWS_PER_FEATURE * sample.p)
    for k in range(parent.count):
        rows = np.flatnonzero(labels == k)
        some = rows if len(rows) <= most else rng.choice(rows, most, replace=False)
        if len(rows) >= FEWEST_TO_SPLIT and (halves := _halves(sample.take(some), parent.df, rng)):
            found.append((round(halves[0] * len(rows), 6), rows, halves[1]))
    for _, rows, pair in sorted(found, key=lambda split: -split[0])[:N_SPLITS]:
        mixture, taken = pair.mixture(), np.zeros(sample.n)
        joint = mixture.log_joint(mixture.squared_distances(sample.points[:, rows].T))
        taken[rows] = joint[0] > joint[1]
        yield _with_new(parent, taken)


def births(parent: Candidate, stray: np.ndarray, near: Neighbourhoods) -> Iterator[Candidate]:
    """Start a component on the background, at the densest outlier, and where the fit is too low."""
    sample, background = parent.sample, parent.shares[parent.count :].sum(axis=0)
    if background.sum() >= FEWEST_FOR_BIRTH:
        yield _with_new(parent, 0.99 * background)
    # By the highest neighbour, or else every cluster's edge would seem too dense.
    expected = parent.log_heights()[near.neighbours].max(axis=1) + sample.p * near.log_radii
    seeds = [int(expected.round(6).argmin())]
    outlying = background + stray @ parent.shares[: parent.count] > 0.5
    if outlying.sum() >= FEWEST_FOR_BIRTH:
        seeds.append(int(np.where(outlying, near.log_radii, np.inf).argmin()))
    for seed in dict.fromkeys(seeds):
        taken = np.zeros(sample.n)
        taken[seed] = taken[near.neighbours[seed]] = 1.0
        yield _with_new(parent, taken)


def _joined(parent: Candidate, k: int, into: int) -> Candidate:
    shares = parent.shares.copy()
    shares[into] += shares[k]
    return Candidate(parent.sample, np.delete(shares, k, axis=0), parent.df)


def gains_over_background(fit: Candidate, log_determinants: Floats) -> Floats:
    """Give the log density that a typical point of each component gains over the background."""
    entropies = 0.5 * (log_determinants + fit.sample.p * (LOG_2PI + 1))
    return -entropies + fit.sample.boxes[0].log_volume


def reductions(parent: Candidate) -> Iterator[Candidate]:
    """Drop each of the components that are missed least, and merge the pairs that lose least."""
    sizes, scatters = parent.sizes, parent.scatters
    log_determinants = np.linalg.slogdet(scatters)[1]
    losses = sizes * gains_over_background(parent, log_determinants)
    for k in np.argsort(losses.round(6), kind="stable")[:N_DROPS]:
        yield _joined(parent, k, parent.count)
    first, second = np.triu_indices(parent.count, 1)
    together = sizes[first] + sizes[second]
    share = (sizes[first] / together)[:, None, None]
    apart = parent.means[first] - parent.means[second]
    merged = share * scatters[first] + (1 - share) * scatters[second]
    merged += share * (1 - share) * apart[:, :, None] * apart[:, None, :]
    fits = sizes * (np.log(sizes) - 0.5 * log_determinants)
    losses = fits[first] + fits[second]
    losses -= together * (np.log(together) - 0.5 * np.linalg.slogdet(merged)[1])
    for pair in np.argsort(losses.round(6), kind="stable")[:N_MERGERS]:
        yield _joined(parent, first[pair], second[pair])
