"""cellGMM's start: TCLUST on single columns and pairs flags cells, and on subsets finds clusters.

Each subset of the columns is fitted once, and all starts share those fits.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from competitors._tclust import TWO_STAGE, TClust
from competitors.kernels.linalg import eigenvalue_floor
from rmbc._kernels.jit import Floats
from rmbc._missing import with_medians
from rmbc._standardize import Standardizer
from rmbc.mixture import Mixture

N_SUBSETS, KMEANS_RUNS, KMEANS_STEPS = 40, 10, 10


def constrained(sizes: Floats, means: Floats, covariances: Floats, ratio: float) -> Mixture:
    """Return the likeliest mixture whose eigenvalues differ by at most this ratio."""
    values, vectors = np.linalg.eigh(covariances)
    floor = max(eigenvalue_floor(values, sizes, ratio), 1e-30)  # the data's spread is about 1
    clipped = np.clip(values, floor, ratio * floor)
    return Mixture(sizes / sizes.sum(), means, vectors * clipped[:, None] @ vectors.mT)


def _mean(values: Floats) -> Floats:
    """Average along the first axis over the values that are not NaN."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / np.sum(~np.isnan(values), axis=0)


def _above_quantile(scores: Floats, level: float) -> np.ndarray:
    known = scores[~np.isnan(scores)]
    return scores > (np.quantile(known, level) if len(known) else np.inf)


