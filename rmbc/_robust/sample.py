"""The points that a mixture is fitted to, with the boxes on which outliers are uniform."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._standardize import spreads, variance_floors
from rmbc.mixture import feature_major

# On the tight box, the uniform would take regular rows from a small, wide table.
BOX_WIDENING = 1.5
# One wild value would thin the uniform out, so the rows within so many spreads get a box too.
BOX_RADII = (1e6, 1e3, 30.0)
MIN_BOX_ROWS_PER_FEATURE = 5
_MIN_LOG_VOLUME_GAIN = 7.0  # in log volume
_LOG_ZERO = -1e300


@dataclass(frozen=True, eq=False)
class Box:
    """An interval for each feature."""

    centre: Floats
    widths: Floats

    @classmethod
    def around(cls, points: Floats, widening: float, min_widths: Floats) -> "Box":
        """Widen the points' bounding box, whose sides count as no shorter than `least`."""
        low, high = points.min(axis=1), points.max(axis=1)
        return cls((low + high) / 2, widening * np.maximum(high - low, min_widths))

    @property
    def log_volume(self) -> float:
        """The log of the volume."""
        return float(np.log(self.widths).sum())

    def log_density(self, points: Floats) -> Floats:
        """Give the uniform's log density at each point."""
        inside = (np.abs(points.T - self.centre) <= self.widths / 2).all(axis=1)
        return np.where(inside, -self.log_volume, _LOG_ZERO)


@dataclass(frozen=True, eq=False)
class Sample:
    """Points (p, n), the boxes, of which the first holds them all, and the least variances.

    Only the last run of EM has `weights` for the points.
    """

    points: Floats
    boxes: list[Box]
    floors: Floats
    weights: Floats | None = None

    @classmethod
    def of(cls, points: Floats) -> "Sample":
        """Lay the boxes around these points."""
        spread = spreads(points)
        radii = (np.abs(points - np.median(points, axis=1)[:, None]) / spread[:, None]).max(axis=0)
        boxes = [Box.around(points, BOX_WIDENING, spread)]
        for inside in (radii <= radius for radius in BOX_RADII):
            if 0.5 < inside.mean() < 1:
                box = Box.around(points[:, inside], BOX_WIDENING, spread)
                if box.log_volume < boxes[-1].log_volume - _MIN_LOG_VOLUME_GAIN:
                    boxes.append(box)
        return cls(points, boxes, variance_floors(points))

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
        return np.array([box.log_density(self.points) for box in self.boxes])

    def weighted(self, values: Floats) -> Floats:
        """Multiply values (..., n) by the points' weights."""
        return values if self.weights is None else values * self.weights

    def take(self, rows: Integers) -> "Sample":
        """Give some of the points, in the same boxes."""
        return replace(self, points=feature_major(self.points.take(rows, axis=1).T))

    def with_box_around(self, rows: Integers) -> "Sample":
        """Add the box that these points would be a uniform sample of, if they are enough."""
        if len(rows) < MIN_BOX_ROWS_PER_FEATURE * self.p:
            return self
        widening = (len(rows) + 3) / (len(rows) - 1)
        box = Box.around(self.points[:, rows], widening, spreads(self.points))
        return replace(self, boxes=[*self.boxes, box])
