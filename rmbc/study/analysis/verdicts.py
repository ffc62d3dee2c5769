"""The published figures, the rules for agreeing with one, and the headline of a run."""

import math
import operator
import os
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from rmbc.study import published
from rmbc.study.analysis.io import Record
from rmbc.study.design import Study
from rmbc.study.published import CELL_COLUMNS, JUDGES

STANDARD_ERRORS = 3.5
CLOSE_STANDARD_ERRORS = 1.5
AGREES, EXACT, CLOSE, DIFFERS = "agrees", "exact", "close", "differs"
UNDECIDED = "undecided"
# Our sd is wild if it is this many times the published one, or the printed value itself.
WILD = 10
# Several of the paper's means are decided by a fit that goes wrong on one data set in 100.
SHORT_RUN = 100

Cell = tuple[str, str, str, str]  # scenario, condition, method, metric


class Reference(NamedTuple):
    """A published mean as it was printed, with its standard deviation and its count if known.

    `shared_replications` is the number of published replications if this run uses the authors' data
    sets, and otherwise None. `omits_underflow` says that the published KLD leaves out the fits
    whose density underflowed.
    """

    printed: str
    sd: float | None
    n: int | None
    shared_replications: int | None = None
    omits_underflow: bool = True

    @property
    def decimals(self) -> int:
        """The place of the last printed digit after the decimal point."""
        return -int(Decimal(self.printed).as_tuple().exponent)

    @property
    def half_unit(self) -> float:
        """Half a unit of the last printed digit."""
        return 10.0**-self.decimals / 2

    def _spread(self, sd: float) -> float:
        """Return the larger of the standard deviations that are known, or NaN if neither is."""
        theirs = math.nan if self.sd is None else self.sd
        return float(np.fmax(sd if math.isfinite(sd) else math.nan, theirs))

    def tolerance(self, sd: float, n: int) -> float:
        """Return the largest difference at which a mean over n replications still agrees."""
        error = self._spread(sd) * math.sqrt(1 / n + 1 / (self.n or n))
        return STANDARD_ERRORS * error + self.half_unit

    def needs_wild_sd(self, gap: float, values: np.ndarray) -> bool:
        """Return whether only our own wild fits, by their sd, make a gap seem tolerable."""
        lower, upper = np.quantile(values, [0.25, 0.75])
        size = abs(float(self.printed))
        # A published sd is 0 if that run happened to have no bad fit.
        scale = max(upper - lower, size) if self.sd is None else max(self.sd, size / 100)
        return gap > self.tolerance(WILD * max(scale, 2 * self.half_unit), len(values))

    def close_within(self, sd: float, n: int) -> float:
        """Return the largest difference at which a mean over the same n data sets is close."""
        return CLOSE_STANDARD_ERRORS * self._spread(sd) / math.sqrt(n) + self.half_unit


def judge_name(study: Study) -> str:
    """Return what the cells are judged against, in words."""
    return JUDGES.get(study.judge, os.path.basename(study.judge))


def needed_replications(study: Study, theirs: int | None = None) -> int:
    """Return the replications from which a cell's verdict is a finding. The paper had `theirs`."""
    if study.printed:
        return min(theirs or SHORT_RUN, SHORT_RUN)
    return published.REPLICATIONS[published.design_of(study.judge)]


def judged_scenarios(study: Study) -> dict[str, bool]:
    """Return, for each scenario that has the name of one of the authors', if it is unchanged."""
    design = published.design_of(study.judge)
    return {
        setting.scenario: published.authors_study(setting.scenario, setting.definition) == design
        for setting in study.settings
        if study.judge in JUDGES and (design, setting.scenario) in published.designs()
    }


def references(study: Study) -> dict[Cell, Reference]:
    """Return the published cells that this study is judged against."""
    printed, shared, is_ours = study.printed, {}, study.judge in JUDGES
    if is_ours:
        judged = judged_scenarios(study)
        printed = [c for c in published.printed_values(study.judge) if judged.get(c["scenario"])]
        shared = {s.scenario: needed_replications(study) for s in study.settings if s.authors_study}
    return {
        operator.itemgetter(*CELL_COLUMNS)(cell): Reference(
            cell["value"], cell["sd"], cell["replications"], shared.get(cell["scenario"]), is_ours
        )
        for cell in printed
    }


def _with_needed(study: Study, summary: pd.DataFrame) -> pd.DataFrame:
    """Return the judged cells, with the fits that each has as `counted`, and needs as `needed`."""
    judged, theirs = summary[summary["verdict"].notna()], references(study)
    cells = judged[list(CELL_COLUMNS)].itertuples(index=False, name=None)
    counts = (theirs[cell].n if cell in theirs else None for cell in cells)
    # The paper's own means leave out some fits too, so there only a failure does not count.
    counted = judged["n"] if study.printed else judged["n_fits"] - judged["n_failed"]
    counted = counted.where(judged["n"] > 0, judged["n_fits"])  # all failed, which is a finding
    return judged.assign(
        counted=counted, needed=[needed_replications(study, count) for count in counts]
    )


