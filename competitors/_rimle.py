"""RIMLE fits over a grid of noise densities, and the criterion by which OTRIMLE chooses one.

The noise cap is the constraint that the noise takes at most half of the total responsibility.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from competitors.kernels.rimle import RimleState, ecm_scratch, mark_candidates, run_ecm
from rmbc._kernels.distances import component_distances
from rmbc._kernels.jit import Floats, Integers
from rmbc.mixture import OUTLIER, feature_major

_N_BINS = 256


@functools.cache
def _bins(p: int) -> tuple[float, Floats]:
    """Return the number of bins per unit of distance, and the chi-squared CDF at the bin edges."""
    per_unit = _N_BINS / np.sqrt(special.chdtri(p, 1e-6))
    return per_unit, special.chdtr(p, np.append(np.arange(_N_BINS) / per_unit, np.inf) ** 2)


def largest_gaps(squared_distances: Floats, weights: Floats, p: int) -> Floats:
    """Return each cluster's largest gap between its weighted empirical CDF and chi-squared's.

    As in otrimle, the gap is measured at the top of each jump. Both CDFs increase, so a histogram
    bounds the gap in each bin, and only the few bins that may hold the maximum are sorted.
    """
    per_unit, expected = _bins(p)
    cumulative, bins = np.empty((len(weights), _N_BINS)), np.empty(weights.shape, np.int64)
    totals = mark_candidates(squared_distances, weights, per_unit, expected, cumulative, bins)
    rows = np.flatnonzero(bins >= 0)
    bins, distances = bins.ravel()[rows], squared_distances.ravel()[rows]
    order = np.lexsort((distances, bins))
    bins, distances = bins[order], distances[order]
    clusters = bins // _N_BINS
    running = np.cumsum(weights.ravel()[rows[order]] / totals[clusters])
    # Count back from the end of a row's bin to the last of its ties.
    ends = np.searchsorted(bins, bins, side="right") - 1
    gaps = np.abs(
        cumulative.ravel()[bins] - (running[ends] - running) - special.chdtr(p, distances)
    )
    gaps[:-1][(distances[:-1] == distances[1:]) & (bins[:-1] == bins[1:])] = 0.0
    return np.maximum.reduceat(gaps, np.searchsorted(clusters, np.arange(len(totals))))


GRID = np.concatenate(
    [[-np.inf], np.r_[-700:-99:50], np.r_[-95:-54:5], np.r_[-50:-9:2.5], np.r_[-9:1]]
)


@dataclass(frozen=True)
class RimleFit:
    """The fit for one noise density."""

    log_density: float
    noise_weight: float
    state: RimleState
    n_iter: int
    converged: bool
    noise_is_negligible: bool
    criterion: float

    @property
    def always_capped(self) -> bool:
        """Whether the noise cap acted in every iteration."""
        return bool(np.isfinite(self.state.cap_levels[: self.n_iter]).all())


def non_normality(points: Floats, state: RimleState) -> float:
    """Return otrimle's criterion: the clusters' weighted mean distance from normality."""
    distances = np.empty_like(state.responsibilities)
    component_distances(points, state.means, state.whiteners, distances)
    gaps = largest_gaps(distances, state.responsibilities, len(points))
    return float(state.weights @ gaps / state.weights.sum())


@dataclass(frozen=True)
class RimleProblem:
    """The data, start and settings that all fits on the grid have in common."""

    points: Floats
    start_labels: Integers
    ratio: float
    max_iter: int
    tol: float

    @functools.cached_property
    def _start(self) -> Floats:
        return (self.start_labels == np.arange(self.start_labels.max() + 1)[:, None]).astype(float)

    @functools.cached_property
    def _scratch(self) -> tuple[Floats, ...]:
        return ecm_scratch(len(self._start), *self.points.shape)

    def fit(self, log_density: float) -> RimleFit | None:
        """Fit from the starting partition; return None if the fit is discarded."""
        p, n_components = len(self.points), len(self._start)
        state = RimleState(
            np.empty(n_components),
            np.zeros((n_components, p)),
            np.zeros((n_components, p, p)),
            np.empty((n_components, p, p)),
            feature_major(self._start.T),
            np.empty(self.max_iter),
            np.empty(self.max_iter),
        )
        return self._run(
            log_density, state, float(np.mean(self.start_labels == OUTLIER)), 0, np.nan
        )

    def _run(
        self,
        log_density: float,
        state: RimleState,
        noise_fraction: float,
        n_done: int,
        previous: float,
    ) -> RimleFit | None:
        settings = self.ratio, self.max_iter, self.tol
        noise_weight, n_iter, converged, negligible = run_ecm(
            self.points,
            log_density,
            noise_fraction,
            n_done,
            previous,
            *settings,
            state,
            self._scratch,
        )
        if np.isnan(noise_weight) or not state.responsibilities.any(axis=1).all():
            return None
        return RimleFit(
            log_density,
            noise_weight,
            state,
            n_iter,
            converged,
            negligible,
            non_normality(self.points, state),
        )

    def fit_after(self, fit: RimleFit, log_density: float) -> RimleFit | None:
        """Fit a larger density, reusing `fit` if possible. Return `fit` if nothing would change.

        While the cap acts, the iterates do not depend on the density. The likelihood does, so the
        iteration at which they stop may differ.
        """
        if not fit.always_capped:
            return self.fit(log_density)
        levels = fit.state.cap_levels[: fit.n_iter] * np.exp(-log_density)
        likelihoods = fit.state.cap_likelihoods[: fit.n_iter]
        likelihoods = likelihoods - len(self.start_labels) * np.log1p(levels)
        stops = np.flatnonzero(np.abs(np.diff(likelihoods)) < self.tol) + 2
        stop = stops.min(initial=self.max_iter)
        if stop <= fit.n_iter:
            return fit if stop == fit.n_iter else self.fit(log_density)
        state = RimleState(*(array.copy() for array in fit.state))
        return self._run(log_density, state, 0.5, fit.n_iter, float(likelihoods[-1]))

    def grid_fits(self) -> Iterator[RimleFit]:
        """Yield the grid's fits, skipping discarded ones and repeats of the same fit."""
        # Walk outwards from the middle: fits repeat towards both ends of the grid.
        middle = int(np.searchsorted(GRID, -50))
        for log_density in GRID[:middle][::-1]:
            fit = self.fit(log_density)
            if fit is not None and fit.noise_is_negligible:
                yield replace(fit, log_density=-np.inf, noise_weight=0.0)
                break
            if fit is not None:
                yield fit
        last = None
        for log_density in GRID[middle:]:
            fit = self.fit(log_density) if last is None else self.fit_after(last, log_density)
            if fit is not None and fit is not last:
                yield fit
            last = fit
