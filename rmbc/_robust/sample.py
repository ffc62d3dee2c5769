"""The points that a mixture is fitted to, and the boxes on which its background is uniform."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rmbc._kernels.jit import Floats, Integers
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

    def log_density(self, points: Floats) -> Floats:
        """Return the log density of the uniform distribution on the box at each point."""
        inside = (np.abs(points.T - self.centre) <= self.widths / 2).all(axis=1)
        return np.where(inside, -self.log_volume, _LOG_ZERO)


@dataclass(frozen=True, eq=False)
class Sample:
    """The points (p, n), the background's boxes, and each feature's smallest allowed variance.

    The first box contains all points. `weights` is set only for the final run of EM.
    """

    points: Floats
    boxes: list[Box]
    floors: Floats
    weights: Floats | None = None

    @classmethod
    def of(cls, points: Floats) -> "Sample":
        """Return the sample of these points, with boxes chosen for them."""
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
        """Return a subset of the points, with the same boxes."""
        return replace(self, points=feature_major(self.points.take(rows, axis=1).T))

    def with_box_around(self, rows: Integers) -> "Sample":
        """Add a box on which these rows would be uniform, unless they are too few."""
        if len(rows) < MIN_BOX_ROWS_PER_FEATURE * self.p:
            return self
        widening = (len(rows) + 3) / (len(rows) - 1)
        box = Box.around(self.points[:, rows], widening, spreads(self.points))
        return replace(self, boxes=[*self.boxes, box])
