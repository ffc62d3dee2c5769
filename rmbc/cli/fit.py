"""`rmbc fit`: cluster the rows of a user's table."""

import argparse
import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import competitors
import rmbc
from rmbc._findings import Wording, messages_of
from rmbc._kernels.jit import Floats
from rmbc._screening.codes import Codes
from rmbc._screening.log_scale import LogScale
from rmbc._screening.screen import Screen, least_values
from rmbc._standardize import column_scales
from rmbc.cli import advice, classes, tables
from rmbc.cli.labelled import Labelled
from rmbc.cli.parameters import StoredFit, to_json
from rmbc.cli.progress import progress
from rmbc.cli.report import write_report
from rmbc.cli.summary import Summary
from rmbc.io.columns import Features, columns_named, select_features, without_codes
from rmbc.io.files import UserError, write_text
from rmbc.io.private import without_paths
from rmbc.io.source import display_name, file_stem
from rmbc.io.table import Table
from rmbc.mixture import Mixture

_FILES = ["report.html", "rows.csv", "clusters.csv", "parameters.json", "plot.png", "criterion.png"]
_ESTIMATORS = {
    "robust": rmbc.RobustMixture,
    "rmbc": rmbc.RMBC,
    "refined": rmbc.RefinedRMBC,
    "tclust": competitors.TClust,
    "otrimle": competitors.OTRIMLE,
    "mclust": competitors.MClust,
}


def _scales(X: Floats, standardise: bool) -> Floats:
    scales = column_scales(X.T) if standardise else np.ones(X.shape[1])
    return np.where(scales > 0, scales, 1.0)


def _select_features(
    table: Table, options: argparse.Namespace, truth: int | None, excluded: set[int]
) -> Features:
    """Read the columns to fit. The excluded ones are not even listed, so nothing can show them."""
    barred = dict.fromkeys(excluded, "excluded") | ({} if truth is None else {truth: "truth"})
    features = select_features(table, options.columns, options.decimal, True, barred)
    return replace(
        features, unused={n: why for n, why in features.unused.items() if why != "excluded"}
    )


def _log_columns(table: Table, features: Features, options: argparse.Namespace) -> list[int]:
    """Return the places among the features of the columns that `--log` names."""
    named = (columns_named(table, names, "--log") for names in options.log)
    names = [table.names[index] for indices in named for index in indices]
    if unfitted := [name for name in names if name not in features.names]:
        why = features.unused.get(unfitted[0], "excluded")
        raise UserError(
            f"--log: the column {unfitted[0]!r} is not fitted ({why}). Leave it out of --log, or "
            "have it fitted."
        )
    places = sorted({features.names.index(name) for name in names})
    tables.check_not_negative(table, features, places)
    return places


def _make_estimator(method: str, options: argparse.Namespace) -> Any:
    if options.clusters != "auto" and np.min(options.clusters) < 1:
        raise UserError("-k must be at least 1.")
    if method == "mclust" and options.clusters == "auto":
        raise UserError("--method mclust needs -k with one number, or with a list such as 2,3,4.")
    if method not in ("robust", "mclust") and not isinstance(options.clusters, int):
        raise UserError(f"--method {method} needs -k with one number. Use robust to choose it.")
    if options.alpha is not None and method != "tclust":
        raise UserError(
            "--alpha is for --method tclust only. The other methods need no such share."
        )
    trimming = {} if options.alpha is None else {"alpha": options.alpha}
    return _ESTIMATORS[method](options.clusters, random_state=options.seed, **trimming)


def _fit_and_warn(estimator: Any, X: pd.DataFrame, wording: Wording) -> list[str]:
    """Fit the estimator, and return each distinct warning."""
    found = []

    def record(message: Any, category: type, *_: Any, **__: Any) -> None:
        if category is UserWarning:  # that the fit will be slow, which is of no use afterwards
            print("\r", *messages_of(message, wording), sep="", file=sys.stderr, flush=True)
        else:
            found.extend(messages_of(message, wording))

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = record
        try:
            estimator.fit(X)
        except ValueError as error:
            raise UserError(*messages_of(error, wording)) from error
    return [f"Warning: {text}" for text in dict.fromkeys(found)]


