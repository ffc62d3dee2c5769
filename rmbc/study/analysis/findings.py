"""What a run shows about the published figures, in words."""

import pandas as pd

from rmbc.study.analysis import verdicts
from rmbc.study.analysis.io import Record
from rmbc.study.analysis.verdicts import AGREES, CLOSE, DIFFERS, EXACT
from rmbc.study.config.study import Study


def conclusive(study: Study, summary: pd.DataFrame) -> pd.DataFrame:
    """Give the judged cells that have at least the published number of replications."""
    long_enough = summary["n_fits"] >= verdicts.published_replications(study)
    return summary[summary["verdict"].notna() & long_enough]


def _origin(cells: pd.DataFrame) -> str:
    frozen = (cells["source"] == "reference").sum()
    return f" ({frozen} of them from the frozen run)" if frozen else ""


def finding(study: Study, summary: pd.DataFrame) -> str:
    """Count the verdicts of the conclusive cells; give nothing if there is none."""
    cells, judge = conclusive(study, summary), verdicts.JUDGES.get(study.judge)
    same_data, others = cells[cells["reproduction"].notna()], cells[cells["reproduction"].isna()]
    sentences = []
    if len(same_data):
        exact, close, differs = (
            (same_data["reproduction"] == verdict).sum() for verdict in (EXACT, CLOSE, DIFFERS)
        )
        sentences.append(
            f"On the authors' own data sets, {exact} of {len(same_data)} cells{_origin(same_data)} "
            f"have the digits of {judge}, {close} are close and {differs} differ."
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
        f"{verdicts.published_replications(study)} replications, this run is too short to judge "
        f"{verdicts.JUDGES[study.judge]}."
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
