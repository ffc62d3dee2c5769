"""`rmbc fit`: cluster the rows of a user's table."""

import argparse
import csv
import itertools
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import competitors
import rmbc
from rmbc._files import UserError, replacing, write_text
from rmbc._frame import spreads
from rmbc.cli.features import Features, select_features
from rmbc.cli.numbers import looks_numeric
from rmbc.cli.plots import plot_clusters, plot_criterion
from rmbc.cli.table import Table, read_table
from rmbc.mixture import OUTLIER
from rmbc.numerics.jit import Floats

FORMAT_VERSION = 1
OUTPUTS = ("rows.csv", "parameters.json", "plot.png", "criterion.png")
_ESTIMATORS = {
    "robust": rmbc.RobustMixture,
    "rmbc": rmbc.RMBC,
    "refined": rmbc.RefinedRMBC,
    "tclust": competitors.TClust,
    "otrimle": competitors.OTRIMLE,
    "mclust": competitors.MClust,
}


def as_text(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula."""
    risky = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if risky and not looks_numeric(cell) and cell.strip() != "-" else cell


def _robust_scales(X: Floats) -> Floats:
    """Give each column's MAD; where ties make that 0, its typical non-zero deviation, or 1."""
    scales = stats.median_abs_deviation(X, scale="normal")
    scales = np.where(scales > 0, scales, spreads(X.T))
    return np.where(scales > 0, scales, 1.0)


def _write_rows(
    path: Path, table: Table, decimal: str, fitted: np.ndarray, added: dict[str, Any]
) -> None:
    """Write the table back in its own delimiter and decimal mark, with the added columns."""
    names, columns = list(table.names), [map(as_text, column) for column in table.columns]
    for name, values in added.items():
        names.append(
            next(new for n in itertools.count() if (new := "rmbc_" * n + name) not in names)
        )
        cells = np.full(len(fitted), "", object)
        cells[fitted] = [f"{value:.6g}".replace(".", decimal) for value in values.tolist()]
        columns.append(iter(cells))  # type: ignore[arg-type]
    # With the byte-order mark, Excel reads the text as UTF-8.
    with (
        replacing(path) as temporary,
        temporary.open("w", encoding="utf-8-sig", newline="") as file,
    ):
        writer = csv.writer(file, delimiter="," if table.delimiter == " " else table.delimiter)
        writer.writerow(map(as_text, names))
        writer.writerows(zip(*columns, strict=True))


def _summary(features: Features, labels: np.ndarray, parameters: dict[str, Any]) -> list[str]:
    scaled = ", standardised" if parameters["standardised"] else ""
    lines = [
        f"{parameters['method']} on {len(labels)} rows.",
        f"Columns used{scaled}: {', '.join(features.names)}.",
    ]
    if tried := parameters.get("criterion"):
        among = ", ".join(map(str, tried))
        lines.append(f"Number of clusters: {len(parameters['weights'])}, chosen among {among}.")
    if features.left_aside:
        reasons = (f"{name} ({reason})" for name, reason in features.left_aside.items())
        lines.append(f"Carried through: {', '.join(reasons)}.")
    lines.append("cluster     rows  weight  centre")
    for k, (weight, mean) in enumerate(
        zip(parameters["weights"], parameters["means"], strict=True)
    ):
        centre = " ".join(f"{value:.4g}" for value in mean[:8]) + " ..." * (len(mean) > 8)
        lines.append(f"{k:7} {np.sum(labels == k):8}  {weight:6.3f}  {centre}")
    return [*lines, f"outlier {np.sum(labels == OUTLIER):8}"]


def _estimator(method: str, options: argparse.Namespace) -> Any:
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


def _advice(method: str, options: argparse.Namespace, X: Floats) -> list[str]:
    advice, widths = [], spreads(X.T)
    unlike = widths.max() > 20 * widths.min(where=widths > 0, initial=np.inf)
    if unlike and method != "robust" and not options.standardise:
        advice.append(
            "The columns' spreads differ over 20-fold. If their units differ, use --standardise."
        )
    if options.method is None and method == "rmbc":
        advice.append(
            "This is the paper's RMBC. Our RobustMixture (--method robust) copes with more kinds "
            "of data, and without -k it finds the number of clusters."
        )
    return advice


def fit(options: argparse.Namespace) -> None:
    """Read, fit, write the files and print a summary."""
    choosing = not isinstance(options.clusters, int)
    method = options.method or ("robust" if choosing else "rmbc")
    estimator = _estimator(method, options)
    folder = options.out or Path(f"{options.file.stem}-{method}")
    paths = [folder / name for name in OUTPUTS]
    if options.file.exists() and any(
        p.exists() and p.samefile(options.file) for p in [folder, *paths]
    ):
        raise UserError(
            f"The output would overwrite {options.file}. Choose another folder with --out."
        )
    header = None if options.header is None else options.header == "yes"
    reading = {
        name: getattr(options, name) for name in ("encoding", "delimiter", "decimal", "skip")
    }
    table = read_table(options.file, header=header, **reading)
    features = select_features(table, options.columns, options.decimal, options.skip_incomplete)
    complete = np.isnan(features.values).sum(axis=1) == 0
    X, notes = features.values[complete], list(table.notes)
    if not complete.any():
        raise UserError("Every row has a missing value. Choose fuller columns with --columns.")
    if not complete.all():
        lines = ", ".join(map(str, np.array(table.lines)[~complete][:10]))
        notes.append(f"{np.sum(~complete)} incomplete rows are not fitted, first on lines {lines}.")
    scales = _robust_scales(X) if options.standardise else np.ones(X.shape[1])
    notes += _advice(method, options, X)
    scaled = X / scales
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            labels = estimator.fit(scaled).labels_
        except ValueError as error:
            raise UserError(
                str(error).replace("n_components", "-k").replace("n_samples", "n")
            ) from error
    notes += [f"Warning: {each.message}".replace("n_components", "-k") for each in caught or []]
    probabilities = estimator.predict_proba(scaled)
    own = np.where(labels == OUTLIER, probabilities.argmax(axis=1), labels)
    distances = np.sqrt(estimator.mahalanobis(scaled)[np.arange(len(X)), own])
    added = {"cluster": labels, "outlier": labels == OUTLIER, "distance": distances}
    added |= {f"probability_{k}": column for k, column in enumerate(probabilities.T)}
    parameters = {
        "format_version": FORMAT_VERSION,
        "method": type(estimator).__name__,
        "settings": estimator.get_params(),
        "columns": features.names,
        "standardised": options.standardise,
        "scales": scales.tolist(),
        "weights": estimator.weights_.tolist(),
        "means": (estimator.means_ * scales).tolist(),
        "covariances": (estimator.covariances_ * np.outer(scales, scales)).tolist(),
        "n_iter": int(estimator.n_iter_),
        "converged": bool(estimator.converged_),
    }
    if choosing:
        parameters["criterion"] = estimator.criterion_
    _write_rows(paths[0], table, features.decimal, complete, added)
    write_text(paths[1], json.dumps(parameters, indent=1, ensure_ascii=False) + "\n")
    plot_clusters(paths[2], X, labels, parameters)
    if choosing:
        plot_criterion(paths[3], estimator.criterion_, estimator.n_components_)
    elif method == "robust":
        paths[3].unlink(missing_ok=True)  # that of an earlier call
    print(
        *_summary(features, labels, parameters),
        *notes,
        f"Wrote {', '.join(OUTPUTS[: 3 + choosing])} in {folder}.",
        sep="\n",
    )