def _fit_rows(
    estimator: Any,
    X: Floats,
    names: list[str],
    logged: list[int],
    options: argparse.Namespace,
    notes: list[str],
) -> tuple[Screen, Floats, Mixture]:
    """Fit the rows. Return the screen, the columns' scales, and the mixture without those."""
    wording = advice.wording(options, options.method)
    if isinstance(estimator, rmbc.RobustMixture):
        estimator.set_params(log=[names[j] for j in logged] or (options.chooses_log and "auto"))
        notes += _fit_and_warn(estimator, pd.DataFrame(X, columns=names, copy=False), wording)
        return estimator._screen, np.ones(len(names)), estimator._seen_mixture
    log = LogScale.of(X, logged)
    scales = _scales(seen := log.forward(X), options.standardise)
    estimator._as_given = X  # for the warnings
    notes += _fit_and_warn(
        estimator, pd.DataFrame(seen / scales, columns=names, copy=False), wording
    )
    covariances = estimator.covariances_ * np.outer(scales, scales)
    mixture = Mixture(estimator.weights_, estimator.means_ * scales, covariances)
    return Screen(log=log, least=least_values(X, estimator.labels_)), scales, mixture


def _write(summary: Summary, folder: Path, title: str, notes: list[str]) -> list[str]:
    """Write the files, and return their names. If the pictures fail, add that to the notes."""
    text = json.dumps(summary.parameters, indent=1, ensure_ascii=False)
    write_text(folder / "parameters.json", text + "\n")
    tables.write_rows(folder / "rows.csv", summary.labelled)
    summary.write_clusters(folder / "clusters.csv")
    try:
        from rmbc.cli import plots  # noqa: PLC0415 (after the fit, when memory is free again)

        pictures = plots.draw_all(summary, folder / "plot.png", folder / "criterion.png")
    except Exception as error:
        notes.append(
            f"Warning: the pictures could not be drawn ({without_paths(repr(error)):.300})."
        )
        pictures = []
    write_report(folder / "report.html", title, summary, notes, pictures)
    return [name for name in _FILES if (folder / name).exists()]


def fit(options: argparse.Namespace) -> None:
    """Read the table, fit it, write the output files and print a summary."""
    method, estimator = options.method, _make_estimator(options.method, options)
    # RobustMixture does not depend on the columns' scales.
    options.standardise = method != "robust" and options.standardise is not False
    with progress() as stage:
        stage("Reading")
        as_written, codes = tables.read_input(options), tables.declared_codes(options)
        excluded = {
            j for each in options.exclude for j in columns_named(as_written, each, "--exclude")
        }
        table = without_codes(as_written, codes, options.decimal, unnoted=excluded)
        truth = classes.truth_column(table, options.truth)
        features = _select_features(table, options, truth, excluded)
        notes = [*table.notes, *features.notes]
        # The estimator would find these too, but a row may be left with no cell to fit.
        found = Codes.of(features.values) if method == "robust" else Codes({})
        tables.blank_codes(features, found, notes)
        logged = _log_columns(table, features, options)
        if method != "robust" and not options.skip_incomplete:
            remedy = "Use RobustMixture (--method robust), which fits such rows"
            tables.check_complete(table, features, type(estimator).__name__, remedy)
        folder = options.out or Path(f"{file_stem(options.file)}-{method}")
        output = tables.output_files(options, folder, _FILES, features)
        used = tables.rows_to_use(table, features, options.skip_incomplete, notes)
        X = features.values if used.all() else features.values[used]

        stage(f"Fitting {type(estimator).__name__} to {len(X):,} rows")
        screen, scales, seen = _fit_rows(estimator, X, features.names, logged, options, notes)
        screen = replace(screen, codes=Codes(screen.codes.columns | found.columns))
        names = codes, list(features.unused), features.percentages, features.units
        kind = type(estimator).__name__
        fitted = StoredFit(kind, features.names, scales, estimator, seen, screen, *names)

        stage("Writing")
        labels = estimator.labels_
        summary = Summary(
            Labelled.of(as_written, features, used, fitted, labels=labels),
            to_json(fitted, options.standardise),
            None if truth is None else classes.Classes.of(table, truth, used, labels),
            classes.with_few_values(table, features.unused, used, labels),
        )
        with output as new:
            written = _write(summary, new, display_name(Path(options.file.name)), notes)
    print(*summary.lines(), *notes, f"Wrote {', '.join(written)} in {folder}.", sep="\n")
