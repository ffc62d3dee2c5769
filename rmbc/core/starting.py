"""A start from means that the user gives."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from rmbc._kernels.jit import Floats, Integers
from rmbc._standardize import Frame
from rmbc.mixture import OUTLIER


class GivenStart(NamedTuple):
    """The means in a frame's coordinates, and each row's nearest with its squared distance."""

    means: Floats
    labels: Integers
    distances: Floats

    @classmethod
    def of(cls, means_init: ArrayLike, n_components: int, X: Floats, frame: Frame) -> "GivenStart":
        """Check `means_init` against the rows X."""
        given = check_array(means_init, dtype=np.float64, ensure_2d=False, input_name="means_init")
        if given.shape != (n_components, X.shape[1]):
            raise ValueError(
                f"means_init must have the shape {n_components, X.shape[1]}, a row for each of "
                f"n_components, not {given.shape}."
            )
        means, coordinates = frame.enter(given), frame.enter(X)
        distances = np.array([np.sum((coordinates - mean) ** 2, axis=1) for mean in means])
        labels = distances.argmin(axis=0)
        sizes = np.bincount(labels, minlength=n_components)
        if sizes.min() == 0:
            raise ValueError(
                f"means_init[{sizes.argmin()}] is the nearest mean of no row. Give different "
                "means that lie among the data, in the data's units."
            )
        return cls(means, labels, distances.min(axis=0))

    def members(self, k: int) -> Integers:
        """Give the rows of a mean, the nearest first."""
        rows = np.flatnonzero(self.labels == k)
        return rows[np.argsort(self.distances[rows], kind="stable")]

    def cores(self) -> Integers:
        """Label the nearer half of each mean's rows, and give the others -1."""
        labels = self.labels.copy()
        for rows in map(self.members, range(len(self.means))):
            labels[rows[max(len(rows) // 2, 2) :]] = OUTLIER
        return labels
