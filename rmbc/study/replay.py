"""Run one replication of one method in the foreground."""

import math
import traceback
from pathlib import Path

from rmbc.plotting import canvas
from rmbc.study.design.checks import unknown
from rmbc.study.design.model import MEASURES
from rmbc.study.design.study import Study
from rmbc.study.fitting.data import generate
from rmbc.study.fitting.measures import Result, score
from rmbc.study.fitting.replication import fit


def replay(study: Study, method: str, scenario: str, condition: str, replication: int) -> bool:
    """Print the measures or the traceback, and save a plot. Tell whether the fit succeeded."""
    settings = {(setting.scenario, setting.condition): setting for setting in study.settings}
    for kind, name, known in (
        ("method", method, [configured.name for configured in study.methods]),
        ("scenario", scenario, [name for name, _ in settings]),
        ("condition", condition, [state for name, state in settings if name == scenario]),
    ):
        if name not in known:
            raise unknown("replay", kind, name, known)
    dataset = generate(settings[scenario, condition], replication)
    shown = [("The truth", Result(dataset.labels, dataset.truth))]
    try:
        result, _ = fit(study.method(method), dataset)
        row = score(dataset, result)
        print(
            *(f"{name:14}{row[name]:.6g}" for name in MEASURES if not math.isnan(row[name])),
            sep="\n",
        )
        shown.append((method, result))
    except Exception:
        traceback.print_exc()
    figure, panels = canvas.panels(len(shown), 2, (5.5, 4.5))
    flat = dataset.X.shape[1] == 1
    for panel, (title, result) in zip(panels, shown, strict=True):
        normals = (
            None
            if flat or not result.mixture
            else (result.mixture.means, result.mixture.covariances)
        )
        names = "Feature 1", "Row" if flat else "Feature 2"
        canvas.draw_clusters(panel, canvas.in_plane(dataset.X), result.labels, normals, names)
        panel.set_title(title)
    figure.suptitle(f"{scenario}, {condition}, replication {replication}")
    path = Path(study.folder, "replays", f"{method}-{scenario}-{condition}-{replication}.png")
    canvas.save(figure, path)
    print(f"The plot is {path}.")
    return len(shown) == 2
