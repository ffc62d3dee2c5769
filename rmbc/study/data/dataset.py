"""Draw the data set of one setting and replication."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from rmbc._kernels.jit import Floats, Integers
from rmbc.mixture import OUTLIER, Mixture
from rmbc.study.data import authors, bad_cells, custom, synthetic
from rmbc.study.data.r_stream import RStream
from rmbc.study.data.synthetic import true_mixture
from rmbc.study.setting import CONDITIONS, Setting
from rmbc.study.types import BAD_CELLS, hash_bytes

N_KLD_DRAWS = 1000


@dataclass(frozen=True)
class Dataset:
    """One data set, with everything that is needed to score a fit to it.

    `generate` returns it, and a custom measure receives it as its first argument.

    Attributes
    ----------
    X : ndarray of shape (n_samples, n_features)
        The data, which is all that a method sees. A missing cell is NaN.
    labels : ndarray of int of shape (n_samples,)
        The true cluster of each row, counted from 0, or -1 for an outlier.
    truth : Mixture or None
        The true mixture without the outliers, with `weights`, `means`, `covariances` and
        ``log_density(X)``. It is None if the data come with no true parameters.
    contamination : float
        The share of outliers, which fills the placeholder ``$contamination``. It is the nominal
        share for a mixture scenario, and the actual share for a generator or a table.
    fresh_draws : ndarray of shape (n_draws, n_features)
        Further rows from the true distribution without outliers, on which the KLD is estimated.
        There are none if `truth` is None.
    true_log_density : ndarray of shape (n_draws,)
        The true log density at `fresh_draws`.
    method_seed : int
        The seed for methods on this data set, which fills the placeholder ``$seed``.
    stream : RStream or None
        For the authors' data sets, R's random stream at the point where their methods began to
        draw. It fills the placeholder ``$stream``.
    n_clusters : int
        The true number of clusters, which fills the placeholder ``$K``.
    scenario : str
        The scenario's name, with the values of any sweep.
    nominal_contamination : float
        The expected share of outliers, which is the same in every replication. It fills the
        placeholder ``$nominal_contamination``.
    degrees_of_freedom : float or None
        Those of the clusters, if the scenario makes them t distributions.
    bad_cells : ndarray of bool of shape (n_samples, n_features)
        True for a cell that the scenario or its generator has spoiled. Only regular rows have any.
    bad_share : float
        The share of bad cells, which fills the placeholder ``$bad_cells``. It is the scenario's
        key of that name, or the actual share if the generator has spoiled cells.
    is_cellwise : bool
        Whether the scenario or its generator is about bad cells, even if their share is 0.
    clean_X : ndarray of shape (n_samples, n_features)
        `X` as it was before the keys ``missing`` and ``bad_cells`` were applied. It has NaN for
        the cells that a generator has spoiled itself.
    extra : dict
        The fourth value that a generator has returned, if any.
    """

    X: Floats
    labels: Integers
    truth: Mixture | None
    contamination: float
    fresh_draws: Floats
    true_log_density: Floats
    method_seed: int
    stream: RStream | None = None
    n_clusters: int = 0
    scenario: str = ""
    nominal_contamination: float = 0.0
    degrees_of_freedom: float | None = None
    bad_cells: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    bad_share: float = 0.0
    is_cellwise: bool = False
    clean_X: Floats = field(default_factory=lambda: np.zeros(0))
    extra: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.bad_cells.size:
            object.__setattr__(self, "bad_cells", np.zeros(self.X.shape, bool))
        if not self.clean_X.size:
            object.__setattr__(self, "clean_X", self.X)
        if not self.n_clusters and self.truth is not None:
            object.__setattr__(self, "n_clusters", len(self.truth.weights))

    @property
    def checksum(self) -> str:
        """A hash of the data to about five digits, so that rounding errors do not change it."""
        content = self.labels.astype("<i8").tobytes()
        content += np.flatnonzero(self.bad_cells).astype("<i8").tobytes()
        for values in (self.X, self.fresh_draws):
            content += (values.view(np.int64) >> 36).astype("<i4").tobytes()
        return hash_bytes(content)[:12]


def count_clusters(labels: Integers) -> int:
    """Count the labels in use, other than the outliers'."""
    return int(np.count_nonzero(np.bincount(labels + 1)[1:]))


def _sample(
    truth: Mixture, df: float | None, n: int, rng: np.random.Generator
) -> tuple[Floats, Integers]:
    """Draw from the mixture, or from t clusters with the same means and covariances."""
    X, labels = truth.sample(n, rng)
    if df is not None:
        stretch = np.sqrt((df - 2) / rng.chisquare(df, (n, 1)))
        X = truth.means[labels] + stretch * (X - truth.means[labels])
    return X, labels


