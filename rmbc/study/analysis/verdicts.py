"""The published figures, the rules for agreeing with one, and the headline of a run."""

import math
from decimal import Decimal
from typing import NamedTuple

import pandas as pd

from rmbc.study import published
from rmbc.study.analysis.io import Record
from rmbc.study.design import Study
from rmbc.study.published import read_published

STANDARD_ERRORS = 3.5
CLOSE_STANDARD_ERRORS = 1.5
AGREES, EXACT, CLOSE, DIFFERS = "agrees", "exact", "close", "differs"
JUDGES = {
    "paper": "the paper",
    "authors": "the authors' stored run",
    "authors_small": "the authors' stored small-sample run",
}

Cell = tuple[str, str, str, str]  # scenario, condition, method, metric


class Reference(NamedTuple):
    """A published mean as it was printed, with its standard deviation and its count.

    `shared_replications` is the number of published replications if this run uses the authors' data
    sets, and otherwise None.
    """

    printed: str
    sd: float
    n: int
    shared_replications: int | None = None

    @property
    def half_unit(self) -> float:
        """Half a unit of the last printed digit."""
        return 10.0 ** int(Decimal(self.printed).as_tuple().exponent) / 2

    def _spread(self, sd: float) -> float:
        return max(sd, self.sd) if math.isfinite(sd) else self.sd

    def tolerance(self, sd: float, n: int) -> float:
        """Return the largest difference at which a mean over n replications still agrees."""
        return STANDARD_ERRORS * self._spread(sd) * math.sqrt(1 / n + 1 / self.n) + self.half_unit

    def close_within(self, sd: float, n: int) -> float:
        """Return the largest difference at which a mean over the same n data sets is close."""
        return CLOSE_STANDARD_ERRORS * self._spread(sd) / math.sqrt(n) + self.half_unit


def _cell(row: dict[str, str]) -> Cell:
    return row["scenario"], row["condition"], row["method"], row["metric"]


def _design(study: Study) -> str:
    return "small" if study.judge == "authors_small" else "main"


def published_replications(study: Study) -> int:
    """Return the number of replications of the run that this study is judged against."""
    return published.REPLICATIONS[_design(study)]


def judged_scenarios(study: Study) -> dict[str, bool]:
    """Return, for each scenario that has a published one's name, whether it is unchanged."""
    return {
        setting.scenario: published.authors_study(setting.scenario, setting.definition)
        == _design(study)
        for setting in study.settings
        if study.judge in JUDGES and (_design(study), setting.scenario) in published.designs()
    }


def references(study: Study) -> dict[Cell, Reference]:
    """Return the published cells that this study is judged against."""
    replications = published_replications(study)
    stored = {
        # The stored means have six significant digits, with trailing zeros dropped.
        _cell(row): Reference(f"{float(row['mean']):.5e}", float(row["sd"]), int(row["n"]))
        for row in read_published("authors")
        if row["study"] == _design(study)
    }
    if study.judge == "paper":
        stored = {
            _cell(row): Reference(row["value"], stored[_cell(row)].sd, replications)
            for row in read_published("paper")
        }
    judged = judged_scenarios(study)
    shared = {setting.scenario: replications for setting in study.settings if setting.authors_study}
    return {
        cell: reference._replace(shared_replications=shared.get(cell[0]))
        for cell, reference in stored.items()
        if judged.get(cell[0])
    }


def conclusive(study: Study, summary: pd.DataFrame) -> pd.DataFrame:
    """Return the judged cells that have at least the published number of replications."""
    long_enough = summary["n_fits"] >= published_replications(study)
    return summary[summary["verdict"].notna() & long_enough]


def _origin(cells: pd.DataFrame) -> str:
    frozen = (cells["source"] == "reference").sum()
    return f" ({frozen} of them from the frozen run)" if frozen else ""


def finding(study: Study, summary: pd.DataFrame) -> str:
    """Return a sentence that counts the verdicts of the conclusive cells, or "" if none."""
    cells, judge = conclusive(study, summary), JUDGES.get(study.judge)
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
    return " ".join(sentences)


def headline(study: Study, summary: pd.DataFrame, record: Record) -> str:
    """Say what the run found, or if it is too short for that, what it did show."""
    if summary["verdict"].isna().all():
        return "No cell of this run has a published figure to be judged against."
    if found := finding(study, summary):
        return found
    sentences = [
        f"With {summary.loc[summary['verdict'].notna(), 'n_fits'].max()} of "
        f"{published_replications(study)} replications, this run is too short to judge "
        f"{JUDGES[study.judge]}."
    ]
    check = record.get("against_frozen", {})
    if check.get("compared"):
        sentences.append(
            f"{check['equal']} of the {check['compared']} fits that it shares with the frozen run "
            "are equal."
        )
    if check.get("finding"):
        sentences.append(f"The frozen run found: {check['finding']}")
    return " ".join(sentences)
