"""`rmbc fit`: cluster the rows of a user's table."""

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import competitors
import rmbc
from rmbc._findings import Wording, messages_of
from rmbc._kernels.jit import Floats
from rmbc._standardize import column_scales
from rmbc.cli import advice, tables
from rmbc.cli.parameters import to_json
from rmbc.cli.progress import progress
from rmbc.io.columns import Features, columns_named, select_features
from rmbc.io.files import UserError, write_text
from rmbc.io.source import file_stem
from rmbc.io.table import Table
from rmbc.mixture import OUTLIER

OUTPUTS = ("rows.csv", "parameters.json", "plot.png", "criterion.png")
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


def _select_features(table: Table, options: argparse.Namespace, truth: int | None) -> Features:
    named = (columns_named(table, names, "--exclude") for names in options.exclude)
    excluded = {index: "excluded" for indices in named for index in indices}
    if truth is not None:
        excluded[truth] = "truth"
    return select_features(table, options.columns, options.decimal, True, excluded)


def _summary(features: Features, labels: np.ndarray, parameters: dict[str, Any]) -> list[str]:
    scaled = ", standardised" if parameters["standardised"] else ""
    lines = [
        f"{parameters['method']} on {len(labels)} rows.",
        f"Columns used{scaled}: {', '.join(features.names)}.",
    ]
    if tried := parameters.get("criterion"):
        among = ", ".join(map(str, tried))
        lines.append(f"Number of clusters: {len(parameters['weights'])}, chosen among {among}.")
    if features.unused:
        reasons = (f"{name} ({reason})" for name, reason in features.unused.items())
        lines.append(f"Carried through: {', '.join(reasons)}.")
    lines.append("cluster     rows  weight  centre")
    for k, (weight, mean) in enumerate(
        zip(parameters["weights"], parameters["means"], strict=True)
    ):
        centre = " ".join(f"{value:.4g}" for value in mean[:8]) + " ..." * (len(mean) > 8)
        lines.append(f"{k:7} {np.sum(labels == k):8}  {weight:6.3f}  {centre}")
    return [*lines, f"outlier {np.sum(labels == OUTLIER):8}"]


def _make_estimator(method: str, options: argparse.Namespace) -> Any:
    if options.clusters != "auto" and np.min(options.clusters) < 1:
        raise UserError("-k must be at least 1.")
    if method != "robust" and not isinstance(options.clusters, int):
        raise UserError(f"--method {method} needs -k with one number. Only robust can choose it.")
    if options.alpha is not None and method != "tclust":
        raise UserError(
            "--alpha is for --method tclust only. The other methods need no such share."
        )
    trimming = {} if options.alpha is None else {"alpha": options.alpha}
    return _ESTIMATORS[method](options.clusters, random_state=options.seed, **trimming)


def _advice(method: str, options: argparse.Namespace) -> list[str]:
    """Return a note about RobustMixture, if RMBC was used only because it is the default."""
    if options.method is not None or method != "rmbc":
        return []
    return [
        "This is the paper's RMBC. Our RobustMixture (--method robust) copes with more kinds "
        "of data, and without -k it finds the number of clusters."
    ]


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


def _choose_method(options: argparse.Namespace, has_missing: bool) -> str:
    is_robust = has_missing or not isinstance(options.clusters, int)
    return options.method or ("robust" if is_robust else "rmbc")


def fit(options: argparse.Namespace) -> None:
    """Read the table, fit it, write the output files and print a summary."""
    choosing = not isinstance(options.clusters, int)
    requested = _choose_method(options, has_missing=False)
    _make_estimator(requested, options)  # checks the options before reading
    with progress() as stage:
        stage("Reading")
        table = tables.read_input(options)
        truth, notes = tables.truth_column(table, options.truth), list(table.notes)
        features = _select_features(table, options, truth)
        has_missing = not options.skip_incomplete and bool(np.isnan(features.values).any())
        method = _choose_method(options, has_missing)
        estimator = _make_estimator(method, options)
        if method != requested:
            notes.append("RobustMixture was used, because RMBC cannot fit rows with missing cells.")
        if has_missing and method != "robust":
            remedy = "Use RobustMixture (--method robust), which fits such rows"
            tables.check_complete(table, features, type(estimator).__name__, remedy)
        folder = options.out or Path(f"{file_stem(options.file)}-{method}")
        paths = [folder / name for name in OUTPUTS]
        tables.check_not_overwritten(options.file, [folder, *paths])
        used = tables.rows_to_use(table, features, options.skip_incomplete, notes)
        X = tables.values_of(features, used)
        notes += _advice(method, options)

        stage(f"Fitting {type(estimator).__name__} to {len(X):,} rows")
        scales = _scales(X, options.standardise)
        values = X / scales if options.standardise else X
        scaled = pd.DataFrame(values, columns=features.names, copy=False)  # warnings use the names
        notes += _fit_and_warn(estimator, scaled, advice.wording(options, method))
        labels = estimator.labels_
        added = tables.added_columns(estimator, scaled, labels)

        stage("Writing")
        parameters = to_json(estimator, features.names, scales, options.standardise)
        tables.write_rows(paths[0], table, features, used, added)
        write_text(paths[1], json.dumps(parameters, indent=1, ensure_ascii=False) + "\n")
        if method == "robust":
            paths[3].unlink(missing_ok=True)  # an earlier fit may have left it
        written = OUTPUTS[: 4 if choosing else 3]
        try:
            from rmbc.cli import plots  # noqa: PLC0415 (after the fit, when memory is free again)

            plots.plot_pairs(paths[2], X, labels, parameters)
            if choosing:
                plots.plot_criterion(paths[3], estimator.criterion_, estimator.n_components_)
        except Exception as error:
            notes.append(f"Warning: the pictures could not be drawn ({error!r:.300}).")
            written = OUTPUTS[:2]
            for path in paths[2 : 4 if choosing else 3]:
                path.unlink(missing_ok=True)  # it may show an earlier fit
    print(
        *_summary(features, labels, parameters),
        *([] if truth is None else tables.compare_with_truth(table, truth, used, labels)),
        *notes,
        f"Wrote {', '.join(written)} in {folder}.",
        sep="\n",
    )
