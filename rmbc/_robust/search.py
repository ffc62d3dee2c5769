"""The search for the best fit with each number of clusters K."""

from collections.abc import Iterable
from weakref import WeakSet

import numpy as np

from rmbc._kernels.jit import Integers
from rmbc._robust import split_merge
from rmbc._robust.em import NORMAL_DF, Candidate
from rmbc._robust.sample import Sample
from rmbc._robust.scored_fit import (
    MAX_NOISE_COMPONENTS,
    PENALISED_COLUMNS,
    ScoredFit,
    penalised_score,
)
from rmbc._robust.starts import N_VIEWS, Neighbourhoods

# The tolerances and MIN_IMPROVEMENT are differences in log likelihood.
SHORT_STEPS, SHORT_TOLERANCE = 5, 1.0
FULL_STEPS, FULL_TOLERANCE, TUNE_EVERY = 24, 0.1, 8
MIN_IMPROVEMENT = 1.0
N_FINALISTS = 2
# Two partitions are the same if they differ in less than this fraction of an average component.
SAME_PARTITION = 0.06
# Two fits nearly tie if they differ by less than this fraction of the component penalty.
NEAR_TIE = 0.5
# Where clusters overlap, small departures from normality sway the likelihood, so ties are wider.
WIDE_TIE = 1.5
# Taking outliers for a cluster spreads the means too, so tied fits must have as much noise.
# So does taking a cluster for noise, so they may not have half a cluster's rows more.
SAME_NOISE = 0.02


def _is_among(labels: Integers, others: list[Integers], n_components: int) -> bool:
    """Return whether `labels` nearly equals one of `others`, up to renumbering the components."""
    min_agreeing = len(labels) * (1 - SAME_PARTITION / n_components)
    rows = labels * (n_components + 1)
    for other in others:
        table = np.bincount(rows + other, minlength=(n_components + 1) ** 2)
        table = table.reshape(n_components + 1, n_components + 1)
        # The background is not renumbered: giving it a component's rows makes another fit.
        matched = min(table[:-1, :-1].max(axis=axis).sum() for axis in (0, 1))
        if matched + table[-1, -1] >= min_agreeing:
            return True
    return False


