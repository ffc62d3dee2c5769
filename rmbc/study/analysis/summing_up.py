"""A run's four files, from its rows."""

from pathlib import Path

import pandas as pd

from rmbc.study.analysis.comparison import compare
from rmbc.study.analysis.published import references
from rmbc.study.analysis.rows import Record, write_csv, write_run
from rmbc.study.analysis.summary import summarise
from rmbc.study.design.study import Study


def write_results(study: Study, folder: Path, rows: pd.DataFrame, record: Record) -> None:
    """Write the rows, the record, the summary and the comparison."""
    write_run(folder, rows, record)
    write_csv(folder / "summary.csv", summarise(rows, references(study), study.measures))
    comparison = compare(rows, study.baseline, study.measures, study.shown_metrics)
    write_csv(folder / "comparison.csv", comparison)
