"""Checks for problems in the data or the result that mislead a method, and the warning about them.

`diagnose` summarises a fit as `Evidence`, and passes that to each of the estimator's checks. A
check returns a `Finding` or None, and `warn` joins the findings into one FitWarning. The thresholds
come from simulations. docs/hard-inputs.md lists them, and benchmarks/diagnosis.py measures how
often they are reached.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from rmbc._findings import Finding, Remedy, worded, wording_for
from rmbc._kernels.jit import Floats, Integers
from rmbc._screening.codes import Codes
from rmbc._standardize import column_scales
from rmbc.exceptions import FitWarning
from rmbc.mixture import OUTLIER

# Larger data are checked on a random sample of this many rows.
_MAX_ROWS = 10_000
# Two clusters whose means are this many standard deviations apart need no test for a valley.
_CLEARLY_APART = 4.0
# A valley: the density half-way between two centres is below this fraction of that at either.
_VALLEY_RATIO = 0.9
# Fractions of all rows that are flagged as outliers.
_NOTICEABLE_OUTLIERS, _MANY_OUTLIERS = 0.08, 0.2
_NEARLY_HALF, _NEARLY_ALL = 0.45, 0.9
# Ratios of two columns' widths: one that is always reported, and one that is if the fit looks bad.
_UNSAFE_WIDTH_RATIO, _SUSPECT_WIDTH_RATIO = 10, 5
# A cluster with fewer rows is nearly empty.
_MIN_CLUSTER_SIZE = 5
# The rows needed to detect a tie or a valley, and to estimate how common a value is in a cluster.
_MIN_ROWS_TO_DETECT, _MIN_ROWS_FOR_FRACTION = 10, 30
# Of a cluster's width. Independent normal rows differ by 0.44 of it, on average.
_SMALL_STEP = 0.2
_JUMPS = 0.33  # of all the movement, in the largest twentieth of the steps; 0.15 if they are normal
# A cluster has collapsed if its variance in some direction is below this fraction of the others'.
_COLLAPSED = 1e-9


class Tie(NamedTuple):
    """The most common value of a column within one group, which is a cluster or the outliers.

    `fraction` is the part of the group that has this value, and `next_fraction` the part that has
    the second most common one.
    """

    column: int
    group: int
    value: float
    fraction: float
    next_fraction: float


@dataclass(frozen=True)
class Evidence:
    """What the checks know about a fit.

    `points` (p, m) and `labels` are a sample of the rows. The clusters' `sizes`, the number of rows
    `n` and the `covariances` are those of the whole fit. `names` are the columns' names. `head` has
    the first rows and their labels, in order. `as_given` has the points in the user's units.
    """

    points: Floats
    labels: Integers
    sizes: Integers
    n: int
    names: list[str]
    covariances: Floats | None
    head: tuple[Floats, Integers]
    as_given: Floats

    @classmethod
    def of(
        cls,
        X: Floats,
        labels: Integers,
        count: int,
        names: list[str],
        covariances: Floats | None,
        as_given: Floats,
    ) -> "Evidence":
        """Summarise a fit of `count` clusters to the rows X."""
        sizes, n = np.bincount(labels[labels != OUTLIER], minlength=count), len(X)
        head = X[:_MAX_ROWS], labels[:_MAX_ROWS]
        if n > _MAX_ROWS:
            rows = np.random.default_rng(0).choice(n, _MAX_ROWS, replace=False)
            X, labels, as_given = X[rows], labels[rows], as_given[rows]
        return cls(
            np.ascontiguousarray(X.T), labels, sizes, n, names, covariances, head, as_given.T
        )

    @property
    def outlier_fraction(self) -> float:
        """The fraction of all rows that are labelled as outliers."""
        return 1 - self.sizes.sum() / self.n

    @cached_property
    def groups(self) -> dict[int, Floats]:
        """The sampled points, by label."""
        return {int(k): self.points[:, self.labels == k] for k in np.unique(self.labels)}

    @cached_property
    def _sorted_groups(self) -> dict[int, Floats]:
        return {k: np.sort(points, axis=1) for k, points in self.groups.items()}

    @cached_property
    def varying(self) -> np.ndarray:
        """A mask of the columns that are not constant."""
        return self.points.min(axis=1) < self.points.max(axis=1)

    @property
    def p(self) -> int:
        """The number of columns that are not constant."""
        return int(self.varying.sum())

    @cached_property
    def widths(self) -> Floats:
        """Each column's range from the 10th to the 90th percentile, averaged over the clusters."""
        total = np.zeros(len(self.points))
        for k, ordered in self._sorted_groups.items():
            size = ordered.shape[1]
            total += (k != OUTLIER) * size * (ordered[:, -1 - size // 10] - ordered[:, size // 10])
        return total / len(self.labels)

    @cached_property
    def ties(self) -> list[Tie]:
        """The ties of groups with many repeated values in a varying column, the largest first."""
        found = []
        for group, ordered in self._sorted_groups.items():
            repeats = np.count_nonzero(ordered[:, 1:] == ordered[:, :-1], axis=1)
            for column in np.flatnonzero(
                (repeats >= _MIN_ROWS_TO_DETECT - 1) & self.varying
            ).tolist():
                values, counts = np.unique(ordered[column], return_counts=True)
                second, first = np.sort(np.append(0, counts))[-2:] / ordered.shape[1]
                found.append(Tie(column, group, values[counts.argmax()], first, second))
        return sorted(found, key=lambda tie: -tie.fraction)

    @cached_property
    def unseparated(self) -> tuple[int, int] | None:
        """The first pair of clusters with no valley in the density between them, or None."""
        clusters = {
            k: points[self.varying]
            for k, points in self.groups.items()
            if k != OUTLIER and points.shape[1] >= _MIN_ROWS_TO_DETECT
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


Check = Callable[[Evidence], Finding | None]


def _has_valley(first: Floats, second: Floats) -> bool:
    """Return whether two groups of numbers thin out half-way between their medians."""
    low, high = np.median(first), np.median(second)
    positions = (np.append(first, second) - low) / max(high - low, 1e-100)
    left, middle, right = (np.sum(np.abs(positions - at) < 0.25) for at in (0, 0.5, 1))
    return bool(middle < _VALLEY_RATIO * min(left, right))


def _group_name(evidence: Evidence, k: int) -> str:
    if k == OUTLIER:
        return "the outliers"
    return f"cluster {k}" if len(evidence.sizes) > 1 else "the regular rows"


def _describe_tie(evidence: Evidence, tie: Tie) -> str:
    value = evidence.as_given[tie.column, np.argmax(evidence.points[tie.column] == tie.value)]
    return (
        f"Column {evidence.names[tie.column]} has a spike: {100 * tie.fraction:.0f} % of "
        f"{_group_name(evidence, tie.group)} have the value {value:g}."
    )


def spike(evidence: Evidence) -> Finding | None:
    """Report tied values that have formed a cluster, or have turned other rows into outliers."""
    for tie in evidence.ties:
        stands_out = tie.fraction > _NEARLY_HALF or tie.fraction > max(0.3, 3 * tie.next_fraction)
        made_cluster = (
            tie.fraction > _NEARLY_ALL
            and tie.group != OUTLIER
            and _is_specific_to_group(evidence, tie)
        )
        made_outliers = stands_out and evidence.outlier_fraction > _NOTICEABLE_OUTLIERS
        if made_cluster or made_outliers or _drains_a_cluster(evidence, tie):
            return Finding(_describe_tie(evidence, tie), Remedy.DROP_COLUMN, Remedy.USE_ROBUST)
    return None


def _is_specific_to_group(evidence: Evidence, tie: Tie) -> bool:
    """Return whether the tied value is rarer outside its group, rather than common everywhere."""
    others = evidence.points[tie.column, evidence.labels != tie.group]
    return bool(len(others) and np.mean(others == tie.value) < _NEARLY_ALL * tie.fraction)


def _drains_a_cluster(evidence: Evidence, tie: Tie) -> bool:
    """Return whether a lone spike in a continuous column has pulled its rows out of a cluster."""
    if tie.group == OUTLIER or tie.fraction <= max(0.3, 10 * tie.next_fraction):
        return False
    clusters = (points for k, points in evidence.groups.items() if k != OUTLIER)
    columns = (
        points[tie.column] for points in clusters if points.shape[1] >= _MIN_ROWS_FOR_FRACTION
    )
    return any(np.mean(column == tie.value) < tie.fraction / 3 for column in columns)


def missing_codes(evidence: Evidence) -> Finding | None:
    """Report a value such as -999, which may stand for a missing one."""
    if not (found := Codes.of(evidence.as_given.T).found_in(evidence.as_given.T)):
        return None
    value, columns = max(found.items(), key=lambda item: len(item[1]))
    names = [evidence.names[j] for j in columns]
    where = f"column{'s' if names[1:] else ''} {', '.join(names[:5])}"
    where += f" and {len(names) - 5} more" if names[5:] else ""
    text = f"The value {value:.12g} lies far outside the others in {where}."
    when = "If it stands for a missing value"
    return Finding(text, Remedy.DECLARE_MISSING, Remedy.USE_ROBUST, when=when)


def successive_rows(evidence: Evidence) -> Finding | None:
    """Report rows that follow each other in small steps, as a slowly drifting signal's do."""
    (X, labels), widths = evidence.head, evidence.widths
    steps = np.diff(X[labels != OUTLIER][:, widths > 0], axis=0)
    steps = steps[steps.any(axis=1)]
    if len(steps) < 50 or not steps.size:
        return None
    is_smooth = np.abs(steps).mean(axis=0) < _SMALL_STEP * widths[widths > 0]
    if not is_smooth.any():
        return None
    # Repeated measurements of one subject after another have small steps too, but jumps between.
    sizes = np.sort(np.abs(steps), axis=0)
    is_smooth &= sizes[-len(sizes) // 20 :].sum(axis=0) < _JUMPS * sizes.sum(axis=0)
    is_smooth &= (steps > 0).any(axis=0) & (steps < 0).any(axis=0)  # and not merely sorted
    if is_smooth.sum() < min(max(len(is_smooth) / 2, 2), len(is_smooth)):
        return None
    return Finding(
        "Successive rows are nearly equal, as in a signal over time. The method takes rows to be "
        "independent, so it cuts such a signal into clusters that need not be real."
    )


def unlike_scales(evidence: Evidence) -> Finding | None:
    """Report columns whose widths differ so much that one dominates Euclidean distances."""
    looks_wrong = evidence.outlier_fraction > _MANY_OUTLIERS or evidence.unseparated
    tests = [(evidence.widths, _UNSAFE_WIDTH_RATIO)]
    tests += [(column_scales(evidence.points), _SUSPECT_WIDTH_RATIO)] if looks_wrong else []
    for widths, limit in tests:
        wide, narrow = widths.argmax(), np.where(widths > 0, widths, np.inf).argmin()
        if widths[wide] > limit * widths[narrow] > 0:
            return Finding(
                f"The columns are on unlike scales: column {evidence.names[wide]} is "
                f"{widths[wide] / widths[narrow]:,.0f} times as wide as column "
                f"{evidence.names[narrow]}, and so outweighs it.",
                Remedy.STANDARDISE,
                Remedy.USE_ROBUST,
            )
    return None


def nearly_empty(evidence: Evidence) -> Finding | None:
    """Report a cluster with almost no rows."""
    k = int(evidence.sizes.argmin())
    if len(evidence.sizes) == 1 or evidence.sizes[k] >= _MIN_CLUSTER_SIZE:
        return None
    size = evidence.sizes[k]
    return Finding(
        f"Cluster {k} is nearly empty, with {size} of {evidence.n} rows.",
        Remedy.LOWER_K,
        Remedy.USE_ROBUST,
    )


def _too_few_rows(evidence: Evidence, needed: int) -> Finding | None:
    remedy: Remedy | str
    if len(evidence.sizes) == 1:
        size, subject, remedy = evidence.n, "There are", "use more rows"
    else:
        # The smallest clusters are left to `nearly_empty`.
        sizes = np.where(evidence.sizes < _MIN_CLUSTER_SIZE, needed, evidence.sizes)
        size, subject, remedy = sizes.min(), f"Cluster {sizes.argmin()} has", Remedy.LOWER_K
    if size >= needed:
        return None
    text = f"{subject} {size} rows, too few for {evidence.p} columns: this method needs about"
    return Finding(f"{text} {needed}.", Remedy.FEWER_COLUMNS, remedy, Remedy.USE_ROBUST)


def few_rows_for_s_estimate(evidence: Evidence) -> Finding | None:
    """Report a cluster so small that an S-estimate overfits half of it, and flags the rest."""
    return _too_few_rows(evidence, 5 * evidence.p + 10)


def few_rows_for_covariance(evidence: Evidence) -> Finding | None:
    """Report a cluster so small that its sample covariance is singular."""
    return _too_few_rows(evidence, evidence.p + 1)


def collapsed(evidence: Evidence) -> Finding | None:
    """Report a cluster that is flat in a direction in which the others are not."""
    if evidence.covariances is None or spike(evidence):
        return None
    varying = np.flatnonzero(evidence.covariances.diagonal(0, 1, 2).max(axis=0) > 0)
    covariances = evidence.covariances[:, varying][:, :, varying]
    units = np.sqrt(covariances.diagonal(0, 1, 2).max(axis=0))
    covariances = covariances / units[:, None] / units
    values, vectors = np.linalg.eigh(covariances.mean(axis=0))
    whitener = vectors[:, values > _COLLAPSED] / np.sqrt(values[values > _COLLAPSED])
    values, vectors = np.linalg.eigh(whitener.T @ covariances @ whitener)
    k = int(values[:, 0].argmin())
    if values[k, 0] > _COLLAPSED * values[k, -1] and values[k, 0] > _COLLAPSED**2:
        return None
    column = evidence.names[varying[np.abs(whitener @ vectors[k, :, 0]).argmax()]]
    text = f"Cluster {k} has collapsed: it has next to no width, mainly along column {column}."
    return Finding(text, Remedy.LOWER_K, Remedy.USE_ROBUST)


def unseparated(evidence: Evidence) -> Finding | None:
    """Report two clusters that look like two parts of one."""
    if evidence.unseparated is None:
        return None
    first, second = evidence.unseparated
    return Finding(
        f"Clusters {first} and {second} are not separated, so one group may have been cut in two, "
        "and a small one taken for outliers.",
        Remedy.CHOOSE_K,
    )


def lost_cluster(evidence: Evidence) -> Finding | None:
    """Report a cluster that was split in two, while a small compact one was taken for outliers."""
    outliers = evidence.points[:, evidence.labels == OUTLIER]
    few = (
        outliers.shape[1] >= _MIN_CLUSTER_SIZE and evidence.outlier_fraction < _NOTICEABLE_OUTLIERS
    )
    if not few or evidence.unseparated is None:
        return None
    if np.any(np.subtract(*np.quantile(outliers, [0.75, 0.25], axis=1)) > 1.5 * evidence.widths):
        return None
    text = "Clusters {} and {} are not separated, and the outliers look like a small cluster."
    return Finding(text.format(*evidence.unseparated), Remedy.LOWER_K, Remedy.GIVE_MEANS)


def _too_many_outliers(
    evidence: Evidence, limit: float, *remedies: Remedy, when: str = ""
) -> Finding | None:
    if evidence.outlier_fraction <= limit:
        return None
    text = f"{100 * evidence.outlier_fraction:.0f} % of the rows are flagged as outliers."
    return Finding(text, *remedies, when=when)


def many_outliers(evidence: Evidence) -> Finding | None:
    """Report so many outliers that a wrong model is the more likely explanation."""
    return _too_many_outliers(
        evidence, _MANY_OUTLIERS, Remedy.USE_ROBUST, when="Unless you expect that"
    )


def mostly_outliers(evidence: Evidence) -> Finding | None:
    """Report so many outliers that no method could tell them from the clusters."""
    return _too_many_outliers(evidence, _NEARLY_HALF, Remedy.RAISE_K)


# The checks that each kind of estimator runs, in the order of their sentences.
_RESULT_CHECKS = (
    missing_codes,
    successive_rows,
    nearly_empty,
    collapsed,
    unseparated,
    many_outliers,
)
S_ESTIMATE_CHECKS = (spike, unlike_scales, few_rows_for_s_estimate, *_RESULT_CHECKS)
BOUNDED_EIGENVALUE_CHECKS = (spike, unlike_scales, few_rows_for_covariance, *_RESULT_CHECKS)
MAXIMUM_LIKELIHOOD_CHECKS = (spike, *_RESULT_CHECKS)
CENTRE_CHECKS = (spike, unlike_scales, nearly_empty, unseparated)
SINGLE_SCATTER_CHECKS = (spike, few_rows_for_s_estimate, many_outliers)
GENERAL_CHECKS = (successive_rows, nearly_empty, lost_cluster, mostly_outliers)


def _is_silenced() -> bool:
    """Return whether the warning filters ignore every FitWarning, whatever its text and origin."""
    for action, text, category, module, line in warnings.filters:
        if issubclass(FitWarning, category):
            return action == "ignore" and not (text or module or line)
    return False


def diagnose(
    estimator: Any,
    X: Floats,
    labels: Integers,
    checks: Sequence[Check],
    covariances: Floats | None = None,
) -> list[Finding]:
    """Run the checks on a fit to the rows X, and return what they find."""
    if _is_silenced():
        return []
    named = getattr(estimator, "feature_names_in_", None)
    names = [str(j) if named is None else repr(named[j]) for j in range(X.shape[1])]
    count = estimator.n_components if covariances is None else len(covariances)
    as_given = getattr(estimator, "_as_given", X)  # `rmbc fit` converts the user's values
    evidence = Evidence.of(X, labels, count, names, covariances, as_given)
    with np.errstate(all="ignore"):
        return [finding for check in checks if (finding := check(evidence))]


def warn(estimator: Any, findings: Sequence[Finding], stacklevel: int = 3) -> None:
    """Issue a ConvergenceWarning if needed, and one FitWarning that joins the findings."""
    wording = wording_for(estimator)

    def issue(category: type[Warning], reported: Sequence[Finding]) -> None:
        warning: Any = category(" ".join(worded(finding, wording) for finding in reported))
        warning._findings = reported
        warnings.warn(warning, stacklevel=stacklevel + 1)

    if not estimator.converged_:
        text = f"{type(estimator).__name__} did not converge in {estimator.n_iter_} iterations."
        check = "check that the data hold as many groups as the model"
        issue(ConvergenceWarning, [Finding(text, Remedy.MORE_ITERATIONS, check)])
    if findings:
        issue(FitWarning, findings)
