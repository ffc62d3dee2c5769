"""Read and check the file that the key `judge` names: the values that a paper prints."""

import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rmbc._findings import worded
from rmbc.io.cells import is_missing, plain_text, to_number
from rmbc.io.columns import decimal_mark, find_column
from rmbc.io.files import UserError
from rmbc.io.table import Table, read_table
from rmbc.study.config import sweeps, validate
from rmbc.study.design import Study
from rmbc.study.progress import tell
from rmbc.study.published import CELL_COLUMNS, JUDGES
from rmbc.study.setting import CONDITIONS
from rmbc.study.types import MEASURES, N_CLUSTERS

_REQUIRED, _OPTIONAL = (*CELL_COLUMNS, "value"), ("sd", "replications")
_DASHES = ("--", "\N{EN DASH}", "\N{EM DASH}")  # a printed table's empty cell


def _match(where: str, kind: str, name: str, known: Iterable[str]) -> str:
    """Return the known name that `name` means."""
    by_meaning = {sweeps.meaning_of(each): each for each in known}
    if (found := by_meaning.get(sweeps.meaning_of(name))) is None:
        raise validate.unknown(where, kind, name, by_meaning.values())
    return found


def _names(where: str, cells: dict[str, str], study: Study) -> dict[str, str]:
    """Return the four names of a row as the study spells them."""
    scenario, conditions = cells["scenario"], list(CONDITIONS)
    if not study.leaves_out(scenario):
        left_out = [name for name in study.scenario_names if study.leaves_out(name)]
        known = [*(setting.scenario for setting in study.settings), *left_out]
        scenario = _match(where, "scenario", scenario, known)
        if "conditions" not in study.configuration and not study.leaves_out(scenario):
            conditions = [each.condition for each in study.settings if each.scenario == scenario]
    measures = [*MEASURES, N_CLUSTERS.name, *study.further_metrics]
    return {
        "scenario": scenario,
        "condition": _match(where, "condition", cells["condition"], conditions),
        "method": _match(where, "method", cells["method"], study.result_names),
        "metric": _match(where, "metric", cells["metric"], measures),
    }


def _is_empty(cell: str) -> bool:
    return is_missing(cell) or cell in _DASHES


def _numbers(where: str, cells: dict[str, str], mark: str) -> dict[str, Any]:
    """Return a row's value as text, whose digits set the rounding, with its sd and replications."""
    given = {name: cells[name] for name in ("value", *_OPTIONAL) if not _is_empty(cells[name])}
    numbers = {name: to_number(cell, mark) for name, cell in given.items()}
    for name, number in numbers.items():
        valid, needed = {
            "value": (True, "one number as it is printed, or na"),
            "sd": (number >= 0, "a number from 0"),
            "replications": (number >= 1 and number % 1 == 0, "a whole number from 1"),
        }[name]
        if not (valid and math.isfinite(number)):
            raise UserError(f"{where}: the {name} {given[name]!r:.40} is not valid. Give {needed}.")
    count = int(numbers["replications"]) if "replications" in numbers else None
    return {
        "value": plain_text(given["value"], mark),
        "sd": numbers.get("sd"),
        "replications": count,
    }


def _read(path: str) -> tuple[Table, dict[str, int], str]:
    """Return the table, the index of each column that it has, and its decimal mark."""
    try:
        table = read_table(Path(path), header=True)
        found = {name: find_column(table, name) for name in (*_REQUIRED, *_OPTIONAL)}
        columns = {name: index for name, index in found.items() if index is not None}
        if missing := [name for name in _REQUIRED if name not in columns]:
            raise UserError(
                f"It has no column {missing[0]!r}. It has {', '.join(table.names):.100}. Name its "
                f"columns {', '.join(_REQUIRED)}."
            )
        numeric = [columns[name] for name in ("value", "sd") if name in columns]
        return table, columns, decimal_mark(table, numeric, thousands=False)
    except UserError as error:
        # The reader's remedies name options of `rmbc fit`, which this key does not have.
        cause = error.worded({}).removeprefix(f"{path} ")
        raise UserError(f"judge: {path}: {cause}") from error


def read_printed(path: str, study: Study) -> list[dict[str, Any]]:
    """Return the cells of the file that have a value, in the form of `Study.printed`."""
    if not os.path.isfile(path):
        raise UserError(
            f"judge: {path} is not a file. Give a table of printed values, or one of "
            f"{', '.join(JUDGES)} and none."
        )
    table, columns, mark = _read(path)
    notes = list(table.notes)
    if unused := [name for index, name in enumerate(table.names) if index not in columns.values()]:
        notes.append(f"These columns are not used: {', '.join(unused)}.")
    if notes:
        tell(" ".join([f"Warning: judge: {path}:", *(worded(note, {}) for note in notes)]))
    printed, lines = [], dict[tuple[str, ...], int]()
    for row, line in enumerate(table.lines):
        cells = dict.fromkeys(_OPTIONAL, "")
        cells |= {name: table.columns[index][row].strip() for name, index in columns.items()}
        if _is_empty(cells["value"]):
            continue
        where = f"judge: {path}, line {line}"
        names = _names(where, cells, study)
        if (first := lines.setdefault(tuple(names.values()), line)) != line:
            raise UserError(f"{where}: this cell is on line {first} too. Keep one of them.")
        printed.append(names | _numbers(where, cells, mark))
    if not printed:
        raise UserError(f"judge: {path} has no value. Fill in its column 'value'.")
    return printed
