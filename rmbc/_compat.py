"""Migrations of what earlier versions stored: pickles, fits, rows and output folders.

tests/released/ opens what each version stored. The measures that earlier rows lack are listed with
the others, in `study/types.py`.
"""

import importlib
import re
import sys
import types
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

# A pickle names each object's module and class. This says where those that have moved are now.
_MOVED = {
    "rmbc._frame": {"Frame": "rmbc._standardize:Standardizer"},
    "rmbc._robust.frame": {"ColumnFrame": "rmbc._robust.preprocessing:ColumnStandardizer"},
    "rmbc.core.frame": {"Frame": "rmbc._standardize:Standardizer"},
}
_RENAMED_ATTRIBUTES = {"_frame": "_standardizer"}

# How to recognise the files that versions up to 1.3.0 wrote: by their names, or by their content.
_RECORD = r'"format_version": 1,\s+"n_rows": \d+'
_EARLIER_LOGS = (
    r"logs/(concluded|(fit-\d+-\d+|snakemake|report|freeze|regression|datasets|download"
    r"|phytoplankton)\.log)"
)
_EARLIER_REPORT = (
    r"replications\.csv\.gz|run\.json|report\.html|diff\.md|tables/\.swept"
    r"|(summary|comparison|rivals|overall|ranks|marginal_means)\.csv"
    r"|tables/(table[123]|medians_clean|medians_contaminated|overall|SWEPT)\.(md|tex)"
    r"|figures/(overview|scenarios|agreement|spread|differences|time|nested_loop|curves|parameters"
    r"|seconds)(-[234])?\.(png|pdf)"
)
_EARLIER_FIT = {
    "parameters.json": r'^\{\s+"format_version": 1,\s+"method": ',
    "rows.csv": r"^.*cluster.*outlier.*distance.*probability_0",
    "clusters.csv": r"^.*cluster.rows.weight.mean_prob",
    "report.html": "<title>Clusters of ",
    **dict.fromkeys(["plot.png", "criterion.png"], "Matplotlib version"),
}
_EARLIER_DIFF = (
    r"^(None of the [\d,]+ fits? of .* moved|.*: [\d,]+ of [\d,]+ fits? moved|The two runs sh)"
)


class _StandIn(types.ModuleType):
    """An old module, which imports its successor on first use."""

    def __getattr__(self, name: str) -> Any:
        if name not in _MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, attribute = _MOVED[self.__name__][name].partition(":")
        return getattr(importlib.import_module(module), attribute)


def install() -> None:
    """Make the old modules importable."""
    for name in _MOVED:
        sys.modules.setdefault(name, _StandIn(name))


class LoadsOldPickles:
    """A mixin for the estimators, which updates the state in an earlier version's pickle."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Parameters that were added since get their defaults.
        for parent in reversed(type(self).__mro__):
            vars(self).update(getattr(vars(parent).get("__init__"), "__kwdefaults__", None) or {})
        renamed = {_RENAMED_ATTRIBUTES.get(name, name): value for name, value in state.items()}
        super().__setstate__(renamed)  # type: ignore[misc]


def absent_columns(columns: Iterable[str], stored: Collection[str]) -> dict[str, bool | None]:
    """Return a value for each of the rows' columns that was added after they were stored."""
    return {name: False if name == "stale" else None for name in columns if name not in stored}


def is_rescored(then: Any, now: Any) -> Any:
    """Mark the fits whose `outliers_by` has changed as it did for custom mixtures in 1.4.0.

    Their sensitivities cannot be compared. `mcr_all` and `emcr` still guard both labellings.
    """
    return ((then == "ellipsoids") & (now == "labels")).to_numpy(bool, na_value=False)


def measure_hash(fingerprints: Iterable[str], entry: str, digest: Callable[[Any], str]) -> str:
    """Hash a custom measure as version 1.0.0 did, without the names of its files."""
    return digest([digest(sorted(fingerprints)), entry])


def is_first_column(stored_name: str, first_name: str) -> bool:
    """Return whether a fit stored the first column's name with the # of a commented header."""
    return stored_name.lstrip("# ") == first_name


def lacks_noise(parameters: dict[str, Any]) -> bool:
    """Return whether a `parameters.json` holds an OTRIMLE fit without its noise."""
    return parameters["method"] == "OTRIMLE" and "noise" not in parameters


def _holds(path: Path, pattern: str) -> bool:
    try:
        with path.open("rb") as file:
            return bool(re.search(pattern.encode(), file.read(10_000_000)))
    except OSError:
        return False


def earlier_outputs(folder: Path) -> dict[str, list[str]]:
    """Return by group the files that versions up to 1.3.0 wrote here. They kept no list of them."""

    def named(pattern: str, *globs: str) -> list[str]:
        paths = (path for each in globs for path in folder.glob(each) if path.is_file())
        names = (path.relative_to(folder).as_posix() for path in paths)
        return [name for name in names if re.fullmatch(pattern, name)]

    groups = {}
    was_run = (folder / ".study.json").is_file()
    if was_run:
        groups["logs"] = named(_EARLIER_LOGS, "logs/*")
        groups["replays"] = named(r"replays/.+-(clean|contaminated)-\d+\.png", "replays/*")
    if _holds(folder / "run.json", _RECORD) or (was_run and named(".*", "logs/report.log")):
        listing = folder / "tables" / ".swept"
        swept = listing.read_text(encoding="utf-8").split() if listing.is_file() else []
        pattern = _EARLIER_REPORT.replace("SWEPT", "|".join(map(re.escape, swept or ["overall"])))
        groups["report"] = named(pattern, "*", "tables/*", "figures/*")
    if _holds(folder / "datasets.csv", "^scenario,condition,replication,file,"):
        groups["datasets"] = named(r"datasets(/.+/\d+(-truth)?)?\.csv", "*", "datasets/*/*/*")
    if _holds(folder / "regression" / "run.json", _RECORD):
        names = r"replications\.csv\.gz|run\.json|diff\.md|\.study\.json"
        groups["regression"] = named(f"regression/({names})", "regression/*")
    if _holds(folder / "phytoplankton" / "measures.csv", "^method,heading,status,"):
        names = r"measures\.csv|table4\.(md|tex)|(data|fits)\.(png|pdf)"
        groups["phytoplankton"] = named(f"phytoplankton/({names})", "phytoplankton/*")
    of_fit = [n for n, start in _EARLIER_FIT.items() if _holds(folder / n, start)]
    if "parameters.json" in of_fit:
        groups["fit"] = of_fit
    elif "rows.csv" in of_fit:
        groups["predict"] = ["rows.csv"]
    for name in named(".*", "*.md"):
        if name not in groups.get("report", []) and _holds(folder / name, _EARLIER_DIFF):
            groups[f"diff-{name}"] = [name]
    return groups
