"""The report.html of `rmbc fit`: one file with all that the fit has to say."""

from pathlib import Path
from typing import Any

import numpy as np

from rmbc import _templates
from rmbc._explain.clusters import DOUBT, HIGH
from rmbc.cli import classes
from rmbc.cli.labelled import Labelled
from rmbc.cli.summary import Summary
from rmbc.io.files import write_text

_MAX_OUTLIERS, _TYPICAL_ROWS, _TYPICAL_COLUMNS = 20, 3, 8


def _centres(summary: Summary) -> list[tuple[str, list[dict[str, str]]]]:
    """Return each column's name, and for each cluster the centre, the quartiles and the shade."""
    profiles, rows = summary.profiles, []
    for j in profiles.order:
        numbers = np.array([profiles.centres[:, j], *profiles.quartiles[:, :, j]]).T
        texts = ([summary.labelled.shown(x, j) for x in each] for each in numbers)
        cells = [
            {"centre": centre, "range": lower and f"{lower} to {upper}", "side": side}
            for (centre, lower, upper), side in zip(texts, profiles.sides[:, j], strict=True)
        ]
        rows.append((profiles.names[j], cells))
    return rows


def _typical_rows(labelled: Labelled, columns: np.ndarray) -> list[tuple[int, str, list[str]]]:
    """Return the rows nearest to each centre. Those with missing cells come last."""
    clustering, found = labelled.clustering, []
    keys = labelled.distances + 1e3 * np.isnan(clustering.X).sum(axis=1)
    for k in range(clustering.n_clusters):
        members = np.flatnonzero(clustering.labels == k)
        for row in members[np.argsort(keys[members], kind="stable")[:_TYPICAL_ROWS]]:
            found.append((k, labelled.name_of(row), [labelled.cell(row, j) for j in columns]))
    return found


def write_report(
    path: Path, title: str, summary: Summary, notes: list[str], pictures: list[dict[str, str]]
) -> None:
    """Write the report on the table called `title`."""
    labelled, truth = summary.labelled, summary.truth
    columns = summary.profiles.order[:_TYPICAL_COLUMNS]
    known = [truth] if truth and classes.can_be_shown(truth) else []
    unusual = [
        (labelled.name_of(row), f"{labelled.distances[row]:.4g}", cluster, reason)
        for row, cluster, reason in labelled.most_unusual(_MAX_OUTLIERS)
    ]
    content: dict[str, Any] = {
        "title": title,
        "summary": summary,
        "notes": notes,
        "doubt": DOUBT,
        "high": round(100 * HIGH),
        "centres": _centres(summary),
        "divisions": [each.rows() for each in [*known, *summary.divisions]],
        "agreement": truth and classes.agreement(truth, len(labelled.distances)),
        "unusual": unusual,
        "typical_columns": [summary.profiles.names[j] for j in columns],
        "typical": _typical_rows(labelled, columns),
        "pictures": pictures,
    }
    write_text(path, _templates.environment().get_template("fit.html").render(content))
