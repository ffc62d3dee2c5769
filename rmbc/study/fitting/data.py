"""Draw a scenario's data sets."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rmbc.mixture import OUTLIER, Mixture
from rmbc.numerics.jit import Floats, Integers
from rmbc.study.design.model import CONDITIONS, Setting
from rmbc.study.fitting import authors_data
from rmbc.study.fitting.r_stream import RStream
from rmbc.study.fitting.scenario import REDRAW_LEVEL, fixed_count, outlier_box, true_mixture

N_KLD_DRAWS = 1000
_MAX_REDRAWS = 20_000


@dataclass(frozen=True)
class Dataset:
    """The rows that a method sees, and all that is needed to score its fit.

    On the authors' data, `stream` stands where their methods began to draw.
    """

    X: Floats
    labels: Integers
    truth: Mixture
    contamination: float
    fresh_draws: Floats
    true_log_density: Floats
    method_seed: int
    stream: RStream | None = None

    @property
    def checksum(self) -> str:
        """A hash of the data to five digits, which rounding on another processor leaves alone."""
        content = hashlib.sha256(self.labels.astype("<i8").tobytes())
        for values in (self.X, self.fresh_draws):
            content.update((values.view(np.int64) >> 36).astype("<i4").tobytes())
        return content.hexdigest()[:12]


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


def _candidates(
    definition: dict[str, Any], clean: Floats, n: int, rng: np.random.Generator
) -> Floats:
    """Draw points uniform in the box, with standard normal noise features."""
    low, high = outlier_box(definition, clean)
    p = len(low)
    return np.hstack([rng.uniform(low, high, (n, p)), rng.standard_normal((n, clean.shape[1] - p))])


def _outliers(
    definition: dict[str, Any], truth: Mixture, clean: Floats, n: int, rng: np.random.Generator
) -> Floats:
    points = _candidates(definition, clean, n, rng)
    if not definition["outliers"].get("redraw"):
        return points
    pending = np.arange(n)
    for _ in range(_MAX_REDRAWS):
        pending = pending[~truth.outside(points[pending], REDRAW_LEVEL)]
        if len(pending) == 0:
            return points
        points[pending] = _candidates(definition, clean, len(pending), rng)
    raise ValueError("the outlier box lies inside the clusters; widen it, or set redraw: false")


def has_room_for_outliers(definition: dict[str, Any]) -> bool:
    """Tell whether a fair part of the outlier box lies outside the clusters."""
    rng = np.random.default_rng(0)
    truth = true_mixture(definition, rng.random)
    clean, _ = truth.sample(min(definition["n"], 2000), rng)
    return bool(
        truth.outside(_candidates(definition, clean, 2000, rng), REDRAW_LEVEL).mean() > 0.002
    )


def _draw(setting: Setting, rng: np.random.Generator) -> tuple[Floats, Integers, Mixture]:
    definition, n, share = setting.definition, setting.definition["n"], setting.contamination
    truth = true_mixture(definition, rng.random)
    X, labels = _sample(truth, definition.get("degrees_of_freedom"), n, rng)
    if share > 0:
        if definition["outliers"].get("count") == "fixed":
            rows = rng.permutation(n)[: fixed_count(share, n)]
        else:
            rows = np.flatnonzero(rng.random(n) < share)
        X[rows], labels[rows] = _outliers(definition, truth, X, len(rows), rng), OUTLIER
    return X, labels, truth


def generate(setting: Setting, replication: int) -> Dataset:
    """Draw the data set that belongs to a seed, a scenario, a condition and a replication."""
    name = int.from_bytes(hashlib.sha256(setting.family.encode()).digest()[:4], "big")
    key = name, CONDITIONS.index(setting.condition), replication
    for_data, for_kld, for_method = np.random.SeedSequence(setting.seed, spawn_key=key).spawn(3)
    if setting.authors_study:
        X, labels, truth, stream = authors_data.draw(setting, replication)
    else:
        (X, labels, truth), stream = _draw(setting, np.random.default_rng(for_data)), None
    df = setting.definition.get("degrees_of_freedom")
    fresh, _ = _sample(truth, df, N_KLD_DRAWS, np.random.default_rng(for_kld))
    density, method_seed = _log_density(truth, df, fresh), int(for_method.generate_state(1)[0] >> 1)
    return Dataset(X, labels, truth, setting.contamination, fresh, density, method_seed, stream)
