"""The search for the best fit with each number of clusters."""

from collections.abc import Iterable
from weakref import WeakSet

import numpy as np

from rmbc._kernels.jit import Integers
from rmbc._robust import moves, tails
from rmbc._robust.em import Candidate
from rmbc._robust.reading import Reading
from rmbc._robust.sample import Sample
from rmbc._robust.starts import N_VIEWS, Neighbourhoods
from rmbc._robust.strays import MOST_STRAYS

# Tolerances are in nats.
ROUGH_STEPS, ROUGH_TOLERANCE = 5, 1.0
FINE_STEPS, FINE_TOLERANCE, TUNE_EVERY = 24, 0.1, 8
IMPROVEMENT = 1.0
N_FINALISTS = 2
# Two partitions are one if they differ in less than this share of an average component.
SAME_SPLIT = 0.06
# Fits within this share of a component's price are as good as each other.
AS_GOOD = 0.5


def _is_among(labels: Integers, others: list[Integers], count: int) -> bool:
    agreeing, rows = len(labels) * (1 - SAME_SPLIT / count), labels * (count + 1)
    for other in others:
        table = np.bincount(rows + other, minlength=(count + 1) ** 2)
        table = table.reshape(count + 1, count + 1)
        if table.max(axis=0).sum() >= agreeing and table.max(axis=1).sum() >= agreeing:
            return True
    return False


class Search:
    """Fits filed by their number of clusters. `leaders` has the best for each number."""

    def __init__(self, sample: Sample, rng: np.random.Generator) -> None:
        self.rng, self.near = rng, Neighbourhoods(sample)
        # Where the outliers fill a box of their own, this saves describing it by several normals.
        self.sample = sample.with_box_around(self.near.sparsest)
        self.leaders: dict[int, Reading] = {}
        self._rivals: dict[int, list[Reading]] = {}
        self._starts: dict[int, list[Integers]] = {}
        self._partitions: dict[int, list[Integers]] = {}
        self._grown: WeakSet[Reading] = WeakSet()
        self._reduced: WeakSet[Reading] = WeakSet()

    def _finish(self, candidate: Candidate) -> None:
        reading = Reading.of(candidate.run(FINE_STEPS, FINE_TOLERANCE, TUNE_EVERY))
        if reading.stray.any():
            candidate.pooling[reading.stray] = 0.0
            reading = Reading.of(candidate.run(3, FINE_TOLERANCE, TUNE_EVERY))
        self._partitions[candidate.count].append(candidate.labels())
        count = len(reading.clusters)
        leader = self.leaders.setdefault(count, reading)
        if reading.penalised > leader.penalised + IMPROVEMENT:
            leader = self.leaders[count] = reading
        least = leader.penalised - AS_GOOD * leader.component_price
        rivals = [*self._rivals.get(count, []), reading]
        self._rivals[count] = [rival for rival in rivals if rival.penalised > least]

    def _try(self, candidates: Iterable[Candidate]) -> None:
        """Run all for a few steps, and finish those of the best that are new."""
        filled = (each for each in candidates if each.shares[: each.count].sum(axis=1).min() >= 1)
        rough = [candidate.run(ROUGH_STEPS, ROUGH_TOLERANCE) for candidate in filled]
        finalists: list[Integers] = []
        for candidate in sorted(rough, key=lambda candidate: -round(candidate.fit, 4)):
            labels, count = candidate.labels(), candidate.count
            if _is_among(labels, finalists, count):
                continue
            finalists.append(labels)
            if not _is_among(labels, self._partitions.setdefault(count, []), count):
                self._partitions[count].append(labels)
                self._finish(candidate)
            if len(finalists) == N_FINALISTS:
                return

    def start(self, count: int) -> None:
        """Try a partition of each view into `count` components, with the best tails so far."""
        best = max(self.leaders.values(), key=lambda leader: leader.penalised, default=None)
        df = best.candidate.df if best else tails.NORMAL
        tried, candidates = self._starts.setdefault(count, []), []
        for view in range(N_VIEWS):
            labels = self.near.partition(view, count, self.rng)
            if not _is_among(labels, tried, count):
                tried.append(labels)
                candidates.append(Candidate.from_labels(self.sample, labels, count, df))
        self._try(candidates)

    def grow(self, count: int) -> bool:
        """Try a leader with a component more, unless that was done. Tell whether it was new."""
        leader = self.leaders.get(count)
        if leader is None or leader in self._grown or leader.stray.sum() >= MOST_STRAYS:
            return False
        self._grown.add(leader)
        fit = leader.candidate
        self._try([*moves.splits(fit, self.rng), *moves.births(fit, leader.stray, self.near)])
        return True

    def reduce(self, count: int) -> bool:
        """Try a leader with a component fewer, unless that was done. Tell whether it was new."""
        leader = self.leaders.get(count)
        if leader is None or leader in self._reduced or leader.candidate.count == 1:
            return False
        self._reduced.add(leader)
        self._try(moves.reductions(leader.candidate))
        return True

    def settle(self, count: int) -> None:
        """Go a component up and down again, while that finds new leaders."""
        for _ in range(8 + count):
            # A leader with fewer clusters may hide the missing ones in a cloud of outliers.
            hiding = [
                known for known, each in self.leaders.items() if known < count and each.stray.any()
            ]
            parents = [max(hiding), count] if hiding else [count]
            if not any([*map(self.grow, parents), self.reduce(count + 1), self.reduce(count)]):
                return

    def clearest(self, count: int) -> Reading:
        """Of the fits that are as good as a leader, give the one whose means lie farthest apart."""
        size = self.leaders[count].candidate.count
        alike = (rival for rival in self._rivals[count] if rival.candidate.count == size)
        return max(alike, key=lambda rival: round(rival.separation, 6))
