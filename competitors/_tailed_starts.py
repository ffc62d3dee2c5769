"""The starts of the mixtures with heavy tails."""

from collections.abc import Iterator

import numpy as np

from rmbc import _ktau
from rmbc._kernels.jit import Floats
from rmbc._rmbc import starting_mixture
from rmbc._standardize import column_scales, variance_floors
from rmbc.mixture import Mixture, squared_radius

N_SOLUTIONS = 4
_SAME_TAU = 1e-3


def _spherical_mixture(points: Floats, means: Floats) -> Mixture:
    """Give round clusters of one size, which holds half of the points."""
    n_components, p = means.shape
    distances = _ktau.nearest_centre(points, means)[1]
    variance = max(np.median(distances) / squared_radius(p, 0.5), variance_floors(points).max())
    return Mixture(
        np.full(n_components, 1 / n_components),
        means,
        np.tile(variance * np.eye(p), (n_components, 1, 1)),
    )


def _starting_centres(points: Floats, n_components: int, rng: np.random.Generator) -> list[Floats]:
    """Give the centres of the best distinct K-Tau solutions, and those of k-means."""
    starts = _ktau.usual_starts(points, _ktau.densest_first(points, rng), n_components, rng)
    distinct: list[_ktau.Solution] = []
    for solution in _ktau.solve(points, starts):
        if not distinct or solution.tau > (1 + _SAME_TAU) * distinct[-1].tau:
            distinct.append(solution)
    found = [*(solution.centres for solution in distinct[:N_SOLUTIONS]), starts[0]]
    return [_ktau.in_row_order(points, each) for each in found]


def robust_starts(
    points: Floats, n_components: int, floors: Floats, rng: np.random.Generator
) -> Iterator[Mixture]:
    """Yield S-estimates around each solution, as RMBC starts."""
    for means in _starting_centres(points, n_components, rng):
        yield starting_mixture(points, means, floors, rng)


def standardised_starts(
    points: Floats, n_components: int, floors: Floats, rng: np.random.Generator
) -> Iterator[Mixture]:
    """Yield round clusters among standardised features, which neither units nor ties mislead."""
    units = np.maximum(column_scales(points), np.sqrt(floors))
    scaled = points / units[:, None]
    for means in _starting_centres(scaled, n_components, rng):
        start = _spherical_mixture(scaled, means)
        yield Mixture(start.weights, means * units, start.covariances * np.outer(units, units))
