"""Read the published figures in config/published, and recognise the authors' scenarios."""

import csv
import functools
from typing import Any

from rmbc.io.files import SHIPPED
from rmbc.study.types import digest

REPLICATIONS = {"main": 500, "small": 1000}
# The values of the key `judge` that are not files, in words.
JUDGES = {
    "paper": "the paper",
    "authors": "the authors' stored run",
    "authors_small": "the authors' stored small-sample run",
}
# The columns that name a cell, in any table of published values.
CELL_COLUMNS = ("scenario", "condition", "method", "metric")


def read_published(name: str) -> list[dict[str, str]]:
    """Read a CSV file of config/published as text, since the printed digits matter."""
    path = SHIPPED / "config" / "published" / f"{name}.csv"
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


@functools.cache
def designs() -> dict[tuple[str, str], str]:
    """Return the digest of each of the authors' scenarios, keyed by (study, scenario)."""
    return {(row["study"], row["scenario"]): row["digest"] for row in read_published("designs")}


def authors_study(scenario: str, definition: dict[str, Any]) -> str | None:
    """Return "main" or "small" if that study of the authors had exactly this scenario."""
    ours = digest(definition)
    return next((name for name in REPLICATIONS if designs().get((name, scenario)) == ours), None)


def design_of(judge: str) -> str:
    """Return the study of the authors that one of JUDGES reports."""
    return "small" if judge == "authors_small" else "main"


def printed_values(judge: str) -> list[dict[str, Any]]:
    """Return the cells of one of JUDGES, in the form of `Study.printed`."""
    design = design_of(judge)
    stored = {
        # The stored means have six significant digits, with trailing zeros dropped.
        tuple(row[name] for name in CELL_COLUMNS): {
            **{name: row[name] for name in CELL_COLUMNS},
            "value": f"{float(row['mean']):.5e}",
            "sd": float(row["sd"]),
            "replications": int(row["n"]),
        }
        for row in read_published("authors")
        if row["study"] == design
    }
    if judge != "paper":
        return list(stored.values())
    # The paper prints no standard deviations, so they are those of the stored run.
    return [
        stored[tuple(row[name] for name in CELL_COLUMNS)]
        | {"value": row["value"], "replications": REPLICATIONS[design]}
        for row in read_published("paper")
    ]