def _log_density(truth: Mixture, df: float | None, X: Floats) -> Floats:
    """Return the log density of the distribution that `_sample` draws from."""
    if df is None:
        return truth.log_density(X)
    p = truth.n_features
    constant = (
        math.lgamma((df + p) / 2) - math.lgamma(df / 2) - p / 2 * math.log((df - 2) * math.pi)
    )
    peaks = np.log(truth.weights) + constant - truth.factors[1] / 2
    tails = (df + p) / 2 * np.log1p(truth.squared_distances(X) / (df - 2))
    return special.logsumexp(peaks[:, None] - tails, axis=0)


def _draw(setting: Setting, rng: np.random.Generator) -> tuple[Floats, Integers, Mixture]:
    definition, n, share = setting.definition, setting.definition["n"], setting.contamination
    truth = true_mixture(definition, rng.random)
    X, labels = _sample(truth, definition.get("degrees_of_freedom"), n, rng)
    if share > 0:
        rows = synthetic.rows_to_replace(definition, n, share, rng)
        X[rows] = synthetic.draw_outliers(definition, truth, X, len(rows), rng)
        labels[rows] = OUTLIER
    return X, labels, truth


def _delete_cells(X: Floats, share: float, rng: np.random.Generator) -> None:
    """Set a share of the cells to NaN, but no whole row. A larger share adds to those cells."""
    (n, p), count = X.shape, round(share * X.size)
    turns = np.where(np.isnan(X), -1.0, rng.random(X.shape))
    turns[np.arange(n), turns.argmax(axis=1)] = -1.0
    eligible = np.flatnonzero(turns >= 0)
    if count > len(eligible):
        raise ValueError(f"missing: {share} is too large, since each row keeps one of {p} cells")
    X.flat[eligible[np.argsort(turns.flat[eligible])[:count]]] = np.nan


def generate(setting: Setting, replication: int) -> Dataset:
    """Draw the data set of one setting and replication.

    It depends only on the setting and the replication number. The data, the draws for the KLD, the
    method's seed, the missing cells and the bad cells come from independent random streams.
    """
    name = int(hash_bytes(setting.base_name.encode())[:8], 16)
    key = name, CONDITIONS.index(setting.condition), replication
    streams = np.random.SeedSequence(setting.seed, spawn_key=key).spawn(5)
    for_data, for_kld, for_method, for_missing, for_bad = streams
    truth: Mixture | None
    stream, share, n_clusters = None, setting.contamination, 0
    definition, extra = setting.definition, dict[str, Any]()
    if setting.authors_study:
        X, labels, truth, stream = authors.draw(setting, replication)
    elif setting.has_generator:
        X, labels, truth, extra = custom.draw(setting, np.random.default_rng(for_data))
        share, n_clusters = float(np.mean(labels == OUTLIER)), count_clusters(labels)
    else:
        X, labels, truth = _draw(setting, np.random.default_rng(for_data))
    clean = X.copy() if definition.get("missing") or definition.get(BAD_CELLS) else X
    if definition.get("missing"):
        _delete_cells(X, definition["missing"], np.random.default_rng(for_missing))
    is_bad, bad_share = np.zeros(X.shape, bool), float(definition.get(BAD_CELLS, 0))
    if BAD_CELLS in extra:
        is_bad = extra[BAD_CELLS] & (labels != OUTLIER)[:, None]
        clean, is_bad = np.where(is_bad, np.nan, clean), is_bad & ~np.isnan(X)
    if bad_share:

        def clusters() -> Mixture:
            return truth or custom.class_moments(clean, labels)

        rng = np.random.default_rng(for_bad)
        is_bad |= bad_cells.spoil(X, labels, is_bad, definition, clusters, rng)
    if BAD_CELLS in extra:
        bad_share, extra[BAD_CELLS] = float(is_bad[labels != OUTLIER].mean()), is_bad
    fresh, density, df = X[:0], np.empty(0), definition.get("degrees_of_freedom")
    if truth is not None:
        fresh, _ = _sample(truth, df, N_KLD_DRAWS, np.random.default_rng(for_kld))
        density = _log_density(truth, df, fresh)
    method_seed = int(for_method.generate_state(1)[0] >> 1)
    design = n_clusters, setting.scenario, setting.nominal_contamination, df
    return Dataset(
        *(X, labels, truth, share, fresh, density, method_seed, stream, *design),
        bad_cells=is_bad,
        bad_share=bad_share,
        is_cellwise=BAD_CELLS in (*definition, *extra),
        clean_X=clean,
        extra=extra,
    )
