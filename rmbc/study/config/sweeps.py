"""Grids: the points of a sweep, their names, and the limit on a study's fits."""

import contextlib
import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from rmbc.io.files import UserError
from rmbc.study.design import Study
from rmbc.study.types import TRUTH
from rmbc.study.wording import counted

MAX_FITS = 1_000_000
# In a name, @ begins a factor only if this follows. A value that has the same gets %40 for its @.
_KEY = r"(?=[\w.]+=)"

Sweep = Mapping[str, list[Any]]


def value_text(value: Any) -> str:
    """Return a factor's value as it is written in a name."""
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))


def suffix_of(factors: Iterable[tuple[str, Any]]) -> str:
    """Return what a sweep appends to a name, such as "@n=100@p=2"."""
    return "".join(f"@{key}={re.sub('@' + _KEY, '%40', value_text(x))}" for key, x in factors)


def factors_in(name: str) -> dict[str, str]:
    """Return the values that a sweep has appended to a name, as text."""
    pairs = (each.partition("=") for each in re.split("@" + _KEY, name)[1:])
    return {key: re.sub("%40" + _KEY, "@", value) for key, _, value in pairs}


def is_number(value: Any) -> bool:
    """Return whether a value is a number other than a bool."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def points(where: str, sweep: Sweep) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each combination's suffix and values. The first factor changes fastest."""
    for key, values in sweep.items():
        if len(set(map(value_text, values))) < len(values):
            raise UserError(f"{where}.{key}: a value appears twice. Give different values.")
    ordered = [sorted(each) if all(map(is_number, each)) else each for each in sweep.values()]
    for combination in itertools.product(*reversed(ordered)):
        point = dict(zip(sweep, reversed(combination), strict=True))
        yield suffix_of(point.items()), point


def _check_count(configuration: dict[str, Any], count: int, size: str) -> None:
    if count > (limit := configuration.get("max_fits", MAX_FITS)):
        raise UserError(
            f"max_fits: the study has {size}, above the limit of {limit:,}. Give fewer values or "
            "replications, or raise max_fits."
        )


def check_grids(configuration: dict[str, Any]) -> None:
    """Refuse a sweep that is too large, before its points are listed."""
    scenarios = configuration["scenarios"].values()
    has_own = "only_replications" in configuration or any("replications" in s for s in scenarios)
    usual = min(configuration["replications"], configuration.get("max_replications", math.inf))
    for holder in (configuration, *configuration["methods"].values()):
        count = math.prod(map(len, holder.get("sweep", {}).values())) * (1 if has_own else usual)
        _check_count(configuration, count, f"at least {count:,} fits")


def check_size(study: Study) -> None:
    """Refuse a study with more fits than the limit."""
    _check_count(study.configuration, _count_fits(study), describe_size(study))


def _count_fits(study: Study) -> int:
    datasets = sum(study.replications_of(setting.scenario) for setting in study.settings)
    return datasets * len(set(study.fitted) - {TRUTH})


def describe_size(study: Study) -> str:
    """Return the number of fits in words, with the product that gives it."""
    methods = counted(len(set(study.fitted) - {TRUTH}), "method")
    settings = counted(len(study.settings), "setting")
    fits = counted(_count_fits(study), "fit")
    return f"{fits} ({methods} x {settings} x {describe_replications(study)})"


def describe_replications(study: Study) -> str:
    """Return a phrase such as "30 replications" or "30 to 200 replications"."""
    counts = {study.replications_of(setting.scenario) for setting in study.settings}
    most = counted(max(counts), "replication")
    return f"{min(counts):,} to {most}" if len(counts) > 1 else most


def meaning_of(name: str) -> tuple[Any, ...]:
    """Return a name with its sweep's factors sorted and its numbers parsed, so 10 equals 10.0."""
    base_name, factors = re.split("@" + _KEY, name)[0], factors_in(name)
    for key, value in factors.items():
        with contextlib.suppress(ValueError):
            factors[key] = repr(float(value.replace(".inf", "inf")))
    return base_name, *sorted(factors.items())
