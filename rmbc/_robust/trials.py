"""Deciding what the core sees: it fits a few versions of the table, and the likeliest is kept.

A version has some columns as logarithms, and some cells taken for missing. Its objective is the
core's criterion, plus the log Jacobian and the log likelihood of those cells. So all versions are
densities of the same table, and the core needs to know nothing of them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import for_rows
from rmbc._robust.core import CoreFit, Start
from rmbc._robust.scored_fit import MOSTLY_NOISE
from rmbc._screening import bad_cells, log_scale
from rmbc._screening.log_scale import LogScale
from rmbc._screening.screen import Screen
from rmbc.mixture import OUTLIER, OUTLIER_LEVEL

# As fractions of the rows. So many with a wild cell may ruin a plain fit, and so few with a bad
# one are left to the core's background.
MANY_ROWS, FEW_ROWS = 0.2, 0.04
MAX_ROUNDS = 5
SMALL_TABLE = 400  # rows. With so few, EM has many local optima, and further starts cost little
_MAX_JUDGED_ROWS = 1000  # that show whether a version is worth a fit

# Fits rows as a screen shows them: from a start, or with a search that may be thorough.
FitCore = Callable[[Floats, Screen, Start | None, bool], CoreFit]


class Trial(NamedTuple):
    """A fit to one version of the table, in which the `bad` cells are missing."""

    screen: Screen
    bad: np.ndarray
    core: CoreFit
    log_densities: Floats
    objective: float


class Trials:
    """Fits versions of the rows X, which have no codes left.

    A search is slow, so the `current` version is improved by EM alone, and only then searched.
    """

    def __init__(self, X: Floats, weights: Floats | None, fit: FitCore, screen: Screen) -> None:
        self.X, self.weights, self._fit_core = X, weights, fit
        self.kept = np.delete(np.arange(X.shape[1]), screen.derived)
        self.some = slice(None, None, len(X) // _MAX_JUDGED_ROWS + 1)
        rows = X[:, self.kept]
        self.wild = self._marks(bad_cells.wild_cells(rows))
        is_minority = 2 * self.wild.sum(axis=1) <= np.sum(~np.isnan(rows), axis=1)
        self.suspects = self.wild & is_minority[:, None]
        # A dirty table spends its time on further versions instead.
        is_plain = self.suspects.any(axis=1).mean() <= FEW_ROWS and not np.isnan(rows).any()
        self._is_thorough = is_plain and len(X) <= SMALL_TABLE
        self.searched = self.current = self._fit(screen, np.zeros(X.shape, bool))

    def _fit(self, screen: Screen, bad: np.ndarray, start: Start | None = None) -> Trial:
        rows = np.where(bad, np.nan, self.X) if bad.any() else self.X
        core = self._fit_core(rows, screen, start, self._is_thorough)
        densities = core.log_densities + screen.log.log_jacobians(rows, with_ties=True)
        densities += bad_cells.log_likelihoods(self.X, bad)
        total = densities.sum() if self.weights is None else self.weights @ densities
        return Trial(screen, bad, core, densities, float(total) - core.penalty)

    def _labels(self, bad: np.ndarray, rows: slice, level: float) -> Integers:
        """Label rows by the current clusters, without these cells."""
        screen, _, core, *_ = self.current
        seen = screen.forward(np.where(bad[rows], np.nan, self.X[rows]))
        coordinates = core.standardizer.transform(seen)
        return for_rows(core.fit.mixture, coordinates).classify(coordinates, level)

    def _attempt(self, screen: Screen, bad: np.ndarray, start: Start | None) -> Trial | None:
        """Fit a version, unless it then calls most rows outliers, as after a collapse onto ties."""
        try:
            trial = self._fit(screen, bad, start)
        except ValueError:  # without those cells, too little of the table may be left for K
            return None
        new, old = (np.mean(each.core.fit.labels == OUTLIER) for each in (trial, self.current))
        return None if new > max(old, MOSTLY_NOISE) else trial

    def _try(
        self, screen: Screen, bad: np.ndarray, margin: float, may_search: bool = False
    ) -> bool:
        """Go on with another version, if it gains more than the margin.

        EM may not find its way out of a ruined fit, so a search can follow.
        """
        current = Start(self._labels(bad, slice(None), OUTLIER_LEVEL), self.current.core.learns)
        for start in (current, None)[: 1 + may_search]:
            trial = self._attempt(screen, bad, start)
            if trial and trial.objective > self.current.objective + margin:
                self.current, self.searched = trial, self.searched if start else trial
                return True
        return False

    def _marks(self, of_kept: np.ndarray) -> np.ndarray:
        bad = np.zeros(self.X.shape, bool)
        bad[:, self.kept] = of_kept
        return bad

    def _scales(self, places: list[int], unseen: np.ndarray) -> tuple[Screen, float]:
        """Choose the scales without these cells. Also return the gain that they promise."""
        screen, bad, *_ = self.current
        rows = np.where((unseen | bad)[self.some], np.nan, self.X[self.some])[:, self.kept]
        log, gain = log_scale.choose(rows, self._labels(bad, self.some, 1), places)
        offsets = {int(self.kept[j]): offset for j, offset in log.offsets.items()}
        return replace(screen, log=LogScale(offsets)), gain * len(self.X) / len(rows)

    def _try_logarithms(self, places: list[int], wild: np.ndarray) -> None:
        """Try the scales on which the current clusters are most nearly normal."""
        (screen, gain), (_, bad, core, *_) = self._scales(places, wild), self.current
        is_ruined = bool(np.mean(core.fit.labels == OUTLIER) > MANY_ROWS / 2)
        if gain > core.margin and self._try(screen, bad, core.margin, is_ruined):
            # Outliers make any column look skewed, and only now can they be told from its tail.
            is_outlier = self.current.core.fit.labels == OUTLIER
            logged = [j for j in places if self.kept[j] in screen.log.offsets]
            fewer = self._scales(logged, is_outlier[:, None])[0]
            if len(fewer.log.offsets) < len(logged):
                self._try(fewer, bad, 0.0)

    def _better_marks(self, rows: slice, among: np.ndarray | None) -> tuple[np.ndarray, Floats]:
        """Return these rows' marks where new ones explain them better, and each row's gain."""
        screen, before, core, densities, _ = self.current
        X, bad, share = self.X[rows], before[rows].copy(), max(before.mean(), bad_cells.BAD_SHARE)
        found = bad_cells.judge(core.mixture, screen.forward(X), share)
        gains = found.log_densities + screen.log.log_jacobians(X, with_ties=True) - densities[rows]
        gains += len(self.kept) * math.log1p(-share)
        changes = (found.bad != bad[:, self.kept]).any(axis=1) & (gains > 0)
        if among is not None:
            changes &= (found.bad & among[rows][:, self.kept]).any(axis=1)
        bad[np.ix_(changes, self.kept)] = found.bad[changes]
        return bad, np.where(changes, gains, 0.0)

    def _try_bad_cells(self, among: np.ndarray | None = None) -> None:
        """Alternate between judging the cells and refitting, while that changes much."""
        for _ in range(MAX_ROUNDS):
            bad, gains = self._better_marks(self.some, among)
            # Once some cells are bad, it takes little to add others.
            is_first = not self.current.bad.any()
            margin = self.current.core.margin / (1 if is_first else 4)
            if (is_first and np.mean(gains > 0) <= FEW_ROWS) or gains.mean() * len(self.X) < margin:
                return
            bad = bad if len(bad) == len(self.X) else self._better_marks(slice(None), among)[0]
            if not self._try(self.current.screen, bad, margin):
                return

    def _is_settled(self) -> bool:
        """Return whether K is given, and leaving out bad cells has only sharpened its clusters."""
        (screen, _, core, *_), now = self.searched, self.current
        if len(core.criteria) > 1 or core.model == "k-means" or not core.learns:
            return False
        has_bad_cell = now.bad.sum(axis=1) > 0
        shares = [
            has_bad_cell[core.fit.labels == k].mean()
            for k in np.unique(core.fit.labels)
            if k != OUTLIER
        ]
        return screen.log == now.screen.log and max(shares, default=1) < MANY_ROWS

    def _search(self) -> None:
        """Search the current version, unless that has been done, and keep the result if it wins."""
        continued = self.current
        if continued is self.searched or self._is_settled():
            self.searched = continued
            return
        trial = self._attempt(continued.screen, continued.bad, None) or self.searched
        gap, criteria = continued.objective - trial.objective, dict(trial.core.criteria)
        # The search can miss the fit that EM has reached, but may also overrule it on purpose.
        is_overruled = trial.core.model == "k-means" or trial.core.learns < continued.core.learns
        k = continued.core.n_clusters
        if gap > trial.core.margin / 2 and k in criteria and not is_overruled:
            criteria[k] = max(criteria.values()) + gap
            trial = continued._replace(core=continued.core._replace(criteria=criteria))
        self.current = self.searched = max(self.searched, trial, key=lambda each: each.objective)

    def best(self, chooses_scales: bool) -> Trial:
        """Return the fit to the best version."""
        screen, rows = self.current.screen, self.X[:, self.kept]
        wild, suspects = self.wild, self.suspects
        # A search ends with a flat background if it has lost track of the clusters.
        is_lost, share = not self.current.core.learns, suspects.any(axis=1).mean()
        may_be_ruined = bool(share > (FEW_ROWS if is_lost else MANY_ROWS))
        if may_be_ruined or (share > FEW_ROWS and len(rows) <= SMALL_TABLE):
            self._try(screen, suspects, self.current.core.margin, may_search=may_be_ruined)
            if is_lost or self.current.core.n_clusters < self.searched.core.n_clusters:
                self._search()  # the clusters were those of the wild cells
        # An outlier's negative value does not show that the column can have one.
        stray = (self.X < 0) & (self.current.core.fit.labels == OUTLIER)[:, None]
        judged = np.where(stray[self.some], np.nan, self.X[self.some])[:, self.kept]
        if places := log_scale.candidates(judged) if chooses_scales else []:
            # Until the scales are chosen, a skewed column's tail must not be taken for bad cells.
            self._try_bad_cells(among=wild)
            self._try_logarithms(places, wild | stray)
        self._try_bad_cells()
        n_clusters = self.searched.core.n_clusters
        self._search()
        if self.searched.core.n_clusters != n_clusters:  # so the cells were judged by wrong ones
            self._try_bad_cells()
            self._search()
        return self.searched
