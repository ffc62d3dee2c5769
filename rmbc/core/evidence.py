"""What can be seen in a finished fit's rows and labels, for the diagnosis."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc.mixture import OUTLIER

_MOST_ROWS = 10_000
# Pairs whose means lie farther apart, in their standard deviations, have a valley between them.
_CLEARLY_APART = 4.0
_FEWEST = 10  # rows, to see a tie or a valley
_VALLEY = 0.9  # the density half-way, over that at the thinner centre


class Tie(NamedTuple):
    """The commonest value of a column within one group, a cluster or the outliers."""

    column: int
    group: int
    value: float
    share: float
    next_share: float


@dataclass(frozen=True)
class Evidence:
    """A sample (p, m) of the rows with its labels, and the whole fit's counts and covariances."""

    points: Floats
    labels: Integers
    sizes: Integers
    n: int
    names: list[str]
    covariances: Floats | None

    @classmethod
    def of(
        cls, X: Floats, labels: Integers, count: int, names: list[str], covariances: Floats | None
    ) -> "Evidence":
        """Look at the rows X, labelled with `count` clusters."""
        sizes, n = np.bincount(labels[labels != OUTLIER], minlength=count), len(X)
        if n > _MOST_ROWS:
            rows = np.random.default_rng(0).choice(n, _MOST_ROWS, replace=False)
            X, labels = X[rows], labels[rows]
        return cls(np.ascontiguousarray(X.T), labels, sizes, n, names, covariances)

    @property
    def flagged(self) -> float:
        """The share of outliers."""
        return 1 - self.sizes.sum() / self.n

    @cached_property
    def groups(self) -> dict[int, Floats]:
        """The points of each label that has any."""
        return {int(k): self.points[:, self.labels == k] for k in np.unique(self.labels)}

    @cached_property
    def _ordered(self) -> dict[int, Floats]:
        return {k: np.sort(points, axis=1) for k, points in self.groups.items()}

    @cached_property
    def varying(self) -> np.ndarray:
        """Which columns are not constant."""
        return self.points.min(axis=1) < self.points.max(axis=1)

    @property
    def p(self) -> int:
        """The number of columns that are not constant."""
        return int(self.varying.sum())

    @property
    def widths(self) -> Floats:
        """Each column's mean range within the clusters, less a tenth at each end."""
        total = np.zeros(len(self.points))
        for k, ordered in self._ordered.items():
            size = ordered.shape[1]
            total += (k != OUTLIER) * size * (ordered[:, -1 - size // 10] - ordered[:, size // 10])
        return total / len(self.labels)

    @cached_property
    def ties(self) -> list[Tie]:
        """The values that several rows of a group share, in columns that are not constant."""
        found = []
        for group, ordered in self._ordered.items():
            repeats = np.count_nonzero(ordered[:, 1:] == ordered[:, :-1], axis=1)
            for column in np.flatnonzero((repeats >= _FEWEST - 1) & self.varying).tolist():
                values, counts = np.unique(ordered[column], return_counts=True)
                second, first = np.sort(np.append(0, counts))[-2:] / ordered.shape[1]
                found.append(Tie(column, group, values[counts.argmax()], first, second))
        return sorted(found, key=lambda tie: -tie.share)

    @cached_property
    def unseparated(self) -> tuple[int, int] | None:
        """Two clusters whose rows hardly thin out half-way between their centres."""
        clusters = {
            k: points[self.varying]
            for k, points in self.groups.items()
            if k != OUTLIER and points.shape[1] >= _FEWEST
        }
        if len(clusters) < 2:
            return None
        labels, members = list(clusters), list(clusters.values())
        means = np.array([points.mean(axis=1) for points in members])
        centred = (points - mean[:, None] for points, mean in zip(members, means, strict=True))
        scatters = np.array([offsets @ offsets.T / offsets.shape[1] for offsets in centred])
        scatters += np.diag(1e-9 * scatters.diagonal(0, 1, 2).max(axis=0) + 1e-280)
        for i in range(len(labels) - 1):
            gaps = means[i + 1 :] - means[i]
            directions = np.linalg.solve(scatters[i] + scatters[i + 1 :], gaps[:, :, None])[..., 0]
            for j in np.flatnonzero(2 * np.sum(gaps * directions, axis=1) < _CLEARLY_APART**2):
                if not _has_valley(directions[j] @ members[i], directions[j] @ members[i + 1 + j]):
                    return labels[i], labels[i + 1 + j]
        return None


def _has_valley(first: Floats, second: Floats) -> bool:
    low, high = np.median(first), np.median(second)
    places = (np.append(first, second) - low) / max(high - low, 1e-100)
    left, middle, right = (np.sum(np.abs(places - at) < 0.25) for at in (0, 0.5, 1))
    return bool(middle < _VALLEY * min(left, right))
