"""The points that a mixture is fitted to, and the boxes on which its background is uniform."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import with_medians
from rmbc._standardize import spreads, variance_floors
from rmbc.mixture import feature_major

# On the exact bounding box, the background would absorb regular rows when n is small and p large.
BOX_WIDENING = 1.5
# One extreme value makes the first box huge and its density tiny. So the rows within each of these
# radii, in spreads from the median, also get a box if it is much smaller.
BOX_RADII = (1e6, 1e3, 30.0)
MIN_BOX_ROWS_PER_FEATURE = 5
_MIN_LOG_VOLUME_GAIN = 7.0
_LOG_ZERO = -1e300


@dataclass(frozen=True, eq=False)
class Box:
    """An axis-aligned box."""

    centre: Floats
    widths: Floats

    @classmethod
    def around(cls, points: Floats, widening: float, min_widths: Floats) -> "Box":
        """Return the points' bounding box, with sides of at least `min_widths`, widened."""
        low, high = points.min(axis=1), points.max(axis=1)
        return cls((low + high) / 2, widening * np.maximum(high - low, min_widths))

    @property
    def log_volume(self) -> float:
        """The log of the volume."""
        return float(np.log(self.widths).sum())

    def log_density(self, points: Floats, missing: np.ndarray | None) -> Floats:
        """Return the log density of the uniform on the box, at each point's observed cells."""
        inside = np.abs(points.T - self.centre) <= self.widths / 2
        if missing is None:
            return np.where(inside.all(axis=1), -self.log_volume, _LOG_ZERO)
        return np.where(
            (inside | missing.T).all(axis=1), -np.log(self.widths) @ ~missing, _LOG_ZERO
        )


@dataclass(frozen=True, eq=False)
class Sample:
    """The points (p, n), the background's boxes, and each feature's smallest allowed variance.

    The first box contains all points. `weights` is set only for the final run of EM.
    `tie_variances` (p, n) is the variance that each tied cell stands for. Where `missing` (p, n) is
    true, `points` holds a rough guess, which the starts use and EM does not. Both may be None.
    """

    points: Floats
    boxes: list[Box]
    floors: Floats
    weights: Floats | None = None
    tie_variances: Floats | None = None
    missing: np.ndarray | None = None

    @classmethod
    def of(cls, points: Floats, tie_variances: Floats | None = None) -> "Sample":
        """Return the sample of these points, which may have NaN, with boxes chosen for them."""
        missing = np.isnan(points) if np.isnan(points).any() else None
        points = points if missing is None else feature_major(with_medians(points.T))
        spread = spreads(points)
        radii = (np.abs(points - np.median(points, axis=1)[:, None]) / spread[:, None]).max(axis=0)
        boxes = [Box.around(points, BOX_WIDENING, spread)]
        for inside in (radii <= radius for radius in BOX_RADII):
            if 0.5 < inside.mean() < 1:
                box = Box.around(points[:, inside], BOX_WIDENING, spread)
                if box.log_volume < boxes[-1].log_volume - _MIN_LOG_VOLUME_GAIN:
                    boxes.append(box)
        return cls(points, boxes, variance_floors(points), None, tie_variances, missing)

    @property
    def n(self) -> int:
        """The number of points."""
        return self.points.shape[1]

    @property
    def p(self) -> int:
        """The number of features."""
        return len(self.points)

    @cached_property
    def background(self) -> Floats:
        """Each box's log density (B, n) at the points."""
        return np.array([box.log_density(self.points, self.missing) for box in self.boxes])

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
        """Return a subset of the points, with the same boxes."""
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

    def with_box_around(self, rows: Integers) -> "Sample":
        """Add a box on which these rows would be uniform, unless they are too few."""
        if len(rows) < MIN_BOX_ROWS_PER_FEATURE * self.p:
            return self
        widening = (len(rows) + 3) / (len(rows) - 1)
        box = Box.around(self.points[:, rows], widening, spreads(self.points))
        return replace(self, boxes=[*self.boxes, box])
