"""Read the published figures in config/published, and recognise the authors' scenarios."""

import csv
import functools
from typing import Any

from rmbc.io.files import SHIPPED
from rmbc.study.types import digest

REPLICATIONS = {"main": 500, "small": 1000}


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
