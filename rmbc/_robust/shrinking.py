"""How far, and towards what, a component's covariance is shrunk."""

from collections.abc import Callable
from typing import NamedTuple

from rmbc._robust.numerics.shrinkage import DIAGONAL, POOLED, RESIZED, TARGETS

# The weight of the target, in rows for each feature. The least leaves a thin cluster thin.
STRENGTHS = (1e-9, 1e-4, 0.003, 0.03, 0.25, 1.0, 2.0, 4.0, 8.0, 16.0, 64.0, 256.0)
# In nats. Real clusters are not normal, and free covariances would follow that instead of them.
PARAMETER_PENALTY = 0.5


class Shrinkage(NamedTuple):
    """The target in use, and for each target the place in `STRENGTHS` that last suited it."""

    target: int = RESIZED
    levels: tuple[int, ...] = (4, 4, 4)

    def strength(self, p: int) -> float:
        """Give the target's weight in rows."""
        return STRENGTHS[self.levels[self.target]] * p

    def retuned(self, objective: Callable[[int, float], float], p: int) -> "Shrinkage":
        """Climb to each target's best strength by `worth(target, strength)`, and take the best."""
        optima = [_hill_climb(objective, target, self.levels[target], p) for target in TARGETS]
        values, levels = zip(*optima, strict=True)
        return Shrinkage(values.index(max(values)), levels)


def _hill_climb(
    objective: Callable[[int, float], float], target: int, start: int, p: int
) -> tuple[float, int]:
    level, best = start, objective(target, STRENGTHS[start] * p)
    for step in (1, -1):
        while 0 <= level + step < len(STRENGTHS):
            value = objective(target, STRENGTHS[level + step] * p)
            if value < best - step * 1e-3:  # on level ground, go up
                break
            best, level = value, level + step
        if level != start:
            break
    return round(best, 6), level


def covariance_penalty(
    target: int, strength: float, size: float, p: int, has_others: bool
) -> float:
    """Give the price of a covariance's parameters, and of a target that has seen the points."""
    n_fitted = p if target == DIAGONAL or not has_others else int(target != POOLED)
    intensity = strength / (size + strength)
    n_effective = (1 - intensity) * p * (p + 1) / 2 + intensity * n_fitted
    return intensity * n_fitted * size / max(size - 3, 1) + PARAMETER_PENALTY * n_effective
