"""Turn the entries under `methods` and `measures` into `Method` and `Measure` objects."""

import functools
import itertools
import os
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import yaml

from rmbc.io.files import SHIPPED, UserError
from rmbc.io.private import without_paths
from rmbc.study.cache import static_imports
from rmbc.study.cache.fingerprint import combined
from rmbc.study.config import sweeps, validate
from rmbc.study.design import AUTHORS, Study
from rmbc.study.setting import (
    NOMINAL_CONTAMINATION,
    PLACEHOLDERS,
    STREAM,
    params_in,
    placeholders_in,
)
from rmbc.study.types import (
    DEFAULT_BATCH_SIZE,
    ELLIPSOIDS,
    MEASURES,
    N_CLUSTERS,
    NATIVE_DENSITY,
    NATIVE_OUTLIERS,
    REPLACEABLE_MEASURES,
    TRUTH,
    CustomFigure,
    Fingerprints,
    Measure,
    Method,
    base_name_of,
    digest,
)

_KINDS = ("class", "function", "command", "object")
_VERSION_SECONDS, _VERSION_LETTERS = 120, 1000
# The other columns of a fit's row, and those that the analysis adds to it.
_RESERVED_COLUMNS = {
    *("scenario", "condition", "method", "replication", "status", "message", "seconds"),
    *("kld_underflow", "converged", "outliers_by", "density_by", "data_checksum", "source"),
    *("stale", "bad", "size", "metric", "setting", "labels", "mixture", "environment"),
    *("n_warnings", "warning_message", "tuned_from"),
}


@functools.cache
def _shipped_classes() -> dict[str, str]:
    entries = yaml.safe_load((SHIPPED / "config" / "config.yaml").read_bytes())["methods"]
    return {name: entry["class"] for name, entry in entries.items()}


def find_file(name: str, folders: Sequence[Path]) -> str:
    """Look for a file in the working folder, then beside the configuration files."""
    paths = (folder / os.path.expanduser(name) for folder in folders)
    found = None if os.path.isfile(name) else next(filter(os.path.isfile, paths), None)
    return name if found is None else os.path.relpath(found)


def find_code(where: str, name: str, folders: Sequence[Path] = ()) -> tuple[str, Fingerprints]:
    """Return `file.py:name` or `package.name` with its path resolved, and its fingerprints."""
    file, colon, target = name.rpartition(":")
    located = find_file(file, folders) + colon + target if colon else target
    code = static_imports.of_callable(located)
    if not code:
        raise UserError(
            f"{where}: cannot find {file or target.rpartition('.')[0]!r}. "
            "Check the spelling, and give the file's path or install the package."
        )
    return located, code


def _command(where: str, command: str | list[Any], folders: Sequence[Path]) -> list[str]:
    try:
        words = shlex.split(command) if isinstance(command, str) else map(str, command)
    except ValueError as error:
        raise UserError(f"{where}: {error}. Give it as a list of words.") from error
    return [find_file(word, folders) for word in words]


def _params(where: str, params: dict[str, Any], seed: int | str) -> dict[str, Any]:
    known = [*PLACEHOLDERS, STREAM]
    for placeholder in placeholders_in(params):
        if placeholder not in known:
            raise validate.unknown(where, "placeholder", placeholder, known)
    # Other seeds have no stream. Without that parameter, the definition matches the frozen one.
    return {key: value for key, value in params.items() if value != STREAM or seed == AUTHORS}


def _by_scenario(where: str, entry: dict[str, Any], seed: int | str) -> dict[str, Any]:
    """Return the parameters that a method has only in some scenarios."""
    given = entry.get("by_scenario", {})
    for scenario, params in given.items():
        if swept := set(params) & set(entry.get("sweep", {})):
            raise UserError(f"{where}.{scenario}: {min(swept)} is in the sweep too. Keep one.")
    return {name: _params(f"{where}.{name}", params, seed) for name, params in given.items()}


def _locate(where: str, entry: dict[str, Any], folders: Sequence[Path]) -> tuple[str, Fingerprints]:
    """Resolve an entry's paths in place, and return its kind and its code's fingerprints."""
    kind, *others = [key for key in _KINDS if key in entry] or [""]
    if not kind or others or (kind == "command" and {"params", "sweep"} & set(entry)):
        raise UserError(
            f"{where}: give either class or function, with any params, or command alone."
        )
    by_ellipsoids = {"labels"} if entry.get("labels") == ELLIPSOIDS else set()
    if by_ellipsoids and NATIVE_OUTLIERS in entry.get("own", []):
        raise UserError(f"{where}: give either labels: {ELLIPSOIDS} or own: {NATIVE_OUTLIERS}.")
    if kind == "command" and (keys := {"by_scenario", "labels"} & set(entry) - by_ellipsoids):
        raise UserError(f"{where}: {min(keys)} is for a class or function. Leave it out.")
    if kind != "command" and "version" in entry:
        raise UserError(f"{where}.version: it is for a command. Python's libraries are recorded.")
    if kind == "command" and NATIVE_DENSITY in entry.get("own", []):
        raise UserError(f"{where}.own: a command has no score_samples. Leave out {NATIVE_DENSITY}.")
    if kind == "command":
        for key in {kind, "version"} & set(entry):
            entry[key] = _command(f"{where}.{key}", entry[key], folders)
        return kind, static_imports.of_command(entry[kind])
    if kind == "object":
        return kind, {}
    entry[kind], code = find_code(f"{where}.{kind}", entry[kind], folders)
    return kind, code


