"""The result format: `replications.csv.gz`, one row a fit, and `run.json` beside it."""

import functools
import gzip
import json
import math
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rmbc import _compat
from rmbc.io.cells import escape_formula
from rmbc.io.files import UserError, replacing, write_text
from rmbc.io.private import without_paths
from rmbc.study.types import MEASURES

FORMAT_VERSION = 1
ROWS_FILE = "replications.csv.gz"
RECORD_FILE = "run.json"

FACTOR = "factor_"  # begins the name of a swept factor's column
CELL = ["scenario", "condition", "method"]
DATASET = ["scenario", "condition", "replication"]
COLUMNS = {
    **dict.fromkeys(CELL, "string"),
    "replication": "int64",
    "status": "string",
    **dict.fromkeys([*MEASURES, "n_clusters", "seconds", "n_warnings"], "float64"),
    **dict.fromkeys(["kld_underflow", "converged", "stale"], "boolean"),
    **dict.fromkeys(["outliers_by", "density_by", "data_checksum", "source"], "string"),
    **dict.fromkeys(["message", "warning_message", "tuned_from"], "string"),
}

_QUICK, SMALLEST = 2, 9  # gzip's levels
_STRING_OR_INFINITY = re.compile(r'("(?:[^"\\]|\\.)*+")|Infinity')

Record = dict[str, Any]


def as_frame(rows: list[dict[str, Any]], custom_measures: Sequence[str] = ()) -> pd.DataFrame:
    """Return rows with the format's columns and types, and then those of the user's measures."""
    types = COLUMNS | dict.fromkeys(custom_measures, "float64")
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def with_public_messages(rows: pd.DataFrame) -> pd.DataFrame:
    """Return rows whose errors and warnings name no path of this machine."""
    cleaned = {
        name: rows[name].map(functools.cache(without_paths), na_action="ignore").astype("string")
        for name in ("message", "warning_message")
    }
    return rows.assign(**cleaned)


def write_csv(path: Path, table: pd.DataFrame, compresslevel: int = _QUICK) -> None:
    """Write a table atomically; gzipped without a time stamp if its name says so."""
    table = table.copy(deep=False)
    for name in (name for name in table if name.startswith(FACTOR) or name == "level"):
        if table[name].dtype.kind == "O":  # a sweep's values may be any text
            table[name] = table[name].map(escape_formula, na_action="ignore")
    for name in table.select_dtypes("float64"):  # most values repeat, and are formatted only once
        codes, bits = pd.factorize(table[name].to_numpy().view(np.int64))
        texts = ["" if math.isnan(x) else repr(x) for x in bits.view(float).tolist()]
        table[name] = pd.Series(np.array(texts, object)[codes], table.index, object)
    content = table.to_csv(index=False, lineterminator="\n").encode()
    with replacing(path) as temporary:
        temporary.write_bytes(
            gzip.compress(content, compresslevel, mtime=0) if path.suffix == ".gz" else content
        )


def read_csv(path: Path, **options: Any) -> pd.DataFrame:
    """Read a table exactly, with a method named NA or None kept as text."""
    # From 3.1 on, pandas reads floats exactly by default, and deprecates this option.
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
        options["float_precision"] = "round_trip"
    return pd.read_csv(path, keep_default_na=False, na_values=[""], **options)


def write_run(
    folder: Path, rows: pd.DataFrame, record: Record, compresslevel: int = _QUICK
) -> None:
    """Write a run's rows and its record."""
    write_csv(folder / ROWS_FILE, rows, compresslevel)
    write_record(folder, record, len(rows))


def write_record(folder: Path, record: Record, n_rows: int) -> None:
    """Write a run's record."""
    record = {**record, "format_version": FORMAT_VERSION, "n_rows": n_rows}
    # JSON has no word for infinity, but a number that overflows is valid and is read as one.
    text = _STRING_OR_INFINITY.sub(lambda found: found[1] or "1e999", json.dumps(record, indent=1))
    write_text(folder / RECORD_FILE, text + "\n")


def read_run(folder: Path) -> tuple[pd.DataFrame, Record]:
    """Read a run's rows and its record."""
    try:
        record = json.loads((folder / RECORD_FILE).read_text(encoding="utf-8"))
        if record["format_version"] > FORMAT_VERSION:
            raise UserError(
                f"{folder} has result format {record['format_version']}, and this rmbc reads up "
                f"to {FORMAT_VERSION}. Upgrade rmbc."
            )
        rows = read_csv(folder / ROWS_FILE, dtype=COLUMNS)
        if len(rows) != record["n_rows"]:
            raise ValueError(f"{len(rows)} rows where {record['n_rows']} were written")
    except (OSError, EOFError, ValueError, KeyError, zlib.error) as error:
        raise UserError(
            f"Cannot read the run in {folder} ({error}). Restore {ROWS_FILE} and {RECORD_FILE}, "
            "or delete them and run again."
        ) from error
    # The factors repeat what the names say, and would be taken for measures.
    measures = record.get("configuration", {}).get("measures", {})
    factors = [name for name in rows if name.startswith(FACTOR) and name not in measures]
    rows = rows.drop(columns=factors)
    return rows.assign(**_compat.absent_columns(COLUMNS, rows.columns)).astype(COLUMNS), record
