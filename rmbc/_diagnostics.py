"""The faults of data and fit that defeat a method, and the one warning that names them.

A symptom gives a sentence with the cause and the remedy, or None. The thresholds come from
simulations; docs/estimators.md states them, and benchmarks/diagnosis.py how often they are met.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from rmbc._kernels.jit import Floats, Integers
from rmbc._standardize import column_scales
from rmbc.exceptions import FitWarning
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


Symptom = Callable[[Evidence], str | None]

_NOTICEABLE_OUTLIERS, _MANY_OUTLIERS, _NEARLY_HALF = 0.08, 0.2, 0.45
_NEARLY_ALL = 0.9
# Ratios of two columns' widths: one that is unsafe, and one that explains a fit which looks wrong.
_UNLIKE, _SOMEWHAT_UNLIKE = 10, 5
_FEWEST_ROWS, _ENOUGH_FOR_A_SHARE = 5, 30
_COLLAPSED = 1e-9  # a ratio of variances


def _cluster(seen: Evidence, k: int) -> str:
    if k == OUTLIER:
        return "the outliers"
    return f"cluster {k}" if len(seen.sizes) > 1 else "the regular rows"


def _describe(seen: Evidence, tie: Tie) -> str:
    return (
        f"Column {seen.names[tie.column]} has a spike: {100 * tie.share:.0f} % of "
        f"{_cluster(seen, tie.group)} have the value {tie.value:g}."
    )


def spike(seen: Evidence) -> str | None:
    """Find tied values that have made a cluster of their own, or have made outliers."""
    for tie in seen.ties:
        stands_out = tie.share > _NEARLY_HALF or tie.share > max(0.3, 3 * tie.next_share)
        sorted_by_it = tie.share > _NEARLY_ALL and tie.group != OUTLIER and _sorts(seen, tie)
        made_outliers = stands_out and seen.flagged > _NOTICEABLE_OUTLIERS
        if sorted_by_it or made_outliers or _gathered(seen, tie):
            return f"{_describe(seen, tie)} Leave the column out, or use RobustMixture."
    return None


def _sorts(seen: Evidence, tie: Tie) -> bool:
    """Tell whether a value is far rarer outside its group, unlike one that is common everywhere."""
    others = seen.points[tie.column, seen.labels != tie.group]
    return bool(len(others) and np.mean(others == tie.value) < _NEARLY_ALL * tie.share)


def _gathered(seen: Evidence, tie: Tie) -> bool:
    """Tell whether a lone spike in a continuous column has drawn its rows out of some cluster."""
    if tie.group == OUTLIER or tie.share <= max(0.3, 10 * tie.next_share):
        return False
    clusters = (points for k, points in seen.groups.items() if k != OUTLIER)
    columns = (points[tie.column] for points in clusters if points.shape[1] >= _ENOUGH_FOR_A_SHARE)
    return any(np.mean(column == tie.value) < tie.share / 3 for column in columns)


def coded_outliers(seen: Evidence) -> str | None:
    """Find many outliers that are so by one value."""
    for tie in seen.ties if seen.flagged > _NOTICEABLE_OUTLIERS else []:
        if tie.group == OUTLIER and tie.share > _NEARLY_ALL and _sorts(seen, tie):
            return f"{_describe(seen, tie)} If that stands for a missing value, leave it out."
    return None


def unlike_scales(seen: Evidence) -> str | None:
    """Find columns whose widths differ more than Euclidean distances can bear."""
    looks_wrong = seen.flagged > _MANY_OUTLIERS or seen.unseparated
    tests = [(seen.widths, _UNLIKE)]
    tests += [(column_scales(seen.points), _SOMEWHAT_UNLIKE)] if looks_wrong else []
    for widths, limit in tests:
        wide, narrow = widths.argmax(), np.where(widths > 0, widths, np.inf).argmin()
        if widths[wide] > limit * widths[narrow] > 0:
            return (
                f"The columns are on unlike scales: column {seen.names[wide]} is "
                f"{widths[wide] / widths[narrow]:,.0f} times as wide as column "
                f"{seen.names[narrow]}, and so outweighs it. Standardise the columns, or use "
                "RobustMixture."
            )
    return None


def nearly_empty(seen: Evidence) -> str | None:
    """Find a cluster with next to no rows."""
    k = int(seen.sizes.argmin())
    if len(seen.sizes) == 1 or seen.sizes[k] >= _FEWEST_ROWS:
        return None
    return (
        f"Cluster {k} is nearly empty, with {seen.sizes[k]} of {seen.n} rows. Lower n_components."
    )


def _too_few_rows(seen: Evidence, needed: int) -> str | None:
    if len(seen.sizes) == 1:
        fault, remedy = f"There are {seen.n} rows" * (seen.n < needed), "more rows"
    else:
        sizes = np.where(seen.sizes < _FEWEST_ROWS, needed, seen.sizes)  # those are nearly empty
        fault = f"Cluster {sizes.argmin()} has {sizes.min()} rows" * bool(sizes.min() < needed)
        remedy = "fewer clusters"
    if not fault:
        return None
    return (
        f"{fault}, too few for {seen.p} columns: this method needs about "
        f"{needed}. Use fewer columns, {remedy} or RobustMixture."
    )


def few_rows_for_s_estimate(seen: Evidence) -> str | None:
    """Find a cluster so small that an S-estimate fits half of it too well, and flags the rest."""
    return _too_few_rows(seen, 5 * seen.p + 10)


def few_rows_for_covariance(seen: Evidence) -> str | None:
    """Find a cluster whose own covariance is singular."""
    return _too_few_rows(seen, seen.p + 1)


def collapsed(seen: Evidence) -> str | None:
    """Find a cluster that is flat in a direction in which the others are not."""
    if seen.covariances is None or spike(seen):
        return None
    varying = np.flatnonzero(seen.covariances.diagonal(0, 1, 2).max(axis=0) > 0)
    covariances = seen.covariances[:, varying][:, :, varying]
    units = np.sqrt(covariances.diagonal(0, 1, 2).max(axis=0))
    covariances = covariances / units[:, None] / units
    values, vectors = np.linalg.eigh(covariances.mean(axis=0))
    whitener = vectors[:, values > _COLLAPSED] / np.sqrt(values[values > _COLLAPSED])
    values, vectors = np.linalg.eigh(whitener.T @ covariances @ whitener)
    k = int(values[:, 0].argmin())
    if values[k, 0] > _COLLAPSED * values[k, -1] and values[k, 0] > _COLLAPSED**2:
        return None
    column = seen.names[varying[np.abs(whitener @ vectors[k, :, 0]).argmax()]]
    return (
        f"Cluster {k} has collapsed: it has next to no width, mainly along column {column}. "
        "Lower n_components, or use RobustMixture."
    )


def unseparated(seen: Evidence) -> str | None:
    """Find two clusters that are pieces of one."""
    if seen.unseparated is None:
        return None
    return (
        "Clusters {} and {} are not separated, so one group may have been cut in two, and a small "
        "one taken for outliers. Check n_components: RobustMixture() can choose it."
    ).format(*seen.unseparated)


def lost_cluster(seen: Evidence) -> str | None:
    """Find a cluster cut in two, beside a few outliers that are as compact as a cluster."""
    outliers = seen.points[:, seen.labels == OUTLIER]
    few = outliers.shape[1] >= _FEWEST_ROWS and seen.flagged < _NOTICEABLE_OUTLIERS
    if not few or seen.unseparated is None:
        return None
    if np.any(np.subtract(*np.quantile(outliers, [0.75, 0.25], axis=1)) > 1.5 * seen.widths):
        return None
    return (
        "Clusters {} and {} are not separated, and the outliers look like a small cluster. "
        "Lower n_components, or give means_init."
    ).format(*seen.unseparated)


def _too_many_outliers(seen: Evidence, limit: float, remedy: str) -> str | None:
    if seen.flagged <= limit:
        return None
    return f"{100 * seen.flagged:.0f} % of the rows are flagged as outliers. {remedy}"


def many_outliers(seen: Evidence) -> str | None:
    """Find a share of outliers that is more often a sign of a wrong model."""
    return _too_many_outliers(seen, _MANY_OUTLIERS, "Unless you expect that, use RobustMixture.")


def mostly_outliers(seen: Evidence) -> str | None:
    """Find a share of outliers at which no method can tell them from the clusters."""
    remedy = "Raise n_components, or transform skewed columns."
    return _too_many_outliers(seen, _NEARLY_HALF, remedy)


_OF_THE_RESULT = (nearly_empty, collapsed, unseparated, many_outliers)
OF_S_ESTIMATES = (spike, unlike_scales, few_rows_for_s_estimate, *_OF_THE_RESULT)
OF_BOUNDED_EIGENVALUES = (spike, unlike_scales, few_rows_for_covariance, *_OF_THE_RESULT)
OF_MAXIMUM_LIKELIHOOD = (spike, *_OF_THE_RESULT)
OF_CENTRES = (spike, unlike_scales, nearly_empty, unseparated)
OF_ONE_SCATTER = (spike, few_rows_for_s_estimate, many_outliers)
OF_ANY_METHOD = (coded_outliers, nearly_empty, lost_cluster, mostly_outliers)


def _is_silenced() -> bool:
    """Tell whether the warning filters drop a FitWarning, whatever its text and place."""
    for action, text, category, module, line in warnings.filters:
        if issubclass(FitWarning, category):
            return action == "ignore" and not (text or module or line)
    return False


def diagnose(
    estimator: Any,
    X: Floats,
    labels: Integers,
    symptoms: Sequence[Symptom],
    covariances: Floats | None = None,
) -> list[str]:
    """Give the sentences of those symptoms that a fit to the rows X shows."""
    if _is_silenced():
        return []
    named = getattr(estimator, "feature_names_in_", None)
    names = [str(j) if named is None else repr(named[j]) for j in range(X.shape[1])]
    count = estimator.n_components if covariances is None else len(covariances)
    seen = Evidence.of(X, labels, count, names, covariances)
    with np.errstate(all="ignore"):
        return [sentence for symptom in symptoms if (sentence := symptom(seen))]


def warn(estimator: Any, sentences: Sequence[str], stacklevel: int = 3) -> None:
    """Give a fit's ConvergenceWarning, and one FitWarning for all else that is wrong with it."""
    if not estimator.converged_:
        warnings.warn(
            f"{type(estimator).__name__} did not converge in {estimator.n_iter_} iterations. "
            "Raise max_iter, or check that the data hold as many groups as the model.",
            ConvergenceWarning,
            stacklevel=stacklevel,
        )
    if sentences:
        warnings.warn(" ".join(sentences), FitWarning, stacklevel=stacklevel)
