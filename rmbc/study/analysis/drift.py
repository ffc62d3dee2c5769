"""Decide whether the fits that moved in the regression check are drift, rounding or chance.

`study` is the short one that the check has fitted, and whose fits are still stored.
"""

import math
from collections.abc import Mapping

import pandas as pd

from rmbc.study.analysis.diff import Changes, is_same_environment
from rmbc.study.analysis.io import CELL, Record
from rmbc.study.cache.journal import Key, read_fits
from rmbc.study.design import Study
from rmbc.study.run.repeat import NUDGES, Request, repeat, vary
from rmbc.study.types import DRIFT
from rmbc.study.wording import listed

# On another processor, rounding leads a rare fit to another solution.
MAX_DRIFTING_SHARE, MAX_IN_A_SETTING = 0.02, 2
# The time in which a method that has drifted is repeated, to see whether it is deterministic.
_SECONDS_REPEATING = 2.0


def _allowances(study: Study, old: Record, new: Record) -> dict[str, float]:
    """Return the share of fits that may move, for the methods that do not have the usual one."""
    allowances = {}
    for name in study.fitted:
        if (share := study.allowance_of(name)) is not None:
            allowances[name] = share
        elif name in old and is_same_environment(old[name], new[name]):
            allowances[name] = 0
    return allowances


def _verdict(fits: pd.DataFrame, share: float | None) -> tuple[bool, str]:
    """Return whether one method's fits pass, and why."""
    moved = fits.groupby(CELL[:2], sort=False)["@moved"].agg(["sum", "size"])
    allowed = math.floor(round((MAX_DRIFTING_SHARE if share is None else share) * len(fits), 9))
    in_one = max(MAX_IN_A_SETTING, math.ceil(round((share or 0) * moved["size"].max(), 9)))
    why = f"{moved['sum'].sum()} of {len(fits)} fits moved ({allowed} may)"
    if moved["sum"].sum() > allowed:
        return False, why
    if moved["sum"].max() > in_one:
        where = " ".join(moved["sum"].idxmax())
        return False, f"{why}, but {moved['sum'].max()} of them in {where} ({in_one} may)"
    if fits["@newly_failed"].any():
        return False, f"{why}, but {fits['@newly_failed'].sum()} now fail"
    return True, why


def find_drift(
    pairs: pd.DataFrame, allowances: Mapping[str, float], by_edits: Mapping[str, int] | None = None
) -> tuple[list[str], list[str]]:
    """Return the methods that have drifted, and the lines that say so.

    `by_edits` counts the moved fits that the allowance for rounding does not cover.
    """
    other_data = pairs[~pairs["@same_data"]]
    drifted, failing, passing, still = list(other_data["method"].unique()), [], [], []
    if drifted:
        where = listed(other_data["scenario"] + " " + other_data["condition"], 3)
        failing.append(f"DRIFT {where}: the data differ from the frozen run's")
    for method, fits in pairs[pairs["@same_data"]].groupby("method", sort=False):
        passed, why = _verdict(fits, allowances.get(method))
        if count := (by_edits or {}).get(method):
            passed, why = (
                False,
                f"{why}, but the code has changed, and rounding does not explain {count} of them",
            )
        if not passed:
            drifted.append(method)
            failing.append(f"DRIFT {method}: {why}")
        elif fits["@moved"].any():
            passing.append(f"ok    {method}: {why}")
        else:
            still.append(method)
    if still:
        passing.append(f"ok    {listed(still, 16)}: no fit moved")
    return list(dict.fromkeys(drifted)), [*failing, *passing]


def _has_other_code(changes: Changes, method: str) -> bool:
    """Return whether a method or what scores it has been edited since the freeze."""
    then, now = (run.record for run in (changes.old, changes.new))
    old, new = (record["methods"][method] for record in (then, now))
    scoring = old if "measures" in old else then
    return any(
        old[key] != new[key] for key in ("definition", "source_hash", "harness_hash")
    ) or any(scoring.get(key, {}) != now.get(key, {}) for key in ("measures", "measure_imports"))


def _moved_keys(study: Study, changes: Changes, method: str) -> list[Key]:
    keys = {(each.scenario, each.condition): each.key for each in study.settings}
    moved = changes.pairs[changes.pairs["@moved"] & (changes.pairs["method"] == method)]
    return [(keys[fit.scenario, fit.condition], fit.replication) for fit in moved.itertuples()]


def _not_by_rounding(
    study: Study, changes: Changes, methods: list[str], threads: int
) -> dict[str, int]:
    """Count each method's moved fits that rounding cannot have moved.

    Rounding leads a fit to another solution only if a tiny change of the data does so too.
    """
    moved = {name: _moved_keys(study, changes, name) for name in methods}
    requests = [Request(n, keys, nudge=x) for n, keys in moved.items() for x in (0, 0, *NUDGES)]
    answers = repeat(study, requests, threads)
    return {
        name: sum(vary(rows[:2]) or not vary(rows, DRIFT) for rows in answers[name].values())
        for name in methods
    }


def judge(study: Study, changes: Changes, threads: int) -> tuple[list[str], list[str]]:
    """Return the methods that have drifted, and the lines that say so."""
    allowances = _allowances(study, changes.old.record["methods"], changes.new.record["methods"])
    drifted, _ = find_drift(changes.all_pairs, allowances)
    excused = set(changes.pairs.loc[changes.pairs["@moved"], "method"]) - {*drifted, *allowances}
    edited = [name for name in sorted(excused) if _has_other_code(changes, name)]
    return find_drift(
        changes.all_pairs, allowances, _not_by_rounding(study, changes, edited, threads)
    )


def not_deterministic(
    study: Study, changes: Changes, drifted: list[str], threads: int
) -> list[str]:
    """Name the user's methods that differ from themselves by more than their allowance."""
    stored, requests = {}, []
    for name in (name for name in drifted if not study.method(name).is_builtin):
        rows = read_fits(study, study.method(name), study.all_replications)
        stored[name] = {(row["setting"], row["replication"]): row for row in rows}
        keys = [*stored[name]] if study.allowance_of(name) else _moved_keys(study, changes, name)
        requests.append(Request(name, keys * 3, _SECONDS_REPEATING))
    found = []
    for name, answers in repeat(study, requests, threads).items():
        differ = [vary([stored[name][key], row], DRIFT) for key in answers for row in answers[key]]
        if sum(differ) > (study.allowance_of(name) or 0) * len(differ):
            found.append(name)
    return found
