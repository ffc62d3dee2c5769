"""Single wrong cells.

A cell is bad with a small probability, and then follows a Cauchy distribution that is as wide as
its column. The row's other cells, which are called sound, still follow their cluster.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.marginals import switch_cells
from rmbc._screening.log_scale import candidates
from rmbc.mixture import OUTLIER_LEVEL, Mixture

BAD_SHARE = 0.01
# A column's width is the distance between these quantiles, or about two standard deviations.
_TAIL, _WIDTH_IN_SDS = 0.15, 2.07
_BIN, _PRIOR_CELLS = 0.5, 5
_MAX_BAD_CELLS = 60  # in a row, which bounds the time for wide tables
_BLOCK_CELLS, _AMPLE_ROWS = 2_000_000, 5000
_RIDGE = 1e-7  # makes a singular correlation matrix invertible
_FAR = 1e3  # standard deviations: surely bad, yet small enough to be subtracted again


def quantiles(X: Floats, *levels: float) -> Floats:
    """Return these quantiles of each column's observed values, which are among those values."""
    ordered = np.sort(X.T)
    last = np.maximum(np.sum(~np.isnan(ordered), axis=1) - 1, 0)
    return ordered[np.arange(len(ordered)), np.round(np.outer(levels, last)).astype(int)]


def _log_cauchy(X: Floats, centres: Floats, widths: Floats) -> Floats:
    with np.errstate(over="ignore"):
        offsets = np.clip((X - centres) / widths, -1e100, 1e100)
    return -np.log(np.pi * widths) - np.log1p(offsets**2)


def wild_cells(X: Floats) -> np.ndarray:
    """Mark the cells that lie over a width beyond their column's bulk, also as logarithms."""
    low, high = quantiles(X, _TAIL, 1 - _TAIL)
    widths = np.where(high > low, high - low, np.inf)
    limits = high + widths
    for j in candidates(X[:: len(X) // _AMPLE_ROWS + 1]):
        low_j, high_j = quantiles(X[X[:, j] > 0][:, [j]], _TAIL, 1 - _TAIL)[:, 0]
        limits[j] = max(limits[j], high_j * (high_j / low_j))
    return (low - widths > X) | (limits < X)


def log_likelihoods(X: Floats, bad: np.ndarray) -> Floats:
    """Return each row's log likelihood of its marks, and of the values in its marked cells."""
    if not (count := np.count_nonzero(bad)):
        return np.zeros(len(X))
    low, middle, high = quantiles(X, _TAIL, 0.5, 1 - _TAIL)
    widths = np.where(high > low, high - low, np.nanstd(X, axis=0))
    (rows, columns), observed = np.nonzero(bad), ~np.isnan(X)
    # Each column has its own share of bad cells, shrunk to that of all.
    prior = _PRIOR_CELLS * observed.sum() / count
    shares = (bad.sum(axis=0) + _PRIOR_CELLS) / (observed.sum(axis=0) + prior)
    # A histogram of the distances, since the core's background too is learned from its rows.
    with np.errstate(over="ignore"):
        offsets = np.clip((X[bad] - middle[columns]) / widths[columns], -1e100, 1e100)
    _, bins, counts = np.unique(
        np.floor(np.arcsinh(offsets) / _BIN), return_inverse=True, return_counts=True
    )
    learned = (counts[bins] - 1) / (_BIN * np.hypot(1, offsets))
    densities = (learned + _PRIOR_CELLS / (np.pi * (1 + offsets**2))) / (count - 1 + _PRIOR_CELLS)
    cells = special.logit(shares)[columns] + np.log(densities / widths[columns])
    return observed @ np.log1p(-shares) + np.bincount(rows, cells, len(X))


class Verdicts(NamedTuple):
    """For m rows: the mask (m, p) of their `bad` cells, and what each bad cell should be.

    `expected` (m, p) is the conditional mean in the row's cluster, given the sound cells.
    `surprises` is the distance from it, in conditional standard deviations. A row that `is_whole`
    is outlying as a whole, and has no bad cell. `ignored` marks the cells that are not to decide a
    row's cluster: its bad ones or, in such a row, its worst ones.
    """

    bad: np.ndarray
    expected: Floats
    surprises: Floats
    clusters: Integers
    log_densities: Floats
    is_whole: np.ndarray
    ignored: np.ndarray


def judge(mixture: Mixture, X: Floats, share: float = BAD_SHARE) -> Verdicts:
    """Find for each row the cluster and the bad cells that together make it most likely.

    The mixture's covariances may be singular. A row is outlying as a whole if over half of its
    cells would be bad, or if the others would still lie outside the cluster's ellipsoid.
    """
    (m, p), variances = X.shape, mixture.covariances.diagonal(0, 1, 2)
    if m > (size := _BLOCK_CELLS // p):
        blocks = (judge(mixture, X[first : first + size], share) for first in range(0, m, size))
        return Verdicts(*map(np.concatenate, zip(*blocks, strict=True)))
    centres = mixture.weights @ mixture.means
    spreads = np.sqrt(mixture.weights @ (variances + (mixture.means - centres) ** 2))
    spreads = np.where(variances.any(axis=0), spreads, 1e-3 * np.abs(centres) + 1e-9)
    as_bad = _log_cauchy(X, centres, _WIDTH_IN_SDS * spreads) + math.log(share / (1 - share))
    bad, (expected, widths) = np.zeros((m, p), bool), np.ones((2, m, p))
    clusters, best, distances = np.zeros(m, np.int64), np.full(m, -np.inf), np.zeros(m)
    for k in np.flatnonzero(mixture.weights):
        sds = np.maximum(np.sqrt(variances[k]), 1e-9 * spreads)
        correlations = mixture.covariances[k] / np.outer(sds, sds)
        np.fill_diagonal(correlations, 1 + _RIDGE)
        with np.errstate(over="ignore"):
            offsets = np.clip((X - mixture.means[k]) / sds, -_FAR, _FAR, order="C")
        marks, cells, totals = np.empty((m, p), bool), np.ones((2, m, p)), np.empty((2, m))
        densities, precision = np.add(as_bad, np.log(sds), order="C"), np.linalg.inv(correlations)
        switch_cells(offsets, densities, precision, _MAX_BAD_CELLS, marks, *cells, *totals)
        scores = totals[0] + math.log(mixture.weights[k]) - np.linalg.slogdet(correlations)[1] / 2
        scores -= ~np.isnan(X) @ np.log(sds)
        rows = scores > best
        best[rows], clusters[rows], distances[rows] = scores[rows], k, totals[1, rows]
        expected[rows] = mixture.means[k] + sds * (offsets[rows] - cells[0, rows])
        bad[rows], widths[rows] = marks[rows], sds * cells[1, rows]
    n_bad, n_sound = bad.sum(axis=1), np.sum(~(np.isnan(X) | bad), axis=1)
    is_whole = (n_bad > n_sound) | (distances > special.chdtri(n_sound, 1 - OUTLIER_LEVEL))
    with np.errstate(over="ignore"):
        surprises = np.abs(X - expected) / widths
    ignored = bad & (~is_whole | (n_sound > 1))[:, None]
    return Verdicts(
        bad & ~is_whole[:, None], expected, surprises, clusters, best, is_whole, ignored
    )
