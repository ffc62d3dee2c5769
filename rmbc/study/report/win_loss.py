"""Where a custom method wins and loses against each other method, and its worst fits."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rmbc.study.analysis.comparison import MIN_DIFFERENCES
from rmbc.study.analysis.io import DATASET
from rmbc.study.analysis.results import Results
from rmbc.study.types import TRUTH, base_name_of

# What each verdict means for the method.
OUTCOMES = {"better": "wins", "undecided": "undecided", "worse": "loses"}
_WORST = 5


def tally(verdicts: pd.Series) -> list[int]:
    """Count the cells of each of the OUTCOMES."""
    counts = Counter(verdicts.tolist())
    return [counts[verdict] for verdict in OUTCOMES]


def bad_shares(cells: pd.DataFrame) -> list[str]:
    """Return each side's percentage of bad fits, as the mean over the settings of some cells."""
    columns = "scenario", "condition", "bad_share", "baseline_bad_share"
    settings = dict.fromkeys(zip(*(cells[name].tolist() for name in columns), strict=True))
    shares = np.mean([setting[2:] for setting in settings], axis=0)
    return [f"{100 * share:.1f}" for share in shares]


@dataclass(frozen=True)
class WinLoss:
    """One method's paired comparisons with all others, its rivals."""

    results: Results
    method: str

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The comparisons, in which `baseline` names the rival."""
        table = self.results.rivals
        table = table[table["method"] == self.method]
        return table[table["metric"].isin(self.results.ranked_metrics)]

    @cached_property
    def rivals(self) -> list[str]:
        """The methods that share a cell with this one, the baseline first."""
        compared = set(self.cells["baseline"])
        return [name for name in self.results.rival_names[self.method] if name in compared]

    @cached_property
    def _by_rival(self) -> dict[Hashable, pd.DataFrame]:
        return dict(iter(self.cells.groupby("baseline")))

    def against(self, rival: str) -> pd.DataFrame:
        """Return the comparisons with one rival."""
        return self._by_rival[rival]

    def tally(self, rival: str, view: str = "verdict") -> list[int]:
        """Count the OUTCOMES against a rival, by the mean or by `typical_verdict`."""
        return tally(self.against(rival)[view])

    @cached_property
    def strongest(self) -> str | None:
        """The rival against which it does worst, of those that are not its own variants."""

        def lead(rival: str) -> list[int]:
            tallies = (self.tally(rival, view) for view in ("verdict", "typical_verdict"))
            return [count for wins, _, loses in tallies for count in (-loses, wins)]

        others = (name for name in self.rivals if base_name_of(name) != base_name_of(self.method))
        fair = (name for name in others if name not in self.results.tuning_candidates)
        return min(fair, key=lead, default=None)

    @property
    def sentence(self) -> str:
        """The outcome against the baseline, and against the strongest rival."""
        name = self.results.title(self.method)
        if not self.rivals:
            return f"{name} shares no result with another method, so nothing is compared."
        rival, title = self.rivals[0], self.results.title(self.rivals[0])
        wins, undecided, loses = self.tally(rival)
        usually_wins, _, usually_loses = self.tally(rival, "typical_verdict")
        ours, theirs = bad_shares(self.against(rival))
        sentence = (
            f"Against {title}, {name} wins {wins} of {wins + undecided + loses} cells and loses "
            f"{loses} by the mean, with {undecided} undecided. On the typical data set it wins "
            f"{usually_wins} and loses {usually_loses}. It has {ours} % bad fits, and {title} "
            f"{theirs} %."
        )
        if self.results.study.replications < MIN_DIFFERENCES and wins + loses == 0:
            return f"{sentence} A paired verdict needs at least {MIN_DIFFERENCES} replications."
        if self.strongest == rival and self.rivals[1:]:
            return f"{sentence} {title} is also its strongest rival."
        if self.strongest and self.strongest != rival:
            wins, _, loses = self.tally(self.strongest)
            sentence += (
                f" Against its strongest rival, {self.results.title(self.strongest)}, it wins "
                f"{wins} and loses {loses} by the mean."
            )
        return sentence

    @property
    def worst(self) -> pd.DataFrame:
        """A failed fit if there is one, and the fits whose MCR is farthest above the truth's."""
        rows = self.results.rows
        truth = rows.loc[rows["method"] == TRUTH, [*DATASET, "mcr"]]
        fits = rows[rows["method"] == self.method].merge(truth, on=DATASET, suffixes=("", "_truth"))
        fits["excess"] = (fits["mcr"] - fits["mcr_truth"]).fillna(np.inf)
        ranked = fits.sort_values("excess", ascending=False, kind="stable")
        failed = ranked["status"] != "ok"
        return pd.concat([ranked[failed].head(1), ranked[~failed]]).head(_WORST)


def custom_win_losses(results: Results) -> list[WinLoss]:
    """Return a `WinLoss` for each custom method that is shown, the fitted ones first.

    A tuned method speaks for its variants.
    """
    names = (name for name in results.custom_methods if name not in results.tuning_candidates)
    return [WinLoss(results, name) for name in names]


def ranking_sentence(results: Results) -> str:
    """Return the methods of the best mean rank on the first measure, or "" if none is ranked."""
    if results.ranks.empty:
        return ""
    metric = results.ranks["metric"].iloc[0]
    best = results.ranks[results.ranks["metric"] == metric].nsmallest(3, "mean_rank")
    names = (f"{results.title(each.method)} ({each.mean_rank:.2f})" for each in best.itertuples())
    measure = results.pools[metric].measure.title
    return f"The best mean ranks by {measure} are those of {', '.join(names)}."