def conclusive(study: Study, summary: pd.DataFrame) -> pd.DataFrame:
    """Return the judged cells that have enough replications."""
    judged = _with_needed(study, summary)
    return judged[judged["counted"] >= judged["needed"]]


def remarks(study: Study, summary: pd.DataFrame) -> list[str]:
    """Return notes on the cells of a user's file that have no verdict, or a doubtful one."""
    if not study.printed:
        return []
    ours = {tuple(row[name] for name in CELL_COLUMNS): row for row in summary.to_dict("records")}
    unjudged, undecided, too_short, without_spread = [], [], [], []
    for cell, reference in references(study).items():
        verdict = ours.get(cell, {}).get("verdict")
        if verdict == UNDECIDED:
            undecided.append(cell)
        elif verdict not in (AGREES, DIFFERS):
            unjudged.append(cell)
        elif (ours[cell]["n"] or ours[cell]["n_fits"]) < needed_replications(study, reference.n):
            too_short.append(cell)
        elif verdict == DIFFERS and ours[cell]["sd"] == 0 and reference.sd is None:
            without_spread.append(cell)
    if len(unjudged) + len(too_short) == len(study.printed):
        too_short = []  # the headline says so
    causes = {
        "have no verdict, because this run lacks their mean or its error": unjudged,
        "are undecided, because too many of our fits have no value, or a few have wild ones": (
            undecided
        ),
        "are not counted, because they need more replications": too_short,
        "differ with no allowance for chance, because our sd is 0 and the file gives none": (
            without_spread
        ),
    }
    return [
        f"Some values in {judge_name(study)} {cause}: {' '.join(cells[0])}"
        + (f" and {len(cells) - 1} more." if cells[1:] else ".")
        for cause, cells in causes.items()
        if cells
    ]


def _origin(cells: pd.DataFrame) -> str:
    frozen = (cells["source"] == "reference").sum()
    return f" ({frozen} of them from the frozen run)" if frozen else ""


def _blind_spot(cells: pd.DataFrame) -> list[str]:
    """Return a sentence on how large an error the cells that agree could hide."""
    if (cells := cells[cells["verdict"] == AGREES]).empty:
        return []
    shares = (cells["tolerance"] / cells["reference"].abs()).where(cells["reference"] != 0)
    widest = cells.loc[shares.idxmax() if shares.notna().any() else cells["tolerance"].idxmax()]
    cell = f"{' '.join(widest[list(CELL_COLUMNS)])}, printed as {widest['reference']:g}"
    sentence = f"The run could not have seen an error of up to {widest['tolerance']:.3g} in {cell}."
    if shares.count() > 1:
        sentence += (
            f" In the median cell, that limit is {100 * shares.median():.0f} % of the value."
        )
    return [sentence]


def finding(study: Study, summary: pd.DataFrame) -> str:
    """Return a sentence that counts the verdicts of the conclusive cells, or "" if none."""
    cells, judge = conclusive(study, summary), judge_name(study)
    same_data, others = cells[cells["reproduction"].notna()], cells[cells["reproduction"].isna()]
    sentences = []
    if len(same_data):
        exact, close, differs = (
            (same_data["reproduction"] == verdict).sum() for verdict in (EXACT, CLOSE, DIFFERS)
        )
        sentences.append(
            f"On the authors' own data sets, {exact} of {len(same_data)} cells{_origin(same_data)} "
            f"match {judge} to the last printed digit, {close} are close and {differs} differ."
        )
    if len(others):
        sentences.append(
            f"{(others['verdict'] == AGREES).sum()} of {len(others)} cells agree with {judge} "
            f"within Monte Carlo error{_origin(others)}."
        )
    if undecided := (others["verdict"] == UNDECIDED).sum():
        sentences.append(f"For {undecided} of the others, the run cannot tell.")
    return " ".join([*sentences, *_blind_spot(others)])


def headline(study: Study, summary: pd.DataFrame, record: Record) -> str:
    """Say what the run found, or if it is too short for that, what it did show."""
    if summary["verdict"].isna().all():
        return "No cell of this run has a published figure to be judged against."
    if found := finding(study, summary):
        return found
    judged = _with_needed(study, summary)
    ours, needed = judged["counted"].max(), judged["needed"].min()
    count = (
        f"{ours} of the {needed} replications needed"
        if study.printed
        else f"{ours} of {needed} replications"
    )
    sentences = [f"With {count}, this run is too short to judge {judge_name(study)}."]
    if study.printed:
        so_far = summary["verdict"].dropna()
        sentences.append(f"So far, {(so_far == AGREES).sum()} of {len(so_far)} cells agree.")
        sentences += _blind_spot(summary)
    check = record.get("against_frozen", {})
    if check.get("compared"):
        sentences.append(
            f"{check['equal']} of the {check['compared']} fits that it shares with the frozen run "
            "are equal."
        )
    if check.get("finding"):
        sentences.append(f"The frozen run found: {check['finding']}")
    return " ".join(sentences)
