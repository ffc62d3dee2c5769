"""From the configuration's `methods` to the methods that are fitted."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rmbc.io.files import UserError
from rmbc.study.cache import static_imports
from rmbc.study.cache.fingerprint import combined
from rmbc.study.config import sweeps, validate
from rmbc.study.config.study import AUTHORS
from rmbc.study.design.locating import find_code, find_file
from rmbc.study.types import (
    OWN_DENSITY,
    PLACEHOLDERS,
    STREAM,
    TRUTH,
    Fingerprints,
    Method,
    placeholders_in,
)

DEFAULT_BATCH_SIZE = 500
KINDS = ("class", "function", "command", "object")


def _command(where: str, command: str | list[Any], folders: Sequence[Path]) -> list[str]:
    try:
        words = shlex.split(command) if isinstance(command, str) else map(str, command)
    except ValueError as error:
        raise UserError(f"{where}.command: {error}. Give it as a list of words.") from error
    return [find_file(word, folders) for word in words]


def _params(where: str, params: dict[str, Any], seed: int | str) -> dict[str, Any]:
    known = [*PLACEHOLDERS, STREAM]
    for placeholder in placeholders_in(params):
        if placeholder not in known:
            raise validate.unknown(f"{where}.params", "placeholder", placeholder, known)
    # With no stream the method is the one without that parameter, and pairs with its frozen rows.
    return {key: value for key, value in params.items() if value != STREAM or seed == AUTHORS}


def _locate(where: str, entry: dict[str, Any], folders: Sequence[Path]) -> tuple[str, Fingerprints]:
    """Put the paths as they were found into an entry; give its kind and its code."""
    kind, *others = [key for key in KINDS if key in entry] or [""]
    if not kind or others or (kind == "command" and {"params", "sweep"} & set(entry)):
        raise UserError(
            f"{where}: give either class or function, with any params, or command alone."
        )
    if kind == "command" and OWN_DENSITY in entry.get("own", []):
        raise UserError(f"{where}.own: a command has no score_samples. Leave out {OWN_DENSITY}.")
    if kind == "command":
        entry[kind] = _command(where, entry[kind], folders)
        return kind, static_imports.of_command(entry[kind])
    if kind == "object":
        return kind, {}
    entry[kind], code = find_code(f"{where}.{kind}", entry[kind], folders)
    return kind, code


def methods_of(name: str, configuration: dict[str, Any], folders: Sequence[Path]) -> list[Method]:
    """Give an entry's method, or one for each point of its sweep."""
    where, entry = f"methods.{name}", configuration["methods"][name]
    if name == TRUTH:
        raise UserError(f"{where}: this name stands for the true parameters. Choose another.")
    kind, code = _locate(where, entry, folders)
    time_limit = entry.get("time_limit", configuration.get("time_limit"))
    batch_size = configuration.get("batch_size", entry.get("batch_size", DEFAULT_BATCH_SIZE))
    methods = []
    for suffix, point in sweeps.points(f"{where}.sweep", entry.get("sweep", {})):
        definition = {kind: entry[kind]}
        if kind != "command":
            params = entry.get("params", {}) | point
            definition["params"] = _params(where, params, configuration["seed"])
        if entry.get("own"):
            definition["own"] = sorted(entry["own"])
        methods.append(
            Method(name + suffix, definition, combined(code), time_limit, batch_size, code)
        )
    return methods
