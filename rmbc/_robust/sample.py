"""The points that a mixture is fitted to, with their tied and missing cells."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import with_medians
from rmbc._robust.background import Box
from rmbc._standardize import spreads, variance_floors
from rmbc.mixture import feature_major


@dataclass(frozen=True, eq=False)
class Sample:
    """The points (p, n), the background's box, and each feature's smallest allowed variance.

    Unless the background `learns`, its histograms stay flat. `weights` is set only for
    the final run of EM. `tie_variances` (p, n) is the variance that each tied cell stands for.
    Where `missing` (p, n) is true, `points` holds a rough guess, which the starts use and EM does
    not. Both may be None.
    """

    points: Floats
    box: Box
    floors: Floats
    weights: Floats | None = None
    tie_variances: Floats | None = None
    missing: np.ndarray | None = None
    learns: bool = True

    @classmethod
    def of(cls, points: Floats, tie_variances: Floats | None = None) -> "Sample":
        """Return the sample of these points, which may have NaN."""
        missing = np.isnan(points) if np.isnan(points).any() else None
        points = points if missing is None else feature_major(with_medians(points.T))
        box = Box.around(points, spreads(points))
        return cls(points, box, variance_floors(points), None, tie_variances, missing)

    @property
    def n(self) -> int:
        """The number of points."""
        return self.points.shape[1]

    @property
    def p(self) -> int:
        """The number of features."""
        return len(self.points)

    @cached_property
    def cells(self) -> tuple[Integers, Floats]:
        """Each cell's bin in the histograms, and each point's log volume in its bins."""
        return self.box.cells(self.points, self.missing, self.tie_variances)

    @cached_property
    def n_observed(self) -> Integers | int:
        """Each point's number of observed cells, or one number for all."""
        return self.p if self.missing is None else self.p - self.missing.sum(axis=0)

    @cached_property
    def rows(self) -> Floats:
        """The points as rows (n, p), with NaN for a missing cell."""
        return (
            self.points.T if self.missing is None else np.where(self.missing, np.nan, self.points).T
        )

    @cached_property
    def mean_tie_variances(self) -> Floats:
        """Each feature's mean of `tie_variances`."""
        return np.zeros(self.p) if self.tie_variances is None else self.tie_variances.mean(axis=1)

    def weighted(self, values: Floats) -> Floats:
        """Multiply values (..., n) by the points' weights."""
        return values if self.weights is None else values * self.weights

    def take(self, rows: Integers) -> "Sample":
        """Return a subset of the points, with the same box."""
        arrays = {"tie_variances": self.tie_variances, "missing": self.missing}
        taken: dict[str, Any] = {
            n: a.take(rows, axis=1) for n, a in arrays.items() if a is not None
        }
        points = feature_major(self.points.take(rows, axis=1).T)
        return replace(self, points=points, weights=None, **taken)

    def with_better_guesses(self) -> "Sample":
        """Guess each missing cell from the nearest points. A median may lie between clusters."""
        if self.missing is None:
            return self
        from sklearn.impute import KNNImputer  # noqa: PLC0415 (slow, and rarely needed)

        known = ~self.missing.all(axis=1)
        points = feature_major(self.points.T)
        points[known] = KNNImputer(n_neighbors=3).fit_transform(self.rows[:, known]).T
        return replace(self, points=points)