class Starts:
    """Draws starts for the rows X, in which a share of the cells is assumed to be bad.

    `trusted` marks the cells that all of them trust, which are not `flagged` if that is given.
    """

    def __init__(
        self,
        X: Floats,
        k: int,
        share: float,
        n_tclust_starts: int,
        rng: np.random.Generator,
        flagged: Floats | None,
    ) -> None:
        self.X, self.k, self.share, self.rng = X, k, share, rng
        self._n_tclust_starts = n_tclust_starts
        self._subset_fits: dict[tuple[int, ...], Mixture | None] = {}
        self.trusted = ~np.isnan(X)
        if flagged is not None:
            self.trusted &= flagged == 0
        elif share:
            self._flag_cells()

    def _tclust(self, rows: Floats, alpha: float) -> Mixture | None:
        """Fit with the defaults of tclust 2.x. Return None if the rows are too few or all tied."""
        options = {"n_short_starts": self._n_tclust_starts, "random_state": self.rng}
        tclust = TClust(self.k, alpha=alpha, search=TWO_STAGE, **options)  # type: ignore[arg-type]
        if len(rows) <= rows.shape[1] or not np.ptp(rows, axis=0).any():
            return None
        try:
            standardizer = Standardizer.scaled(rows)
            return standardizer.inverse_transform(tclust._fit(rows, standardizer).mixture)
        except ValueError:
            return None

    def _distances(self, columns: list[int]) -> Floats:
        """Return each row's squared distance from the nearest cluster in these columns."""
        rows = self.X[:, columns]
        is_whole = ~np.isnan(rows).any(axis=1)
        distances = np.where(is_whole, 0.0, np.nan)
        if mixture := self._tclust(rows[is_whole], 2 * self.share):
            distances[is_whole] = mixture.squared_distances(rows[is_whole]).min(axis=0)
        return distances

    def _flag_cells(self) -> None:
        p, share = self.X.shape[1], self.share
        alone = np.column_stack([self._distances([j]) for j in range(p)])
        self.trusted &= ~_above_quantile(alone, 1 - share)
        scores = np.where(self.trusted, 0.0, np.nan)
        for pair in map(list, itertools.combinations(range(p), 2)):
            both = self.trusted[:, pair].all(axis=1)
            scores[:, pair] += np.where(both, self._distances(pair), 0.0)[:, None]
        self.trusted &= ~_above_quantile(scores, 1 - share / (1 - share))

    def _partial_fits(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield the means and covariances of fits to random columns, with NaN in the others."""
        p = self.X.shape[1]
        for _ in range(N_SUBSETS):
            columns = np.sort(self.rng.permutation(p)[: p // 2 + 1])
            if (key := tuple(columns)) not in self._subset_fits:
                rows, trusted = self.X[:, columns], self.trusted[:, columns]
                whole = trusted.all(axis=1)
                is_enough = whole.sum() > self.k * (len(columns) + 1)
                rows = rows[whole] if is_enough else with_medians(rows)
                self._subset_fits[key] = self._tclust(rows, self.share)
            if fit := self._subset_fits[key]:
                k = len(fit.weights)
                means, covariances = np.full((k, p), np.nan), np.full((k, p, p), np.nan)
                means[:, columns] = fit.means
                covariances[:, columns[:, None], columns] = fit.covariances
                yield means, covariances

    def _trimmed_kmeans(self, means: Floats, centres: Floats) -> tuple[float, Floats, np.ndarray]:
        """Group partial means. Return the sum of all distances, the centres and the groups."""
        n_kept, groups = max(int(len(means) * (1 - 2 * self.share)), 1), np.empty(0)
        for _ in range(KMEANS_STEPS):
            distances = np.nansum((means[:, None] - centres) ** 2, axis=2)
            before, groups = groups, distances.argmin(axis=1)
            groups[np.argsort(distances.min(axis=1), kind="stable")[n_kept:]] = -1
            if np.array_equal(before, groups):
                break
            moved = np.array([_mean(means[groups == k]) for k in range(self.k)])
            centres = np.where(np.isnan(moved).all(axis=1, keepdims=True), centres, moved)
        return float(distances.sum()), centres, groups

    def _completed(self, covariance: Floats) -> Floats:
        """Fill the entries that no partial covariance has."""
        known, variances = covariance[~np.isnan(covariance)], covariance.diagonal()
        variances = np.where(
            np.isnan(variances), np.abs(known.mean()) if len(known) else 1, variances
        )
        correlations = np.triu(self.rng.random(covariance.shape), 1)
        guess = (correlations + correlations.T + np.eye(len(variances))) * np.sqrt(
            np.outer(variances, variances)
        )
        return np.where(np.isnan(covariance), guess, covariance)

    def nearest(self, centres: Floats) -> np.ndarray:
        """Return each row's nearest centre, by its trusted cells."""
        rows = np.where(self.trusted, self.X, np.nan)
        return np.argmin([np.nansum((rows - centre) ** 2, axis=1) for centre in centres], axis=0)

    def draw(self, ratio: float) -> Mixture:
        """Return one start. If TCLUST finds K clusters in no subset, it is around random rows."""
        fits = list(self._partial_fits())
        if not (seeds := [means for means, _ in fits if len(means) == self.k]):
            centres = self.rng.choice(
                np.unique(with_medians(self.X), axis=0), self.k, replace=False
            )
            sizes, covariances = self.around(centres)
            return constrained(sizes, centres, covariances, ratio)
        means, covariances = map(np.concatenate, zip(*fits, strict=True))
        chosen = self.rng.integers(len(seeds), size=KMEANS_RUNS)
        runs = (self._trimmed_kmeans(means, seeds[number]) for number in chosen)
        _, centres, groups = min(runs, key=lambda run: run[0])
        # The columns' medians are 0.
        centres = np.nan_to_num(np.where(np.isnan(centres), _mean(centres), centres))
        pooled = np.array([self._completed(_mean(covariances[groups == k])) for k in range(self.k)])
        sizes = np.maximum(np.bincount(self.nearest(centres), minlength=self.k), 1.0)
        return constrained(sizes, centres, pooled, ratio)

    def around(self, centres: Floats) -> tuple[Floats, Floats]:
        """Return the sizes and the diagonal covariances of the rows nearest to these centres."""
        rows, labels = np.where(self.trusted, self.X, np.nan), self.nearest(centres)
        variances = [_mean((rows[labels == k] - mean) ** 2) for k, mean in enumerate(centres)]
        sizes = np.maximum(np.bincount(labels, minlength=self.k), 1.0)
        return sizes, np.nan_to_num(variances)[:, None] * np.eye(rows.shape[1])
