"""What a run takes from the frozen ones: the rows of methods not fitted, and a check of its own."""

import shlex
from dataclasses import replace

import pandas as pd

from rmbc.study.analysis import drift
from rmbc.study.analysis.findings import finding
from rmbc.study.analysis.frozen import FrozenRun, layered
from rmbc.study.analysis.io import DATASET, Record
from rmbc.study.analysis.summary import summarise
from rmbc.study.analysis.verdicts import references
from rmbc.study.config.study import Study
from rmbc.study.design.measure_entries import BUILT_IN
from rmbc.study.types import TRUTH, Method


def _renewal(study: Study, method: Method, run: FrozenRun) -> str:
    """Give the command that freezes a method again, to the extent that `run` has it."""
    frozen = run.record["configuration"]
    words = [f"only_methods={method.name}", f"replications={frozen['replications']}"]
    if "only_scenarios" in frozen:
        words.append(f"only_scenarios={','.join(frozen['only_scenarios'])}")
    return shlex.join(["snakemake", "freeze", *study.arguments, *words])


def _borrow_method(
    study: Study, method: Method, runs: list[FrozenRun], datasets: pd.DataFrame
) -> tuple[pd.DataFrame, Record]:
    """Give a method's frozen rows and their record. Rows of today's code go before stale ones."""
    causes = {run.folder: run.outdated(study, method) for run in runs}
    marked = [
        replace(run, rows=run.rows.merge(datasets).assign(stale=bool(causes[run.folder])))
        for run in sorted(runs, key=lambda run: bool(causes[run.folder]))
    ]
    rows, used = layered(method, marked)
    if not used:
        return rows, {}
    shown = next((run for run in used if causes[run.folder]), used[0])
    record = {**shown.record["methods"][method.name], "source": "reference"}
    if causes[shown.folder]:
        record["stale"] = {"cause": causes[shown.folder], "renew": _renewal(study, method, shown)}
    return rows.assign(source="reference"), record


def borrow(
    study: Study, fitted: pd.DataFrame, runs: list[FrozenRun], differing: list[str]
) -> tuple[list[pd.DataFrame], Record, list[str]]:
    """Give the frozen rows of the methods not fitted, their records, and what was refused."""
    wanted = [method for method in study.methods if method.name not in study.fitted]
    if not wanted:
        return [], {}, []
    generated = all(setting.is_generated for setting in study.settings)
    if generated and not differing and all(run.rows.empty for run in runs):
        names = ", ".join(m.name for m in wanted if m.name not in study.unrequested)
        note = f"No frozen run has these data. To see {names}, name each in only_methods."
        return [], {}, [note] if names else []
    if not runs:
        names = ", ".join(method.name for method in wanted)
        note = f"There is no frozen run with seed {study.seed} to compare with."
        return [], {}, [f"{note} To see {names}, name each in only_methods."]
    ours = fitted.loc[fitted["method"] == TRUTH, DATASET]
    borrowed, records, notes = [], {}, []
    for method in wanted:
        having = [run for run in runs if run.has(method)]
        rows, record = _borrow_method(study, method, having, ours)
        if record:
            borrowed.append(rows)
            records[method.name] = record
        elif not having:
            notes.append(
                f"{method.name} is left out: the frozen run does not have it with these settings. "
                "To fit it, name it in only_methods."
            )
    frozen = pd.concat(run.rows[DATASET] for run in runs).drop_duplicates()
    if refused := [name for name in differing if name not in set(frozen["scenario"])]:
        notes.append(
            f"The frozen rows of {', '.join(refused)} are refused: their data differ from this "
            "run's, by checksum. Name the methods in only_methods to fit them to these data."
        )
    others = ours[~ours["scenario"].isin(refused)]
    if absent := len(others) - len(others.merge(frozen)):
        notes.append(
            f"{absent} of this run's {len(ours)} data sets are not in the frozen run, so only the "
            "fitted methods have them. To fit others, name them in only_methods."
        )
    return borrowed, records, notes


def lacking_measures(study: Study, rows: pd.DataFrame) -> list[str]:
    """Say which frozen methods have no value of a user's measure."""
    frozen, own = rows[rows["source"] == "reference"], [each.name for each in study.own_measures]
    counts = frozen.groupby("method", sort=False)[own].count()
    if not (methods := list(counts.index[(counts == 0).any(axis=1)])):
        return []
    return [
        f"A frozen run holds no labels, so {', '.join(counts.columns[(counts == 0).any()])} is "
        f"empty for {', '.join(methods)}. To fit those, name them in only_methods."
    ]


def against_frozen(study: Study, fitted: pd.DataFrame, runs: list[FrozenRun]) -> Record:
    """Count the fits that equal the frozen ones, and say what those found."""
    published = references(study)
    wanted = {TRUTH, *study.fitted, *(method for _, _, method, _ in published)}
    frozen = pd.concat(
        layered(method, [run for run in runs if run.has(method)])[0]
        for method in study.methods
        if method.name in wanted
    )
    pairs = drift.paired(fitted[fitted["method"] != TRUTH], frozen)
    metrics = {metric for _, _, _, metric in published}
    summary = summarise(frozen, published, [each for each in BUILT_IN if each.name in metrics])
    return {
        "compared": len(pairs),
        "equal": int((pairs["size"] <= drift.DRIFT).sum()),
        "finding": finding(study, summary) if len(summary) else "",
    }