def methods_of(name: str, configuration: dict[str, Any], folders: Sequence[Path]) -> list[Method]:
    """Return an entry's method, or one for each point of its sweep."""
    where, entry = f"methods.{name}", configuration["methods"][name]
    if name == TRUTH:
        raise UserError(f"{where}: this name stands for the true parameters. Choose another.")
    if "tune" in entry and "sweep" not in entry:
        raise UserError(f"{where}.tune: there is nothing to choose from. Add a sweep.")
    kind, code = _locate(where, entry, folders)
    time_limit = entry.get("time_limit", configuration.get("time_limit"))
    batch_size = configuration.get("batch_size", entry.get("batch_size", DEFAULT_BATCH_SIZE))
    methods, by_scenario = [], _by_scenario(f"{where}.by_scenario", entry, configuration["seed"])
    is_custom = kind != "class" or entry[kind] != _shipped_classes().get(name)
    for suffix, point in sweeps.points(f"{where}.sweep", entry.get("sweep", {})):
        definition = {kind: entry[kind]}
        if kind != "command":
            params = entry.get("params", {}) | point
            definition["params"] = _params(f"{where}.params", params, configuration["seed"])
        if by_scenario:
            definition["by_scenario"] = by_scenario
        if "labels" in entry:
            definition["labels"] = entry["labels"]
        if entry.get("own"):
            definition["own"] = sorted(entry["own"])
        if entry.get("keep"):
            definition["keep"] = sorted(entry["keep"])
        fields = name + suffix, definition, combined(code), time_limit, batch_size, code
        methods.append(Method(*fields, factors=point, is_custom=is_custom))
    return methods


def with_version(method: Method, configuration: dict[str, Any], is_fitted: bool) -> Method:
    """Ask a command's program for its version. It need not be installed unless it is fitted."""
    if not (words := configuration["methods"].get(method.name, {}).get("version")):
        return method
    try:
        ran = subprocess.run(words, input=b"", capture_output=True, timeout=_VERSION_SECONDS)
    except (OSError, subprocess.TimeoutExpired) as error:
        text, fault = "", str(error)
    else:
        # Some programs print it to stderr, where others put warnings.
        output = (ran.stdout.strip() or ran.stderr).decode(errors="replace")
        text, errors = " ".join(without_paths(output).split()), ran.stderr.decode(errors="replace")
        fault = f"exit status {ran.returncode}: {errors.strip()[-300:]}" if ran.returncode else ""
    if text and not fault:
        rest = f"... ({digest(text)})" if len(text) > _VERSION_LETTERS else ""
        return replace(method, version=text[:_VERSION_LETTERS] + rest)
    if is_fitted:
        raise UserError(
            f"methods.{method.name}.version: {shlex.join(words):.200} gave no version "
            f"({fault or 'it printed nothing'}). Give a command that prints one."
        )
    return method


def figure_of(name: str, configuration: dict[str, Any], folders: Sequence[Path]) -> CustomFigure:
    """Return a custom figure or table, and resolve its path in the configuration."""
    where, entry = f"figures.{name}", configuration["figures"][name]
    entry["function"], code = find_code(where, entry["function"], folders)
    return CustomFigure(name, entry.get("name", name), entry["function"], code)


def measure_of(name: str, configuration: dict[str, Any], folders: Sequence[Path]) -> Measure:
    """Return a custom measure, and resolve its path in the configuration."""
    where, entry = f"measures.{name}", configuration["measures"][name]
    taken = {*_RESERVED_COLUMNS, *MEASURES, N_CLUSTERS.name} - set(REPLACEABLE_MEASURES)
    if name in taken or name.endswith(("_baseline", "_frozen")):
        raise UserError(f"{where}: the results have a column of this name. Choose another.")
    entry["function"], code = find_code(where, entry["function"], folders)
    return Measure(name, entry.get("name", name), entry.get("better"), entry["function"], code)


def check_against_scenarios(study: Study) -> None:
    """Refuse a method that names an unknown scenario, or needs a share that one does not state."""
    for method in study.methods:
        where = f"methods.{base_name_of(method.name)}"
        for name in method.definition.get("by_scenario", {}):
            if name not in study.scenario_names and not study.leaves_out(name):
                known = study.scenario_names
                raise validate.unknown(f"{where}.by_scenario", "scenario", name, known)
    unstated = [
        setting
        for setting in study.settings
        if setting.condition != "clean"
        and not {"outliers", "nominal_contamination"} & set(setting.definition)
    ]
    for method, setting in itertools.product(study.fitted_methods, unstated):
        used = [
            method.definition.get("command", []),
            params_in(method.definition, setting.scenario),
        ]
        if NOMINAL_CONTAMINATION in placeholders_in(used):
            raise UserError(
                f"scenarios.{setting.base_name}: {method.name} uses {NOMINAL_CONTAMINATION}. Give "
                "the expected share of outliers as the scenario's nominal_contamination."
            )
