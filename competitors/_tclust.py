"""TCLUST: trimmed clustering under a bound on the eigenvalue ratio.

A start gives each of the K clusters p + 1 rows and a size. The functions that draw starts return
the row indices (n_starts, K, p + 1) and the sizes (n_starts, K).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from competitors.kernels.tclust import run_start, start_scratch
from rmbc import _diagnostics, _validation
from rmbc._base import Fit, GivenStart, MixtureEstimator
from rmbc._findings import Finding, Remedy
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.selection import random_subsets
from rmbc._r_sampling import Uniforms, check_stream
from rmbc._standardize import Standardizer
from rmbc.mixture import OUTLIER, Mixture, feature_major

Shape = tuple[int, int, int]
_Start = tuple[Integers, np.ndarray]


def random_starts(
    rng: np.random.Generator, n: int, n_kept: int, shape: Shape
) -> tuple[Integers, Integers]:
    """Draw the rows uniformly, and the sizes from a multinomial with random proportions."""
    rows = random_subsets(rng, n, shape[2], shape[0] * shape[1]).reshape(shape)
    proportions = rng.random(shape[:2])
    return rows, rng.multinomial(n_kept, proportions / proportions.sum(axis=1, keepdims=True))


def short_starts(rng: np.random.Generator, n: int, shape: Shape) -> tuple[Integers, Floats]:
    """Draw as tclust 2.x does: rows with replacement, and sizes proportional to uniform draws."""
    rows, proportions = rng.integers(n, size=shape), 1 - rng.random(shape[:2])
    return rows, n * proportions / proportions.sum(axis=1, keepdims=True)


def given_start(given: GivenStart, n_kept: int) -> tuple[Integers, Integers]:
    """Return one start from `means_init`, with equally many rows near each mean, not p + 1."""
    groups = [given.members(k) for k in range(len(given.means))]
    sizes = np.array([len(rows) for rows in groups])
    count = max(sizes.min() // 2, given.means.shape[1] + 1)
    rows = np.array([np.resize(members, count) for members in groups])
    return rows[None], np.maximum(sizes * n_kept // sizes.sum(), 1)[None]


def starts_as_in_r(
    stream: Uniforms, n: int, n_kept: int, shape: Shape
) -> tuple[Integers, Integers]:
    """Draw from the distribution of `random_starts`, consuming uniforms as the R package does."""
    n_starts, n_components, size = shape
    uniforms = stream.random(n_starts * (n_components * (size + 1) + n_kept)).reshape(n_starts, -1)
    for_rows, proportions, for_sizes = np.hsplit(
        uniforms, n_components * np.array([size, size + 1])
    )
    rows = (for_rows.reshape(shape) * (n - np.arange(size))).astype(np.int64)
    # Each draw indexes a list whose last entry then fills the gap. Undo those moves, latest first.
    for drawn in reversed(range(size - 1)):
        later = rows[..., drawn + 1 :]
        later[later == rows[..., [drawn]]] = n - 1 - drawn
    order = np.argsort(-proportions, axis=1, kind="stable")
    edges = np.take_along_axis(proportions, order, axis=1).cumsum(axis=1)
    up_to_edge = (for_sizes[:, None] <= (edges / edges[:, -1:])[..., None]).sum(axis=2)
    return rows, np.take_along_axis(np.diff(up_to_edge, prepend=0), order.argsort(axis=1), axis=1)


SEARCHES = ONE_STAGE, TWO_STAGE = "one-stage", "two-stage"
# A short run has three assignments, and so two updates.
SHORT_UPDATES, N_FINALISTS = 2, 5


class _Run(NamedTuple):
    """The result of one start."""

    objective: float
    n_iter: int
    converged: bool
    sizes: Floats
    means: Floats
    covariances: Floats
    labels: Floats


def _with_empty_clusters(mixture: Mixture, n_components: int, mean: Floats) -> Mixture:
    """Pad the mixture with components of weight 0 at `mean` (1, p), with the first covariance."""
    missing = n_components - len(mixture.weights)
    return Mixture(
        np.pad(mixture.weights, (0, missing)),
        np.vstack([mixture.means, mean.repeat(missing, axis=0)]),
        np.vstack([mixture.covariances, mixture.covariances[:1].repeat(missing, axis=0)]),
    )


class TClust(MixtureEstimator):
    """Trimmed clustering (García-Escudero, Gordaliza, Matrán and Mayo-Iscar).

    Maximises the classification likelihood after trimming a fraction `alpha` of the rows, with the
    search of the R package tclust 1.4-2. By default a cluster that ends empty is dropped, so the
    number of clusters, `n_clusters` below, may be less than `n_components`.

    Parameters
    ----------
    n_components : int, default=2
        The number of clusters to start with.
    alpha : float, default=0.05
        The fraction of rows to trim, at least 0 and below 1.
    eigenvalue_ratio : float, default=12
        The upper bound on the ratio of the largest eigenvalue to the smallest, over all
        covariances. With `numpy.inf` only the limit of the arithmetic is left, a ratio of 1e12.
    n_starts : int, default=50
        The number of random starts of the one-stage search.
    max_iter : int, default=20
        The maximum number of updates from each start.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts.
    start_stream : object or None, default=None
        A source of uniform numbers, with a method `random(size)`. If given, the starts are drawn
        from it as in R, so that R's random numbers give R's starts. Each fit advances the stream.
    empty_clusters : {"drop", "origin"}, default="drop"
        What to do with a cluster that ends empty. "origin" does what the paper's study did: the
        cluster is put back with weight 0, mean 0 and the largest cluster's covariance. No row
        joins it, but no row in its ellipsoid is an outlier, so the labels then depend on the
        data's origin.
    search : {"one-stage", "two-stage"}, default="one-stage"
        "one-stage" runs each of `n_starts` starts to the end. "two-stage" is the search of
        tclust 2.x with its hard objective: `n_short_starts` starts get three assignment steps
        each, and the best five get up to `max_iter` more.
    n_short_starts : int, default=500
        The number of random starts of the two-stage search.
    means_init : array-like of shape (n_components, n_features) or None, default=None
        Initial means. If given, they are the only start, and the clusters keep their order.

    Attributes
    ----------
    weights_ : ndarray of shape (n_clusters,)
        Each cluster's proportion of the untrimmed rows. The largest comes first, unless
        `means_init` is given.
    means_ : ndarray of shape (n_clusters, n_features)
        The mean of each cluster.
    covariances_ : ndarray of shape (n_clusters, n_features, n_features)
        The covariance of each cluster. Trimming makes it too small, and no consistency factor
        corrects that.
    labels_ : ndarray of shape (n_samples,)
        The labels as the paper scores them: a trimmed row goes to its most probable cluster, and
        any row outside every cluster's 0.999 ellipsoid is -1.
    trimmed_labels_ : ndarray of shape (n_samples,)
        The labels as TCLUST defines them, with -1 for the trimmed rows.
    objective_ : float
        The trimmed classification log likelihood.
    n_iter_ : int
        The number of updates from the best start.
    converged_ : bool
        Whether the labels from the best start stopped changing.
    n_features_in_ : int
        The number of features seen during `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those features. It is set only if `X` has column names that are all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from competitors import TClust
    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> X[200:] += 8
    >>> X[0] = 100
    >>> model = TClust(n_components=2, alpha=0.05, random_state=0).fit(X)
    >>> model.labels_[[0, 1, 299]].tolist(), int((model.trimmed_labels_ == -1).sum())
    ([-1, 0, 1], 15)
    """

    _checks = _diagnostics.BOUNDED_EIGENVALUE_CHECKS
    _nanoseconds = 25

    def __init__(
        self,
        n_components: int = 2,
        *,
        alpha: float = 0.05,
        eigenvalue_ratio: float = 12.0,
        n_starts: int = 50,
        max_iter: int = 20,
        random_state: _validation.Seed = None,
        start_stream: Uniforms | None = None,
        empty_clusters: str = "drop",
        search: str = "one-stage",
        n_short_starts: int = 500,
        means_init: ArrayLike | None = None,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.eigenvalue_ratio = eigenvalue_ratio
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.random_state = random_state
        self.means_init = means_init
        self.start_stream = start_stream
        self.empty_clusters = empty_clusters
        self.search = search
        self.n_short_starts = n_short_starts

    def _check_parameters(self) -> None:
        _validation.check_counts(self, "n_starts", "n_short_starts", "max_iter")
        _validation.check_number(self, "alpha", 0, below=1)
        _validation.eigenvalue_bound(self)
        check_stream(self.start_stream)
        if self.search not in SEARCHES:
            raise ValueError(f"search must be 'one-stage' or 'two-stage', not {self.search!r}.")
        if self.search == TWO_STAGE and self.start_stream is not None:
            raise ValueError("start_stream needs search='one-stage'. Leave it out.")
        if self.empty_clusters not in ("drop", "origin"):
            raise ValueError(
                f"empty_clusters must be 'drop' or 'origin', not {self.empty_clusters!r}."
            )

    def _choose_standardizer(self, X: Floats) -> Standardizer:
        _validation.require_more_rows_than_features(*X.shape)
        return Standardizer.scaled(X)

    def _runs(self, points: Floats, n_kept: int, given: GivenStart | None) -> Iterator[_Run]:
        """Yield a finished run for each start of the chosen search."""
        (p, n), max_iter = points.shape, self.max_iter
        shape = self.n_starts, self.n_components, p + 1
        settings = self.search == TWO_STAGE, n_kept, _validation.eigenvalue_bound(self)
        scratch, k = start_scratch(self.n_components, p, n), self.n_components

        def run(start: _Start, limit: int) -> _Run:
            rows, sizes = start
            result = sizes.astype(float), np.empty((k, p)), np.empty((k, p, p)), np.empty(n)
            return _Run(*run_start(points, rows, *settings, int(limit), *result, scratch), *result)

        starts: _Start
        if given:
            starts = given_start(given, n_kept)
        elif self.start_stream is not None:
            starts = starts_as_in_r(self.start_stream, n, n_kept, shape)
        elif self.search == ONE_STAGE:
            starts = random_starts(_validation.generator(self.random_state), n, n_kept, shape)
        else:
            rng = _validation.generator(self.random_state)
            rows, sizes = short_starts(rng, n, (self.n_short_starts, *shape[1:]))
            pairs = zip(rows, sizes, strict=True)
            short = [run(pair, SHORT_UPDATES).objective for pair in pairs]
            best = np.argsort(np.negative(short), kind="stable")[:N_FINALISTS]
            # Continuing a short run is the same as rerunning its start for more updates.
            starts, max_iter = (rows[best], sizes[best]), SHORT_UPDATES + max_iter
        return (run(start, max_iter) for start in zip(*starts, strict=True))

    def _fit(self, X: Floats, standardizer: Standardizer) -> Fit:
        coordinates = standardizer.transform(X)
        points = feature_major(coordinates)
        (p, n), n_components = points.shape, self.n_components
        n_kept = math.floor(n * (1 - self.alpha))
        if n_kept <= n_components:
            text = f"Trimming keeps {n_kept} of {n} rows, too few for {n_components} clusters."
            raise ValueError(Finding(text, Remedy.LOWER_ALPHA, Remedy.LOWER_K))
        given, best, winner = self._given_start(X, standardizer), -np.inf, None
        for run in self._runs(points, n_kept, given):
            # With this margin the earliest start wins a tie, regardless of rounding.
            if run.objective > best + 1e-9 * n:
                best, winner = run.objective, run
        if winner is None or not np.isfinite(best):
            text = (
                f"The rows that trimming keeps lie on at most {n_components} points, so they have "
                "no covariance."
            )
            raise ValueError(Finding(text, Remedy.LOWER_ALPHA, Remedy.LOWER_K))
        _, n_iter, converged, sizes, means, covariances, labels = winner
        order = np.arange(n_components) if given else np.argsort(-sizes, kind="stable")
        order = order[sizes[order] > 0]
        mixture = Mixture(sizes[order] / n_kept, means[order], covariances[order])
        if self.empty_clusters == "origin":
            mixture = _with_empty_clusters(
                mixture, n_components, standardizer.transform(np.zeros((1, p)))
            )
        renumbered = np.full(n_components + 1, OUTLIER)
        renumbered[order] = np.arange(len(order))
        self.trimmed_labels_ = renumbered[labels.astype(int)]
        self.objective_ = best - n_kept * p * math.log(standardizer.unit)
        by_ellipsoid = mixture.classify(coordinates)
        keeps_label = (labels != OUTLIER) & (by_ellipsoid != OUTLIER)
        scored = np.where(keeps_label, self.trimmed_labels_, by_ellipsoid)
        remarks: tuple[Finding, ...] = ()
        if len(mixture.weights) < n_components:
            text = f"{n_components - len(order)} of the {n_components} clusters ended empty."
            remarks = (Finding(text, Remedy.LOWER_K, Remedy.MORE_STARTS, Remedy.USE_ROBUST),)
        return Fit(mixture, scored, n_iter, converged, remarks)
