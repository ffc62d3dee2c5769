"""The factors of a sweep: their columns in the CSV files, and the means at each of their levels."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rmbc._kernels.jit import Floats, Integers
from rmbc.study.analysis.io import FACTOR
from rmbc.study.config.sweeps import is_number, value_text
from rmbc.study.design import Study
from rmbc.study.setting import Setting

# These two tell settings apart as a factor does.
SCENARIO, CONDITION = "scenario", "condition"


def _levels(factors: Mapping[str, Mapping[str, Any]]) -> Iterator[tuple[str, pd.Series]]:
    """Yield each factor with its values by name: as numbers if all are, and else as text."""
    for factor in dict.fromkeys(key for each in factors.values() for key in each):
        values = {name: each[factor] for name, each in factors.items() if factor in each}
        if all(map(is_number, values.values())):
            are_whole = all(isinstance(v, int) and abs(v) < 2**63 for v in values.values())
            yield factor, pd.Series(values, dtype="Int64" if are_whole else float)
        else:
            yield factor, pd.Series({name: value_text(v) for name, v in values.items()})


def with_factors(study: Study, table: pd.DataFrame) -> pd.DataFrame:
    """Add a column for each swept factor, to a table that names scenarios or methods."""
    columns = {}
    of_scenarios = dict(_levels({s.scenario: s.factors for s in study.settings}))
    if "scenario" in table:
        columns = {FACTOR + f: table["scenario"].map(v) for f, v in of_scenarios.items()}
    if "method" in table:
        for factor, values in _levels({method.name: method.factors for method in study.methods}):
            name = f"{FACTOR}method_{factor}" if factor in of_scenarios else FACTOR + factor
            columns[name] = table["method"].map(values)
    return table.assign(**{name: each for name, each in columns.items() if name not in table})


class Factor(NamedTuple):
    """A factor that tells some settings apart. `levels` lists the settings at each of its values.

    `is_swept` is False for the scenario and the condition. `values` are the levels as configured.
    """

    name: str
    is_swept: bool
    levels: dict[str, list[Setting]]
    values: list[Any]

    def level_of(self, setting: Setting) -> str | None:
        """Return a setting's level as text, or None if it lacks the factor."""
        if not self.is_swept:
            return setting.base_name if self.name == SCENARIO else setting.condition
        return value_text(setting.factors[self.name]) if self.name in setting.factors else None


def factors_of(settings: Sequence[Setting]) -> list[Factor]:
    """Return the scenario and the condition if they vary, and then the swept factors."""
    swept = dict.fromkeys(name for setting in settings for name in setting.factors)
    factors = [Factor(name, False, {}, []) for name in (SCENARIO, CONDITION)]
    factors += [Factor(name, True, {}, []) for name in swept]
    for factor in factors:
        for setting in settings:
            if (level := factor.level_of(setting)) is not None:
                if level not in factor.levels:
                    factor.values.append(setting.factors[factor.name] if factor.is_swept else level)
                factor.levels.setdefault(level, []).append(setting)
    return [factor for factor in factors if factor.is_swept or len(factor.levels) > 1]


def nested_order(settings: Sequence[Setting]) -> list[Setting]:
    """Sort settings by their factors, of which the first changes most slowly."""
    factors = factors_of(settings)
    places = [{level: place for place, level in enumerate(each.levels)} for each in factors]

    def key(setting: Setting) -> list[int]:
        levels = (factor.level_of(setting) or "" for factor in factors)
        return [each.get(level, -1) for each, level in zip(places, levels, strict=True)]

    return sorted(settings, key=key)


def pooled_mean(cells: Sequence[tuple[Integers, Floats]]) -> tuple[float, float, int]:
    """Return the mean of several cells' means, its Monte Carlo error, and the fewest values in one.

    A cell is the numbers of its replications, and their values. Cells share random numbers within a
    replication, so their errors are added up by replication before they are squared. If all have
    the same replications, this is the standard error of the replications' means.
    """
    present = [(numbers[~np.isnan(values)], values[~np.isnan(values)]) for numbers, values in cells]
    fewest = min((len(values) for _, values in present), default=0)
    if not fewest:
        return math.nan, math.nan, 0
    errors, means = np.zeros(max(numbers.max() for numbers, _ in present) + 1), []
    with np.errstate(all="ignore"):
        for numbers, values in present:
            means.append(values.mean())
            errors[numbers] += (values - means[-1]) / np.sqrt(len(values) * (len(values) - 1))
        return sum(means) / len(means), float(np.sqrt(errors @ errors)) / len(means), fewest
