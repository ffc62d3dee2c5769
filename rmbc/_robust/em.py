"""EM for shrunk components and a uniform background, in which no point votes for itself."""

import math
from dataclasses import replace

import numpy as np

from rmbc._kernels.densities import posteriors
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.moments import component_moments
from rmbc._robust import shrinking, tails
from rmbc._robust.numerics.shrinkage import DIAGONAL, TARGETS, fill_targets, fit_shrunk
from rmbc._robust.sample import Sample
from rmbc.mixture import Mixture

FEWEST_ROWS = 1.5
# With fewer rows than this for each feature and component, no fixed shrinkage is a fair guess.
SCARCE = 12
# These steps need not raise the fit, so they end after so many without a new record.
PATIENCE = 10


class Candidate:
    """M components, improved in place from the points' `shares` (M + B, n) in them.

    The last B rows belong to the background's boxes. The components are normal, or t with `df`
    degrees of freedom. `distances` and `log_determinants` (M, n) are each point's under the
    component fitted without it, and `fit` is the log likelihood by those, less the prices.
    """

    def __init__(self, sample: Sample, shares: Floats, df: float) -> None:
        self.sample, self.shares, self.df = sample, shares, df
        self.count = count = len(shares) - len(sample.background)
        p, n = sample.points.shape
        self.sizes, self.means = np.empty(count), np.zeros((count, p))
        self.scatters = np.empty((count, p, p))
        self.distances, self.log_determinants = np.full((count, n), float(p)), np.empty((count, n))
        self.shrinkages = [shrinking.Shrinkage()] * count
        self.pooling = np.ones(count)  # 0 for outliers, whose shape no cluster should borrow
        self.fit, self.n_iter, self.converged = -math.inf, 0, False
        self._masses, self._moments = np.empty(count), np.zeros((count, p, p))
        self._deviances = np.empty_like(shares)
        self._deviances[count:] = -2 * sample.background
        self._log_weights, self._intercepts = np.empty((2, len(shares)))

    @classmethod
    def from_labels(cls, sample: Sample, labels: Integers, count: int, df: float) -> "Candidate":
        """Start from a partition, in which the label `count` is the background."""
        shares = np.zeros((count + len(sample.background), sample.n))
        shares[labels, np.arange(sample.n)] = 1.0
        shares[count:] = shares[count] / len(sample.background)
        return cls(sample, shares, df)

    def extended_to(self, points: Floats, weights: Floats | None = None) -> "Candidate":
        """Give the same components with their shares of other points, in the same boxes."""
        sample = replace(self.sample, points=points, weights=weights)
        wider = Candidate(sample, np.empty((len(self.shares), sample.n)), self.df)
        wider.shrinkages, wider.pooling = list(self.shrinkages), self.pooling.copy()
        wider.means[:], wider._log_weights = self.means, self._log_weights
        scatters = Mixture(self.sizes / self.sizes.sum(), self.means, self.scatters)
        wider.distances = scatters.squared_distances(sample.points.T)
        wider._expect(wider.distances, scatters.factors[1][:, None], self.df, wider.shares)
        return wider

    def mixture(self) -> Mixture:
        """Give the normals with the components' means and covariances, without the background."""
        covariances = self.scatters * tails.variance_factor(self.df)
        return Mixture(self.sizes / self.sizes.sum(), self.means, covariances)

    def labels(self) -> Integers:
        """Give each point's most probable component, and `count` for the background."""
        return np.minimum(self.shares.argmax(axis=0), self.count)

    def log_heights(self) -> Floats:
        """Give the largest of the weighted log densities at each point."""
        return (self._intercepts[:, None] - 0.5 * self._deviances).max(axis=0)

    def _price(self, k: int, target: int, strength: float) -> float:
        return shrinking.price(target, strength, self.sizes.item(k), self.sample.p, self.count > 1)

    def _tune_shrinkage(
        self, k: int, weights: Floats, pooled: Floats, targets: Floats, lending: float
    ) -> None:
        """Choose the shrinkage under which a component best predicts its held-out points."""
        rows, p = np.flatnonzero(self.shares[k] > 0.01), self.sample.p
        points = self.sample.points.take(rows, axis=1)
        shares = self.sample.weighted(self.shares[k])[rows]
        (distances, logs, deviances), scatter = np.empty((3, len(rows))), np.empty((p, p))
        own = points, weights[rows], pooled[rows], *self._summary(k)

        def worth(target: int, strength: float) -> float:
            loan = lending * (target != DIAGONAL)
            fit_shrunk(*own, targets[target], loan, strength, scatter, distances, logs)
            tails.deviances(distances, logs, self.df, p, deviances)
            return -0.5 * float(shares @ deviances) - self._price(k, target, strength)

        self.shrinkages[k] = self.shrinkages[k].retuned(worth, p)

    def _summary(self, k: int) -> tuple[float, Floats, Floats, Floats]:
        return self._masses[k], self.means[k], self._moments[k], self.sample.floors

    def _maximise(self, tune: bool) -> float:
        """Estimate the components from the shares; give the price of their covariances."""
        points, p = self.sample.points, self.sample.p
        shares = self.sample.weighted(self.shares)
        totals = shares.sum(axis=1)
        self.sizes, weights = np.maximum(totals[: self.count], 1e-9), shares[: self.count]
        self._log_weights = np.log(np.maximum(totals, 0.5) / self.sample.n)
        if self.df != tails.NORMAL:
            weights = weights * tails.influence(self.distances, self.df, p)
        component_moments(points, weights, self._masses, self.means, self._moments)
        targets, pooled, price = np.empty((len(TARGETS), p, p)), self.pooling @ weights, 0.0
        for k in range(self.count):
            lending = fill_targets(k, self._masses, self._moments, self.pooling, targets)
            if tune:
                self._tune_shrinkage(k, weights[k], pooled, targets, lending)
            target, strength = self.shrinkages[k].target, self.shrinkages[k].strength(p)
            own = points, weights[k], pooled, *self._summary(k)
            loan = lending * (target != DIAGONAL)
            results = self.scatters[k], self.distances[k], self.log_determinants[k]
            fit_shrunk(*own, targets[target], loan, strength, *results)
            price += self._price(k, target, strength)
        return price

    def _expect(self, distances: Floats, logs: Floats, df: float, shares: Floats) -> float:
        """Fill the shares; give the log likelihood, less the price of heavy tails."""
        intercepts, own = self._intercepts, self._deviances[: self.count]
        intercepts[:] = self._log_weights
        intercepts[: self.count] -= 0.5 * tails.deviances(distances, logs, df, self.sample.p, own)
        likelihood = posteriors(self._deviances, -0.5, intercepts, shares)
        if self.sample.weights is not None:
            likelihood = self.sample.weights @ (self.log_heights() - np.log(shares.max(axis=0)))
        return float(likelihood) - tails.price(df, self.sample.n)

    def _tune_tails(self) -> None:
        """Choose the tails that, at the scale that suits them, best predict held-out points."""
        own, p = self.distances[self.shares[: self.count] > 0.5], self.sample.p
        if not len(own):
            return
        scratch, fits = np.empty_like(self.shares), {}
        for df in tails.CHOICES:
            scale = tails.best_scale(own, df, p)
            logs = self.log_determinants + p * math.log(scale)
            fits[df, scale] = self._expect(self.distances / scale, logs, df, scratch)
            if fits[df, scale] < max(fits.values()) - tails.price(df, self.sample.n):
                break
        df, scale = max(fits, key=fits.__getitem__)
        if df != self.df:
            self.df = df
            self.distances /= scale
            self.scatters *= scale
            self.log_determinants += p * math.log(scale)

    def step(self, tune: bool = False) -> None:
        """Take one step, and if asked choose the shrinkage and the tails anew."""
        price = self._maximise(tune)
        if tune and self.n_iter:
            self._tune_tails()
        self.fit = self._expect(self.distances, self.log_determinants, self.df, self.shares) - price
        self.n_iter += 1

    def run(self, max_iter: int, tol: float, tune_every: int = 0) -> "Candidate":
        """Step until the fit changes by less than `tol`, or a component is about to vanish."""
        scarce = self.sample.n < SCARCE * self.count * self.sample.p
        record, recorded = -math.inf, 0
        self.converged = True
        for iteration in range(max_iter):
            if self.n_iter and self.shares[: self.count].sum(axis=1).min() < FEWEST_ROWS:
                return self
            before = self.fit
            self.step(iteration % tune_every == 0 if tune_every else scarce and iteration == 0)
            if self.fit > record + tol:
                record, recorded = self.fit, iteration
            if abs(self.fit - before) < tol or iteration >= recorded + PATIENCE:
                return self
        self.converged = False
        return self
