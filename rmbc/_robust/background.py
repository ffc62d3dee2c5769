"""The background, which explains scattered outliers: a uniform box, and learned histograms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmbc._kernels.jit import Floats, Integers

# On the exact bounding box, the background would absorb regular rows when n is small and p large.
BOX_WIDENING, _BINS_WIDENING = 1.5, 1.07
# In standardised units. The bins widen outwards, so an extreme value does not coarsen the others.
_HALF = np.append(np.sinh(0.35 * np.arange(1, 13)), [1e2, 1e3, 1e4, 1e6, np.inf])
# The shift keeps a value that is tied at the median off an edge, where rounding would decide.
_EDGES = np.concatenate([-_HALF[::-1], [0], _HALF]) + 0.0123
_MAX_PRIOR_WIDTH = 10


@dataclass(frozen=True, eq=False)
class Box:
    """The range of each column, at least as wide as its spread, and the bins within it."""

    low: Floats
    high: Floats

    @classmethod
    def around(cls, points: Floats, spreads: Floats) -> "Box":
        """Return the box of these points, with a small margin."""
        low, high = points.min(axis=1), points.max(axis=1)
        margin = (_BINS_WIDENING * np.maximum(high - low, spreads) - (high - low)) / 2
        return cls(low - margin, high + margin)

    @cached_property
    def log_sides(self) -> Floats:
        """The log sides of the uniform's wider box."""
        return np.log(BOX_WIDENING / _BINS_WIDENING * (self.high - self.low))

    @cached_property
    def widths(self) -> Floats:
        """The width (p, B) of each bin. It is 0 outside the box."""
        return np.diff(np.clip(_EDGES, self.low[:, None], self.high[:, None]))

    @cached_property
    def prior(self) -> Floats:
        """Each bin's share before any row is seen: uniform, except far out."""
        capped = np.minimum(self.widths, _MAX_PRIOR_WIDTH)
        return capped / capped.sum(axis=1, keepdims=True)

    def cells(
        self, points: Floats, missing: np.ndarray | None, tie_variances: Floats | None
    ) -> tuple[Integers, Floats]:
        """Return each cell's bin, and each point's log volume in its bins."""
        bins = _EDGES.searchsorted(points) - 1
        widths = np.take_along_axis(self.widths, bins, axis=1)
        if tie_variances is not None:  # a tied value must be no denser here than in a component
            widths = np.maximum(widths, np.sqrt(2 * np.pi * np.e * tie_variances))
        if missing is not None:
            bins[missing], widths[missing] = len(_EDGES) - 1, 1.0
        return bins, np.log(widths).sum(axis=0)
