"""Grids: the points of a sweep, their names, and the limit on their number."""

import contextlib
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from rmbc._compat import UNLIMITED_SWEEPS
from rmbc.io.files import UserError
from rmbc.study.design import Study
from rmbc.study.types import TRUTH
from rmbc.study.wording import counted

MAX_FITS = 1_000_000
MAX_POINTS = 1000

Sweep = Mapping[str, list[Any]]


def value_text(value: Any) -> str:
    """Return a factor's value as it is written in a name."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def suffix_of(factors: Iterable[tuple[str, Any]]) -> str:
    """Return what a sweep appends to a name, such as "@n=100@p=2"."""
    return "".join(f"@{key}={value_text(value)}" for key, value in factors)


def is_number(value: Any) -> bool:
    """Return whether a value is a number other than a bool."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def points(where: str, sweep: Sweep) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each combination's suffix and values. The first factor changes fastest."""
    count = math.prod(map(len, sweep.values()))
    if count > MAX_POINTS and list(sweep) not in UNLIMITED_SWEEPS:
        raise UserError(
            f"{where}: it has {count:,} combinations, above the limit of {MAX_POINTS:,}. "
            "Give fewer values or factors."
        )
    for key, values in sweep.items():
        if len(set(map(value_text, values))) < len(values):
            raise UserError(f"{where}.{key}: a value appears twice. Give different values.")
    ordered = [sorted(each) if all(map(is_number, each)) else each for each in sweep.values()]
    for combination in itertools.product(*reversed(ordered)):
        point = dict(zip(sweep, reversed(combination), strict=True))
        yield suffix_of(point.items()), point


def check_size(study: Study) -> None:
    """Refuse a grid with more fits than the limit."""
    configuration = study.configuration
    sweep = configuration.get("sweep", {})
    of_methods = any("sweep" in entry for entry in configuration["methods"].values())
    limited = of_methods or (sweep and list(sweep) not in UNLIMITED_SWEEPS)
    limit = configuration.get("max_fits", MAX_FITS if limited else math.inf)
    if (count := _count_fits(study)) > limit:
        raise UserError(
            f"sweep: {describe_size(study)} are above the limit of "
            f"{limit:,}. Give fewer values or replications, or set max_fits: {count}."
        )


def _count_fits(study: Study) -> int:
    datasets = sum(study.replications_of(setting.scenario) for setting in study.settings)
    return datasets * len(set(study.fitted) - {TRUTH})


def describe_size(study: Study) -> str:
    """Return the number of fits in words, with the product that gives it."""
    methods = counted(len(set(study.fitted) - {TRUTH}), "method")
    settings = counted(len(study.settings), "setting")
    return f"{_count_fits(study):,} fits ({methods} x {settings} x {describe_replications(study)})"


def describe_replications(study: Study) -> str:
    """Return a phrase such as "30 replications" or "30 to 200 replications"."""
    counts = {study.replications_of(setting.scenario) for setting in study.settings}
    most = counted(max(counts), "replication")
    return f"{min(counts):,} to {most}" if len(counts) > 1 else most


def meaning_of(name: str) -> tuple[Any, ...]:
    """Return a name with its sweep's factors sorted and its numbers parsed, so 10 equals 10.0."""
    base_name, *pairs = name.split("@")
    factors = dict(pair.partition("=")[::2] for pair in pairs)
    for key, value in factors.items():
        with contextlib.suppress(ValueError):
            factors[key] = repr(float(value.replace(".inf", "inf")))
    return base_name, *sorted(factors.items())
