"""The estimator: its parameters, and a search on some of the rows that is finished on all."""

import numbers
import warnings
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from rmbc._robust import choosing
from rmbc._robust.frame import ColumnFrame
from rmbc._robust.reading import Reading
from rmbc._robust.sample import Sample
from rmbc._robust.search import Search
from rmbc._robust.strays import FEW_ROWS
from rmbc._robust.ties import spread_ties, without_copies
from rmbc.core import validation
from rmbc.core.estimator import Fit, MixtureEstimator
from rmbc.core.frame import Frame
from rmbc.mixture import feature_major
from rmbc.numerics.jit import Floats, Integers

AUTO = "auto"
# The search sees so many rows, or more where the features or the clusters are many.
SEARCH_ROWS, ROWS_PER_FEATURE, ROWS_PER_CLUSTER = 2000, 50, 40
LAST_STEPS, LAST_TOLERANCE = 1000, 1e-5  # in nats for each row


class RobustMixture(MixtureEstimator):
    """Clusters among outliers, with nothing to tune. It is ours, and not in the paper.

    The model is a mixture of normal or t clusters with shrunk covariances, and a background for
    the outliers. Fits are compared by how well they predict each row from the others. The labels
    depend on no column's origin or unit. docs/robust-mixture.md states the algorithm.

    Parameters
    ----------
    n_components : "auto", int or list of int, default="auto"
        The number of clusters K, or the numbers to choose among. "auto" tries up to 50. Given one
        number, a further small and isolated group is outliers; otherwise it is a cluster.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the starts, the subsample and the spreading of tied values.

    Attributes
    ----------
    n_components_ : int
        The number of clusters found, or given.
    criterion_ : dict of int to float
        The criterion for each K that was tried. Larger is better, and only differences matter.
    weights_ : ndarray of shape (K,)
        The clusters' shares of the regular rows, the largest first.
    means_ : ndarray of shape (K, p)
    covariances_ : ndarray of shape (K, p, p)
        Singular if a column is constant or collinear with others.
    labels_ : ndarray of shape (n,)
        The most probable cluster, or -1 outside every cluster's 0.999 ellipsoid.
    n_iter_ : int
    converged_ : bool
        Both of the last run of EM, on all rows.

    Examples
    --------
    >>> import numpy as np
    >>> from rmbc import RobustMixture
    >>> X = np.random.default_rng(0).normal(size=(300, 2))
    >>> X[200:] += 8
    >>> X[0] = 100
    >>> model = RobustMixture(random_state=0).fit(X)
    >>> model.n_components_, model.labels_[[0, 1, 299]].tolist()
    (2, [-1, 0, 1])
    """

    def __init__(
        self,
        n_components: int | Sequence[int] | Literal["auto"] = "auto",
        *,
        random_state: validation.Seed = None,
    ) -> None:
        self.n_components = n_components
        self.random_state = random_state

    def _counts(self) -> list[int]:
        """Give the numbers of clusters asked for, in rising order; none for any number."""
        asked = self.n_components
        if isinstance(asked, str) and asked == AUTO:
            return []
        counts = list(asked) if isinstance(asked, Iterable) else [asked]
        whole = (isinstance(k, numbers.Integral) and not isinstance(k, bool) for k in counts)
        if not (counts and all(whole) and min(counts) >= 1):
            raise ValueError(
                "n_components must be 'auto', a whole number from 1 or a list of those, "
                f"not {asked!r}."
            )
        return sorted(set(map(int, counts)))

    def _least_components(self) -> int:
        return min(self._counts(), default=1)

    def _check_parameters(self) -> None:
        """Do nothing, since `_counts` checks the only one."""

    def _choose_frame(self, X: Floats) -> Frame:
        return ColumnFrame.of(X)

    def _fit(self, X: Floats, frame: Frame) -> Fit:
        rng, coordinates = validation.generator(self.random_state), frame.enter(X)
        points = feature_major(coordinates)
        points += spread_ties(points, rng)
        sample, counts = Sample.of(points), self._counts()
        if counts:
            distinct = validation.count_distinct(X, counts[-1])
            counts = [count for count in counts if count <= distinct]
        rows = _search_rows(coordinates, max(counts, default=1), rng)
        readings = _search(sample.take(rows), counts, rng)
        fit = _best(readings).candidate.extended_to(points)
        if len(extra := _overlooked(fit.labels(), _best(readings), rows, rng)):
            readings = _search(sample.take(np.union1d(rows, extra)), counts, rng)
            fit = _best(readings).candidate.extended_to(points)
        chosen = _best(readings)
        self.n_components_ = len(chosen.clusters)
        self.criterion_ = {count: float(each.criterion) for count, each in readings.items()}
        if len(readings) > 1 and self.n_components_ == max(readings):
            warnings.warn(
                f"The best number of clusters, {self.n_components_}, is the largest that was "
                "tried, so there may be more. Give n_components a list with larger numbers.",
                stacklevel=3,
            )
        fit.pooling[:] = ~chosen.stray
        fit.run(LAST_STEPS, LAST_TOLERANCE * sample.n, tune_every=LAST_STEPS)
        mixture = fit.mixture().select(chosen.clusters)
        mixture = mixture.select(np.argsort(-mixture.weights.round(9), kind="stable"))
        return Fit(mixture, mixture.classify(coordinates), fit.n_iter, fit.converged)


def _search_rows(coordinates: Floats, most_clusters: int, rng: np.random.Generator) -> Integers:
    n, p = coordinates.shape
    rows = without_copies(coordinates)
    rows = rows if len(rows) >= choosing.FEWEST_ROWS_EACH * most_clusters else np.arange(n)
    most = max(SEARCH_ROWS, ROWS_PER_FEATURE * p, ROWS_PER_CLUSTER * most_clusters)
    return rows if len(rows) <= most else np.sort(rng.choice(rows, most, replace=False))


def _search(sample: Sample, counts: list[int], rng: np.random.Generator) -> dict[int, Reading]:
    search = Search(sample, rng)
    if len(counts) == 1:
        return {counts[0]: choosing.given(search, counts[0])}
    return choosing.among(search, counts) if counts else choosing.any_number(search)


def _best(readings: dict[int, Reading]) -> Reading:
    return max(readings.values(), key=lambda reading: reading.criterion)


def _overlooked(
    labels: Integers, reading: Reading, searched: Integers, rng: np.random.Generator
) -> Integers:
    """Give some rows that no cluster explains, if the search saw too few to find one among them."""
    unexplained = ~np.isin(labels, reading.clusters)
    rows, seen = np.flatnonzero(unexplained), int(unexplained[searched].sum())
    if len(searched) < SEARCH_ROWS or len(rows) < max(FEW_ROWS, 2 * seen) or seen > 3 * FEW_ROWS:
        return rows[:0]
    return rng.choice(rows, min(len(rows), len(searched) // 10), replace=False)
