"""`rmbc replay`: repeat one fit in the foreground, to show its traceback or plot it."""

import math
import traceback
from pathlib import Path

import pandas as pd

from rmbc import _canvas
from rmbc.io.files import UserError
from rmbc.study import user_code
from rmbc.study.analysis.io import RECORD_FILE, read_run
from rmbc.study.cache.journal import file_name
from rmbc.study.config.validate import find_setting, unknown
from rmbc.study.data.dataset import Dataset, generate
from rmbc.study.design import Study
from rmbc.study.outputs import outputs
from rmbc.study.run.measures import Result, evaluate, score
from rmbc.study.run.replication import fit
from rmbc.study.types import MEASURES


def _stored(run: Path, key: tuple[str, str, str, int]) -> pd.DataFrame:
    rows = read_run(run)[0]
    return rows[(rows[["method", "scenario", "condition", "replication"]] == list(key)).all(axis=1)]


def _compare_with_stored(run: Path, key: tuple[str, str, str, int], row: dict[str, float]) -> None:
    """Print a note if a finished run has other values for this fit than today's code gives."""
    stored = _stored(run, key)
    others = [
        f"{name} {value:.6g}"
        for name in MEASURES
        for value in stored[name].dropna()
        if not math.isclose(value, row[name], rel_tol=1e-4, abs_tol=1e-9)
    ]
    if others:
        print(f"This is today's code. {run} has other values: {', '.join(others)}.")


def _variant_of(run: Path, key: tuple[str, str, str, int]) -> str:
    """Return the variant whose fit a tuned method has in a finished run."""
    if (run / RECORD_FILE).is_file() and len(chosen := _stored(run, key)["tuned_from"]):
        print(f"On this data set, {key[0]} has the fit of {chosen.iloc[0]}.")
        return chosen.iloc[0]
    raise UserError(f"replay: {run} has no such fit of {key[0]}. Name one of its variants instead.")


def replay(
    study: Study,
    method: str,
    scenario: str,
    condition: str,
    replication: int,
    run: Path | None = None,
) -> bool:
    """Print the measures or the traceback, and save a plot. Return whether the fit succeeded.

    The measures are compared with those in the folder `run`.
    """
    if method in study.tuned:
        method = _variant_of(run or study.folder, (method, scenario, condition, replication))
    if method not in study.method_names:
        raise unknown("replay", "method", method, study.method_names)
    dataset = generate(find_setting("replay", study.settings, scenario, condition), replication)
    shown = [("The truth", Result(dataset.labels, dataset.truth))]
    try:
        result, _ = fit(study.method(method), dataset)
        row = score(dataset, result)
        for measure in study.custom_measures:
            row[measure.name] = evaluate(user_code.load(measure.function), dataset, result)
        for name in dict.fromkeys([*MEASURES, "n_clusters", *study.further_metrics]):
            if not math.isnan(row.get(name, math.nan)):
                print(f"{name:16} {row[name]:.6g}")
        if run and (run / RECORD_FILE).is_file():
            _compare_with_stored(run, (method, scenario, condition, replication), row)
        shown.append((method, result))
    except Exception:
        traceback.print_exc()
    name = f"replays/{file_name(method)}-{file_name(scenario)}-{condition}-{replication}.png"
    with outputs(study.folder, "replays").replacing(keep_others=True) as written:
        _plot(written / name, f"{scenario}, {condition}, replication {replication}", dataset, shown)
    print(f"The plot is {study.folder / name}.")
    return len(shown) == 2


@_canvas.own_style()
def _plot(path: Path, heading: str, dataset: Dataset, shown: list[tuple[str, Result]]) -> None:
    figure, panels = _canvas.panels(len(shown), 2, (5.5, 4.5))
    flat = dataset.X.shape[1] == 1
    for panel, (title, result) in zip(panels, shown, strict=True):
        mixture = result.mixture
        normals = (mixture.means, mixture.covariances) if mixture and not flat else None
        names = "Feature 1", "Row" if flat else "Feature 2"
        _canvas.draw_clusters(panel, _canvas.in_plane(dataset.X), result.labels, normals, names)
        panel.set_title(title)
    figure.suptitle(heading)
    _canvas.save(figure, path)
