"""Draw a scenario's data sets."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rmbc._kernels.jit import Floats, Integers
from rmbc.mixture import OUTLIER, Mixture
from rmbc.study.data import authors, custom, synthetic
from rmbc.study.data.r_stream import RStream
from rmbc.study.data.synthetic import true_mixture
from rmbc.study.types import CONDITIONS, Setting, hash_bytes

N_KLD_DRAWS = 1000


@dataclass(frozen=True)
class Dataset:
    """The rows that a method sees, and all that is needed to score its fit.

    Without a `truth` there are no fresh draws. On the authors' data, `stream` stands where their
    methods began to draw.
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

    def __post_init__(self) -> None:
        if not self.n_clusters and self.truth is not None:
            object.__setattr__(self, "n_clusters", len(self.truth.weights))

    @property
    def checksum(self) -> str:
        """A hash of the data to five digits, which rounding on another processor leaves alone."""
        content = self.labels.astype("<i8").tobytes()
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


def generate(setting: Setting, replication: int) -> Dataset:
    """Draw the data set that belongs to a seed, a scenario, a condition and a replication."""
    name = int(hash_bytes(setting.base_name.encode())[:8], 16)
    key = name, CONDITIONS.index(setting.condition), replication
    for_data, for_kld, for_method = np.random.SeedSequence(setting.seed, spawn_key=key).spawn(3)
    truth: Mixture | None
    stream, share, n_clusters = None, setting.contamination, 0
    if setting.authors_study:
        X, labels, truth, stream = authors.draw(setting, replication)
    elif setting.has_generator:
        X, labels, truth = custom.draw(setting, np.random.default_rng(for_data))
        share, n_clusters = float(np.mean(labels == OUTLIER)), count_clusters(labels)
    else:
        X, labels, truth = _draw(setting, np.random.default_rng(for_data))
    fresh, density, df = X[:0], np.empty(0), setting.definition.get("degrees_of_freedom")
    if truth is not None:
        fresh, _ = _sample(truth, df, N_KLD_DRAWS, np.random.default_rng(for_kld))
        density = _log_density(truth, df, fresh)
    method_seed = int(for_method.generate_state(1)[0] >> 1)
    return Dataset(X, labels, truth, share, fresh, density, method_seed, stream, n_clusters)
