"""The figures and tables that a user's own functions make of the results."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rmbc import _canvas
from rmbc.study import user_code
from rmbc.study.analysis.factors import with_factors
from rmbc.study.analysis.results import Results
from rmbc.study.cache.functions import tracking
from rmbc.study.faults import ContractError
from rmbc.study.report.figure_style import DPI
from rmbc.study.report.markup import Block, Entry, Line, Table, write_table
from rmbc.study.types import CustomFigure

_MAX_DIGITS = 4


def _texts(column: pd.Series) -> list[str]:
    """Write a column's cells. Its numbers share the fewest decimals that show them, or 4 digits."""
    if not pd.api.types.is_float_dtype(column):
        return [
            "" if is_empty else str(x) for x, is_empty in zip(column, column.isna(), strict=True)
        ]
    values = column.to_numpy(float, na_value=np.nan)
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    most = max(_MAX_DIGITS - 1 - math.floor(math.log10(np.median(sizes))), 0) if len(sizes) else 0
    digits = next((n for n in range(most) if np.allclose(sizes.round(n), sizes, 1e-9, 0)), most)
    return ["" if math.isnan(x) else f"{round(x, digits) + 0.0:.{digits}f}" for x in values]


def _as_table(figure: CustomFigure, frame: pd.DataFrame) -> Table:
    """Lay out a DataFrame. Its index is shown unless it merely numbers the rows."""
    has_index = any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index)
    levels = range(frame.index.nlevels if has_index else 0)
    header = ["" if name is None else str(name) for name in frame.index.names] if has_index else []
    for name in frame.columns:
        parts = name if isinstance(name, tuple) else (name,)
        header.append(", ".join(str(part) for part in parts if part != ""))
    columns = [frame.index.get_level_values(level).to_series() for level in levels]
    columns += [column for _, column in frame.items()]
    if not columns:
        raise ContractError("it returned a table without columns")
    is_number = [*map(pd.api.types.is_numeric_dtype, columns), True]
    n_heads = max(is_number.index(True), len(levels), 1)
    rows = zip(*map(_texts, columns), strict=True)
    lines = [Line(Entry(head), list(map(Entry, cells))) for head, *cells in rows]
    return Table(figure.name, figure.title, "", [Block(header, {"": lines}, n_heads)])


def make(results: Results, figure: CustomFigure, folder: Path) -> Table | None:
    """Call a user's function, and save what it returns. If that is a table, return it too."""
    study = results.study
    tables = [with_factors(study, each).copy() for each in (results.rows, results.summary)]
    fault = None
    # What it has read counts even if it fails, so that mending that makes the report again.
    with _canvas.own_style({"text.parse_math": True, "axes.titley": None}):
        with tracking(study, [figure.as_method()], "figures") as reading, reading():
            try:
                made = user_code.load(figure.function)(*tables)
            except (Exception, SystemExit) as error:
                fault = ContractError(f"{figure.function} raised {user_code.explain(error)}")
        if fault:
            raise fault
        if isinstance(made, pd.DataFrame | pd.Series):
            write_table(folder / "tables", table := _as_table(figure, pd.DataFrame(made)))
            return table
        made = made[0] if isinstance(made, tuple) and made else made  # as `subplots` returns them
        drawn = getattr(made, "figure", made)  # of axes, as pandas and seaborn return them
        if not isinstance(drawn, Figure):
            raise ContractError(
                f"{figure.function} returned {type(made).__name__}, where a DataFrame or a "
                "matplotlib figure, such as plt.gcf(), is needed"
            )
        paths = (folder / "figures" / f"{figure.name}.{suffix}" for suffix in ("png", "pdf"))
        _canvas.save(drawn, *paths, dpi=DPI)
    return None
