"""The published figures, and the rule by which a cell agrees with one."""

import math
from decimal import Decimal
from typing import NamedTuple

import pandas as pd

from rmbc._files import SHIPPED
from rmbc.study.design.model import Study, digest

STANDARD_ERRORS = 3.5
PAPER_REPLICATIONS = 500
JUDGES = {
    "paper": "the paper",
    "authors": "the authors' stored run",
    "authors_small": "the authors' stored small-sample run",
}

Cell = tuple[str, str, str, str]  # scenario, condition, method, metric


class Reference(NamedTuple):
    """A published mean, as printed, with the sd and count behind it."""

    printed: str
    sd: float
    n: int

    def tolerance(self, sd: float, n: int) -> float:
        """Give the largest difference at which a mean over n replications still agrees."""
        last_digit = 10.0 ** int(Decimal(self.printed).as_tuple().exponent)
        spread = self.sd if math.isnan(sd) else max(sd, self.sd)
        return STANDARD_ERRORS * spread * math.sqrt(1 / n + 1 / self.n) + last_digit / 2


def read_published(name: str) -> list[dict[str, str]]:
    """Read a file of config/published as text, since the printed digits matter."""
    table = pd.read_csv(SHIPPED / "config" / "published" / f"{name}.csv", dtype=str)
    return [{str(key): value for key, value in row.items()} for row in table.to_dict("records")]


def _cell(row: dict[str, str]) -> Cell:
    return row["scenario"], row["condition"], row["method"], row["metric"]


def _design(study: Study) -> str:
    return "small" if study.judge == "authors_small" else "main"


def judged_scenarios(study: Study) -> dict[str, bool]:
    """Tell, for each scenario with a published namesake, whether it is unchanged."""
    if study.judge not in JUDGES:
        return {}
    rows = read_published("designs")
    digests = {row["scenario"]: row["digest"] for row in rows if row["study"] == _design(study)}
    return {
        setting.scenario: digest(setting.definition) == digests[setting.scenario]
        for setting in study.settings
        if setting.scenario in digests
    }


def references(study: Study) -> dict[Cell, Reference]:
    """Give the published cells that this study is judged against."""
    stored = {
        # The stored means have six significant digits, with trailing zeros dropped.
        _cell(row): Reference(f"{float(row['mean']):.5e}", float(row["sd"]), int(row["n"]))
        for row in read_published("authors")
        if row["study"] == _design(study)
    }
    if study.judge == "paper":
        stored = {
            _cell(row): Reference(row["value"], stored[_cell(row)].sd, PAPER_REPLICATIONS)
            for row in read_published("paper")
        }
    judged = judged_scenarios(study)
    return {cell: reference for cell, reference in stored.items() if judged.get(cell[0])}
