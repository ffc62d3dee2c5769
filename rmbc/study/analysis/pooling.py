"""Means and ranks over several settings, with errors that respect their shared random numbers."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rmbc._kernels.jit import Floats, Integers
from rmbc.study.analysis.factors import factors_of, pooled_mean
from rmbc.study.analysis.summary import Fits, averaged
from rmbc.study.config.sweeps import value_text
from rmbc.study.design import Study
from rmbc.study.setting import Setting
from rmbc.study.types import HIGHER, SECONDS, TRUTH, Measure, base_name_of

_MARGINAL_COLUMNS = [
    "factor",
    "level",
    "method",
    "metric",
    "mean",
    "mcse",
    "n_settings",
    "n_failed",
]
_RANK_COLUMNS = ["method", "metric", "mean_rank", "mcse", "n_methods", "n_settings"]


class Pool:
    """The values of one measure, from which means over settings are taken."""

    def __init__(self, fits: Mapping[tuple[str, str, str], Fits], measure: Measure) -> None:
        self.measure, self._fits = measure, fits
        self._values: dict[tuple[str, str, str], tuple[Integers, Floats]] = {}
        for cell, each in fits.items():
            values = averaged(each, measure.name)
            if not np.isnan(values).all() and (measure.name, cell[2]) != (SECONDS.name, TRUTH):
                self._values[cell] = each["replication"], values
        self._defined = {cell[:2] for cell in self._values}

    def _having_values(self, settings: Sequence[Setting]) -> list[tuple[str, str]]:
        names = ((setting.scenario, setting.condition) for setting in settings)
        return [name for name in names if name in self._defined]

    def mean(self, methods: Sequence[str], settings: Sequence[Setting]) -> dict[str, Any]:
        """Return the mean over these methods and settings, with its error.

        There is none if a method lacks a setting, as it could not be compared with the others.
        """
        names = self._having_values(settings)
        wanted = [(*name, method) for name in names for method in methods]
        is_whole = all(cell in self._values for cell in wanted)
        parts = [self._values[cell] for cell in wanted] if is_whole else []
        mean, mcse, fewest = pooled_mean(parts)
        succeeded = [self._fits[cell]["status"] for cell in wanted if cell in self._fits]
        counts = {
            "n_settings": len(names),
            "n_replications": fewest,
            "n": sum(np.sum(~np.isnan(values)) for _, values in parts),
            "n_fits": sum(map(len, succeeded)),
            "n_failed": sum(np.sum(~ok) for ok in succeeded),
        }
        return {"metric": self.measure.name, "mean": mean, "mcse": mcse, **counts}

    def _ranks_in(self, setting: tuple[str, str], methods: list[str]) -> tuple[Integers, Floats]:
        """Rank the methods on each data set that all have. A fit with no value comes last."""
        each = [self._fits[*setting, method] for method in methods]
        shared = functools.reduce(np.intersect1d, (fits["replication"] for fits in each))
        columns = [f[self.measure.name][np.isin(f["replication"], shared)] for f in each]
        values = pd.DataFrame(np.column_stack(columns)).round(9)
        ranks = values.rank(axis=1, ascending=self.measure.better != HIGHER, na_option="bottom")
        defined = values.notna().any(axis=1).to_numpy()
        return shared[defined], ranks.to_numpy()[defined]

    def ranks(self, methods: Sequence[str], settings: Sequence[Setting]) -> list[dict[str, Any]]:
        """Return the mean rank of each of those methods that have the measure in all settings.

        A method that only failed in a setting counts as having it, and comes last there.
        """
        names = self._having_values(settings)

        def counts(cell: tuple[str, str, str]) -> bool:
            has_failed = cell in self._fits and not self._fits[cell]["status"].any()
            return cell in self._values or has_failed

        having = {method for _, _, method in self._values}
        ranked = [m for m in methods if m in having and all(counts((*name, m)) for name in names)]
        if not (names and self.measure.better and len(ranked) > 1):
            return []
        parts, entries = [self._ranks_in(name, ranked) for name in names], []
        for place, method in enumerate(ranked):
            mean, mcse, _ = pooled_mean([(numbers, ranks[:, place]) for numbers, ranks in parts])
            row = method, self.measure.name, mean, mcse, len(ranked), len(names)
            entries.append(dict(zip(_RANK_COLUMNS, row, strict=True)))
        return entries


def mean_ranks(study: Study, pools: Sequence[Pool], methods: Sequence[str]) -> pd.DataFrame:
    """Return each method's mean rank among these, for each measure. Rank 1 is the best."""
    entries = [entry for pool in pools for entry in pool.ranks(methods, study.settings)]
    return pd.DataFrame(entries, columns=_RANK_COLUMNS)


def variants_by_level(
    study: Study, methods: Sequence[str]
) -> Iterator[tuple[str, str, Any, list[str]]]:
    """Yield each swept method's name, a parameter, a value of it, and the variants that have it."""
    groups: dict[tuple[str, str], dict[str, tuple[Any, list[str]]]] = {}
    for method in (each for each in study.methods if each.name in methods):
        for factor, value in method.factors.items():
            levels = groups.setdefault((base_name_of(method.name), factor), {})
            levels.setdefault(value_text(value), (value, []))[1].append(method.name)
    for (name, factor), levels in groups.items():
        for value, variants in levels.values():
            yield name, factor, value, variants


def marginal_means(study: Study, pools: Sequence[Pool], methods: Sequence[str]) -> pd.DataFrame:
    """Return each method's mean at each level of each factor, and over all settings.

    For the latter, the factor and the level are empty. For a method's own factor, `method` is its
    name without the values of its sweep.
    """
    groups = [
        (factor.name, level, method, [method], settings)
        for factor in factors_of(study.settings)
        for level, settings in factor.levels.items()
        for method in methods
    ]
    groups += [("", "", method, [method], study.settings) for method in methods]
    groups += [
        (factor, value_text(value), name, variants, study.settings)
        for name, factor, value, variants in variants_by_level(study, methods)
    ]
    entries = [
        {"factor": factor, "level": level, "method": name, **pool.mean(variants, settings)}
        for pool in pools
        for factor, level, name, variants, settings in groups
    ]
    table = pd.DataFrame(entries, columns=_MARGINAL_COLUMNS)
    return table[table["n_settings"] > 0].reset_index(drop=True)
