"""The points that a mixture is fitted to, with their ties, missing cells and bins."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import with_medians
from rmbc._standardize import spreads, variance_floors
from rmbc.mixture import feature_major

# The bins widen outwards, so that an extreme value does not coarsen the others. The shift keeps a
# value that is tied at the median off an edge, where rounding would decide its bin.
_HALF = np.append(np.sinh(0.35 * np.arange(1, 13)), [1e2, 1e3, 1e4, 1e6, np.inf])
_EDGES = np.concatenate([-_HALF[::-1], [0], _HALF]) + 0.0123


@dataclass(frozen=True, eq=False)
class Sample:
    """The points (p, n), the background's bins (p, B), and each feature's least allowed variance.

    Unless the background `learns`, it stays flat. `weights` is set only for the final run of EM.
    `tie_variances` (p, n) is the variance that each tied cell stands for. Where `missing` (p, n) is
    true, `points` holds a rough guess, which the starts use and EM does not. Both may be None.
    """

    points: Floats
    bin_widths: Floats
    floors: Floats
    weights: Floats | None = None
    tie_variances: Floats | None = None
    missing: np.ndarray | None = None
    learns: bool = True
    is_thinned: bool = False  # of near copies
    is_thorough: bool = False  # whether a search for K clusters tries twice the starts

    @classmethod
    def of(cls, points: Floats, tie_variances: Floats | None = None) -> "Sample":
        """Return the sample of these points, which may have NaN."""
        missing = np.isnan(points) if np.isnan(points).any() else None
        points = points if missing is None else feature_major(with_medians(points.T))
        low, high = points.min(axis=1)[:, None], points.max(axis=1)[:, None]
        margin = (1.07 * np.maximum(high - low, spreads(points)[:, None]) - (high - low)) / 2
        widths = np.diff(np.clip(_EDGES, low - margin, high + margin))
        return cls(points, widths, variance_floors(points), None, tie_variances, missing)

    @cached_property
    def n(self) -> int:
        """The number of points."""
        return self.points.shape[1]

    @cached_property
    def p(self) -> int:
        """The number of features."""
        return len(self.points)

    @cached_property
    def cells(self) -> tuple[Integers, Floats]:
        """Each cell's bin in the histograms, and each point's log volume in its bins."""
        bins = _EDGES.searchsorted(self.points) - 1
        widths = np.take_along_axis(self.bin_widths, bins, axis=1)
        if not self.learns:  # a box that just holds a few rows is denser than their own normal
            widths *= 1.2 + 20 / self.n
        if self.tie_variances is not None:  # a tie must be no denser here than in a component
            widths = np.maximum(widths, np.sqrt(2 * np.pi * np.e * self.tie_variances))
        if self.missing is not None:
            bins[self.missing], widths[self.missing] = len(_EDGES) - 1, 1.0
        return bins, np.log(widths).sum(axis=0)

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
        """Return a subset of the points, with the same bins."""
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
