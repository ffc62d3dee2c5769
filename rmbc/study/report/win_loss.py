"""Where a custom method wins and loses against each other method, and its worst fits."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from rmbc.study.analysis.comparison import MIN_DIFFERENCES, compare
from rmbc.study.analysis.io import DATASET
from rmbc.study.analysis.results import Results
from rmbc.study.types import TRUTH

OUTCOMES = WINS, UNDECIDED, LOSES = "wins", "undecided", "loses"
_MAX_METHODS = 12
_WORST = 5


@dataclass(frozen=True)
class WinLoss:
    """One method's paired comparisons with all others, its rivals."""

    results: Results
    method: str

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The comparisons. `method` names the rival; `difference` is this method minus it."""
        results, study = self.results, self.results.study
        table = compare(
            results.rows, self.method, study.shown_measures, study.shown_metrics, study.repeating
        )
        rivals = {*results.shown_methods, results.study.baseline} - {TRUTH}
        table = table[table["metric"].isin(results.ranked_metrics) & table["method"].isin(rivals)]
        outcomes = table["verdict"].map({"worse": WINS, "better": LOSES, "undecided": UNDECIDED})
        return table.assign(outcome=outcomes, difference=-table["difference"])

    @cached_property
    def rivals(self) -> list[str]:
        """The methods that share a cell with this one, the baseline first."""
        ordered = dict.fromkeys([self.results.study.baseline, *self.results.shown_methods])
        compared = set(self.cells["method"])
        return [name for name in ordered if name in compared]

    def tally(self, rival: str) -> list[int]:
        """Count the cells of each of the OUTCOMES against a rival."""
        outcomes = self.cells.loc[self.cells["method"] == rival, "outcome"]
        return [int((outcomes == outcome).sum()) for outcome in OUTCOMES]

    @property
    def sentence(self) -> str:
        """The outcome against the baseline."""
        name = self.results.title(self.method)
        if not self.rivals:
            return f"{name} shares no result with another method, so nothing is compared."
        wins, undecided, loses = self.tally(self.rivals[0])
        sentence = (
            f"Against {self.results.title(self.rivals[0])}, {name} wins {wins} of "
            f"{wins + undecided + loses} cells and loses {loses}, with {undecided} undecided."
        )
        if self.results.study.replications < MIN_DIFFERENCES and wins + loses == 0:
            sentence += f" A paired verdict needs at least {MIN_DIFFERENCES} replications."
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
    """Return a `WinLoss` for each custom method that is shown, the fitted ones first."""
    names = [name for name in results.shown_methods if name in results.study.custom_methods]
    names.sort(key=lambda name: name not in results.study.fitted)
    return [WinLoss(results, name) for name in names[:_MAX_METHODS]]
