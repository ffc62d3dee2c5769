"""`rmbc fit`: cluster the rows of a user's table."""
# ruff: noqa: PLC0415 (matplotlib is imported after the fit, when memory is free again)

import argparse
import itertools
import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import competitors
import rmbc
from rmbc._kernels.jit import Floats
from rmbc._plotting import draw_columns
from rmbc._standardize import column_scales
from rmbc.cli import tables
from rmbc.cli.parameters import to_json
from rmbc.cli.progress import progress
from rmbc.io.columns import Features, columns_named, select_features
from rmbc.io.files import UserError, write_text
from rmbc.io.table import Table, file_stem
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
# The estimators' messages name Python parameters. These replacements, applied in order, make them
# name the command's options.
_CLI_WORDING = {
    "n_components": "-k",
    "n_samples": "n",
    "RobustMixture() can choose it": "without -k it is chosen for you",
    "RobustMixture": "--method robust",
    "Standardise the columns": "Use --standardise",
    "Leave the column out": "Leave the column out with --exclude",
    ", or give means_init": "",
    ", raise n_starts": "",
}


def _scales(X: Floats, standardise: bool) -> Floats:
    scales = column_scales(X.T) if standardise else np.ones(X.shape[1])
    return np.where(scales > 0, scales, 1.0)


def _select_features(table: Table, options: argparse.Namespace, truth: int | None) -> Features:
    named = (columns_named(table, names, "--exclude") for names in options.exclude)
    excluded = {index: "excluded" for indices in named for index in indices}
    if truth is not None:
        excluded[truth] = "truth"
    return select_features(
        table, options.columns, options.decimal, options.skip_incomplete, excluded
    )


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


def _in_cli_wording(message: object) -> str:
    """Reword an estimator's message for the command line, but leave quoted column names alone."""
    pieces = re.split(r"""((?<=[Cc]olumn )(?:'[^']*'|"[^"]*"))""", str(message))
    for python, command in _CLI_WORDING.items():
        pieces[::2] = [piece.replace(python, command) for piece in pieces[::2]]
    return "".join(pieces)


def _fit_and_warn(estimator: Any, X: pd.DataFrame) -> list[str]:
    """Fit the estimator, and return each distinct warning as a line to print."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            estimator.fit(X)
        except ValueError as error:
            raise UserError(_in_cli_wording(error)) from error
    lines = (f"Warning: {_in_cli_wording(each.message)}" for each in caught or [])
    return list(dict.fromkeys(lines))


def _plot_pairs(path: Path, X: Floats, labels: np.ndarray, parameters: dict[str, Any]) -> None:
    """Draw each pair of the first four columns."""
    from rmbc import _canvas

    normals, p = (np.array(parameters["means"]), np.array(parameters["covariances"])), X.shape[1]
    pairs = list(itertools.combinations(range(min(p, 4)), min(p, 2)))
    figure, panels = _canvas.panels(len(pairs), 3, (7, 5) if p <= 2 else (4, 3.4))
    for panel, pair in zip(panels, pairs, strict=True):
        draw_columns(panel, X, labels, normals, parameters["columns"], list(pair))
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=6,
        frameon=False,
        markerscale=2,
    )
    with warnings.catch_warnings(action="ignore"):  # about glyphs that the font lacks
        _canvas.save(figure, path)


def _plot_criterion(path: Path, criterion: dict[int, float], chosen: int) -> None:
    """Draw the criterion against the number of clusters, and circle the chosen number."""
    from matplotlib.ticker import MaxNLocator

    from rmbc import _canvas

    figure, [panel] = _canvas.panels(1, 1, (6, 3.8), 0)
    differences = [value - criterion[chosen] for value in criterion.values()]
    panel.plot(list(criterion), differences, "o-", color=_canvas.COLOURS[0])
    panel.plot(chosen, 0, "o", markersize=13, fillstyle="none", color="black", clip_on=False)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set(xlabel="Number of clusters", ylabel="Criterion, less the best one's")
    panel.set_title(f"Chosen: {chosen}")
    _canvas.save(figure, path)


def fit(options: argparse.Namespace) -> None:
    """Read the table, fit it, write the output files and print a summary."""
    choosing = not isinstance(options.clusters, int)
    method = options.method or ("robust" if choosing else "rmbc")
    estimator = _make_estimator(method, options)
    folder = options.out or Path(f"{file_stem(options.file)}-{method}")
    paths = [folder / name for name in OUTPUTS]
    tables.check_not_overwritten(options.file, [folder, *paths])
    with progress() as stage:
        stage("Reading")
        table = tables.read_input(options)
        truth, notes = tables.truth_column(table, options.truth), list(table.notes)
        features = _select_features(table, options, truth)
        complete = tables.complete_rows(table, features, notes)
        X = tables.complete_values(features, complete)
        notes += _advice(method, options)

        stage(f"Fitting {type(estimator).__name__} to {len(X):,} rows")
        scales = _scales(X, options.standardise)
        values = X / scales if options.standardise else X
        scaled = pd.DataFrame(values, columns=features.names, copy=False)  # warnings use the names
        notes += _fit_and_warn(estimator, scaled)
        labels = estimator.labels_
        added = tables.added_columns(estimator, scaled, labels)

        stage("Writing")
        parameters = to_json(estimator, features.names, scales, options.standardise)
        tables.write_rows(paths[0], table, features, complete, added)
        write_text(paths[1], json.dumps(parameters, indent=1, ensure_ascii=False) + "\n")
        _plot_pairs(paths[2], X, labels, parameters)
        if choosing:
            _plot_criterion(paths[3], estimator.criterion_, estimator.n_components_)
        elif method == "robust":
            paths[3].unlink(missing_ok=True)  # left by an earlier fit
    print(
        *_summary(features, labels, parameters),
        *([] if truth is None else tables.compare_with_truth(table, truth, complete, labels)),
        *notes,
        f"Wrote {', '.join(OUTPUTS[: 3 + choosing])} in {folder}.",
        sep="\n",
    )
