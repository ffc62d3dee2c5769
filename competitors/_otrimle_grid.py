"""RIMLE fits over a grid of noise densities, and the criterion that chooses among them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from competitors._normality import largest_gaps
from competitors.numerics.rimle import RimleState, run_ecm
from rmbc._kernels.jit import Floats, Integers
from rmbc.mixture import OUTLIER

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


def non_normality(state: RimleState) -> float:
    """Give otrimle's criterion: the clusters' weighted mean distance from normality."""
    gaps = largest_gaps(state.squared_distances, state.responsibilities, state.means.shape[1])
    return float(state.weights @ gaps / state.weights.sum())


@dataclass(frozen=True)
class RimleProblem:
    """What the fits of a grid share."""

    points: Floats
    start_labels: Integers
    ratio: float
    max_iter: int
    tol: float

    def fit(self, log_density: float) -> RimleFit | None:
        """Fit from the starting partition; None if the fit is discarded."""
        (p, n), n_components = self.points.shape, self.start_labels.max() + 1
        state = RimleState(
            np.empty(n_components),
            np.zeros((n_components, p)),
            np.zeros((n_components, p, p)),
            np.empty((n_components, n)),
            (self.start_labels == np.arange(n_components)[:, None]).astype(float),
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
            self.points, log_density, noise_fraction, n_done, previous, *settings, state
        )
        if np.isnan(noise_weight) or not state.responsibilities.any(axis=1).all():
            return None
        return RimleFit(
            log_density, noise_weight, state, n_iter, converged, negligible, non_normality(state)
        )

    def fit_after(self, fit: RimleFit, log_density: float) -> RimleFit | None:
        """Fit a larger density. Gives `fit` itself if its clusters would come once more.

        Under the cap the iterates do not depend on the density. The likelihood does, and with
        it the iteration at which they stop.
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
        """Yield the fits that are not discarded, but for repeats at a larger density."""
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