class Search:
    """Runs EM from many starts, and keeps the best fit for each number of clusters in `best_by_k`.

    Noise components do not count as clusters, so a start with M components can end under a smaller
    K. `model_selection` decides which of `start`, `grow`, `reduce` and `refine` to call.
    """

    def __init__(self, sample: Sample, rng: np.random.Generator, knows_k: bool) -> None:
        self.sample, self.rng, self.knows_k = sample.with_better_guesses(), rng, knows_k
        self.neighbourhoods = Neighbourhoods(self.sample)
        self.best_by_k: dict[int, ScoredFit] = {}
        self._near_ties: dict[int, list[ScoredFit]] = {}
        self._starts: dict[int, list[Integers]] = {}
        self._partitions: dict[int, list[Integers]] = {}
        self._grown: WeakSet[ScoredFit] = WeakSet()
        self._reduced: WeakSet[ScoredFit] = WeakSet()

    def _margin(self, best: ScoredFit, tie: float) -> float:
        """Return the score by which a tied fit may trail. Many covariances make scores noisier."""
        return tie * best.component_penalty * max(1, self.sample.p / PENALISED_COLUMNS)

    def _finish(self, candidate: Candidate) -> None:
        """Run EM to the end, find the noise components, and record the fit under its K."""
        fit = ScoredFit.of(candidate.run(FULL_STEPS, FULL_TOLERANCE, TUNE_EVERY), self.knows_k)
        if fit.is_noise.any():
            candidate.in_pool[fit.is_noise] = 0.0
            fit = ScoredFit.of(candidate.run(3, FULL_TOLERANCE, TUNE_EVERY), self.knows_k)
        self._partitions[candidate.n_components].append(candidate.labels())
        n_clusters = len(fit.clusters)
        best = self.best_by_k.setdefault(n_clusters, fit)
        if fit.penalised_score > best.penalised_score + MIN_IMPROVEMENT:
            best = self.best_by_k[n_clusters] = fit
        threshold = best.penalised_score - self._margin(best, WIDE_TIE)
        contenders = [*self._near_ties.get(n_clusters, []), fit]
        self._near_ties[n_clusters] = [f for f in contenders if f.penalised_score > threshold]

    def _run_batch(self, candidates: Iterable[Candidate]) -> None:
        """Run every candidate for a few steps, and finish the best ones unless seen before."""
        nonempty = (candidate for candidate in candidates if candidate.smallest_size() >= 1)
        short_runs = [candidate.run(SHORT_STEPS, SHORT_TOLERANCE) for candidate in nonempty]
        finalists: list[Integers] = []
        short_runs.sort(key=lambda each: -round(penalised_score(each, self.knows_k), 4))
        for candidate in short_runs:
            labels, n_components = candidate.labels(), candidate.n_components
            if _is_among(labels, finalists, n_components):
                continue
            finalists.append(labels)
            if not _is_among(labels, self._partitions.setdefault(n_components, []), n_components):
                self._partitions[n_components].append(labels)
                self._finish(candidate)
            if len(finalists) == N_FINALISTS:
                return

    def start(self, n_components: int) -> None:
        """Try a k-means partition of each view, with the tails of the best fit so far."""
        best = max(self.best_by_k.values(), key=lambda fit: fit.penalised_score, default=None)
        df = best.candidate.df if best else NORMAL_DF
        tried, candidates = self._starts.setdefault(n_components, []), []
        for view in range(N_VIEWS):
            labels = self.neighbourhoods.partition(view, n_components, self.rng)
            if not _is_among(labels, tried, n_components):
                tried.append(labels)
                candidates.append(Candidate.from_labels(self.sample, labels, n_components, df))
        self._run_batch(candidates)

    def grow(self, n_clusters: int) -> bool:
        """Try adding a component to the best fit for this K; return whether it was tried.

        Each fit is grown only once.
        """
        best = self.best_by_k.get(n_clusters)
        if best is None or best in self._grown or best.is_noise.sum() >= MAX_NOISE_COMPONENTS:
            return False
        self._grown.add(best)
        splits = split_merge.splits(best.candidate, self.rng)
        self._run_batch([*splits, *split_merge.births(best.candidate, self.neighbourhoods)])
        return True

    def reduce(self, n_clusters: int) -> bool:
        """Try removing a component from the best fit for this K; return whether it was tried.

        Each fit is reduced only once.
        """
        best = self.best_by_k.get(n_clusters)
        if best is None or best in self._reduced or best.candidate.n_components == 1:
            return False
        self._reduced.add(best)
        self._run_batch(split_merge.reductions(best.candidate))
        return True

    def refine(self, n_clusters: int) -> None:
        """Grow and reduce the fits around this K for as long as that finds better ones."""
        for _ in range(8 + n_clusters):
            # In a fit with fewer clusters, a noise component may contain the missing ones.
            with_noise = [
                k for k, each in self.best_by_k.items() if k < n_clusters and each.is_noise.any()
            ]
            parents = [max(with_noise), n_clusters] if with_noise else [n_clusters]
            tried = [*map(self.grow, parents), self.reduce(n_clusters + 1), self.reduce(n_clusters)]
            if not any(tried):
                return

    def best_separated(self, n_clusters: int) -> ScoredFit:
        """Among the fits that nearly tie for best, return the one with the most distant means."""
        best = self.best_by_k[n_clusters]
        margin = self._margin(best, WIDE_TIE if best.has_overlap else NEAR_TIE)
        ties = [
            fit
            for fit in self._near_ties[n_clusters]
            if fit.candidate.n_components == best.candidate.n_components
            and fit.penalised_score > best.penalised_score - margin
            and -SAME_NOISE < fit.noise_fraction - best.noise_fraction < 0.5 / n_clusters
        ]
        chosen = max(ties, key=lambda fit: round(fit.separation, 6))
        chosen.rivals[:] = [fit for fit in ties if fit is not chosen]
        return chosen
