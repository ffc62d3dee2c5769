"""Studies with single wrong cells."""

import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_array_equal
from scipy import stats
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import ROOT, mcr, run_study, setting, study_in, write_study

from rmbc import RobustMixture
from rmbc.io.files import UserError
from rmbc.study import score
from rmbc.study.analysis.freezing import freeze
from rmbc.study.analysis.regression import check_regression
from rmbc.study.analysis.results import Results
from rmbc.study.data.dataset import generate
from rmbc.study.export import export

pytestmark = pytest.mark.usefixtures("in_tmp")
OURS = {"study": "s.yaml", "only_scenarios": "Two"}
TWO = {"n": 400, "weights": "equal", "means": [[0, 0, 0, 0], [6, 6, 6, 6]], "covariances": [1, 1]}
NOISE = {"contamination": 0.1, "outliers": {"box": "doubled"}}
CODE = """
import types
import numpy as np
def cut(X, at=9):
    return types.SimpleNamespace(labels_=np.median(X, axis=1) > 2, bad_cells_=np.abs(X) > at)
def draw(rng, shape=None):
    labels = np.arange(60) % 2
    X, bad = rng.normal(size=(60, 3)) + 4 * labels[:, None], rng.random(shape or (60, 3)) < 0.1
    return X + (0 if shape else 1000 * bad), labels, None, {"bad_cells": bad, "note": 7}
def marks(dataset, result):
    return dataset.extra["note"] + result.bad_cells.sum() - (np.abs(dataset.X) > 9).sum()
"""


def drawn(base=TWO, **keys):
    condition = "contaminated" if "contamination" in keys else "clean"
    return generate(setting("Two", condition, scenarios={"Two": base | keys}), 1)


@pytest.mark.parametrize("base", [TWO, {"dataset": "iris"}])
@pytest.mark.parametrize("others", [{}, NOISE | {"missing": 0.1}])
def test_the_share_is_spoiled_and_nothing_else_changes(base, others):
    plain, some, more = (drawn(base, **others, bad_cells=share) for share in (0, 0.05, 0.1))
    assert plain.checksum == drawn(base, **others).checksum
    eligible = ~np.isnan(plain.X) & (plain.labels >= 0)[:, None]
    assert more.bad_cells[eligible].sum() == more.bad_cells.sum() == round(0.1 * eligible.sum())
    assert_array_equal(more.X[~more.bad_cells], plain.X[~more.bad_cells])
    assert_array_equal(more.X[some.bad_cells], some.X[some.bad_cells])
    assert_array_equal(more.labels, plain.labels)
    assert_array_equal(more.clean_X[eligible], plain.X[eligible])
    shifts = ((more.X - plain.X) / np.nanstd(plain.X[plain.labels >= 0], axis=0))[more.bad_cells]
    assert stats.kstest(np.abs(shifts), stats.uniform(4, 6).cdf).pvalue > 0.01
    assert 0.3 < np.mean(shifts > 0) < 0.7


def test_the_other_kinds_of_bad_value():
    multiplied = drawn(bad_cells=0.1, bad_values="multiply")
    assert set((multiplied.X / multiplied.clean_X)[multiplied.bad_cells].round(9)) == {10, 100}
    for redraw in (False, True):
        found = drawn(bad_cells=0.1, bad_values={"uniform": [-5, 9], "redraw": redraw})
        assert -5 < found.X[found.bad_cells].min() < -4 < 8 < found.X[found.bad_cells].max() < 9
        rows = found.X[found.bad_cells.any(axis=1)]
        nearest = ((rows[:, None] - TWO["means"]) ** 2).sum(axis=2).min(axis=1)
        assert (nearest.min() > stats.chi2(4).ppf(0.99)) == redraw
    for wrong in ("uniform", {"shift": [1, 2], "multiply": [3]}, {"shift": 4}):
        with pytest.raises(UserError, match=r"bad_values.*Give shift or multiply"):
            drawn(bad_cells=0.1, bad_values=wrong)


def test_the_kind_can_be_swept_and_one_point_chosen():
    sweep = {"bad_cells": [0.1], "bad_values": ["multiply", {"shift": [1, 2]}]}
    write_study(CODE, sweep=sweep)
    point = 'Two@bad_cells=0.1@bad_values={"shift":[1,2]}'
    assert study_in("out", study="s.yaml", only_scenarios=point).scenario_names[0] == point


def test_the_truth_and_robust_mixture_judge_a_row_by_its_sound_cells():
    methods = {"RobustMixture": {"on_request": False}}
    write_study(CODE, methods, scenarios={"Two": TWO | {"bad_cells": 0.1}})
    results = Results.of(*run_study("out", **OURS))
    means = results.rows.groupby("method")[["mcr", "cell_recall", "cell_precision"]].mean()
    assert means.loc[["truth", "RobustMixture"], "mcr"].max() < 1.5
    assert means.loc["truth"].tolist()[1:] == [100, 100]
    assert means.loc["RobustMixture"].iloc[1:].min() > 90
    assert results.study.shown_metrics[-2:] == ["cell_recall", "cell_precision"]
    freeze(results.study)
    check_regression(results.study, 1)
    Path("mine.py").write_text(CODE.replace("at=9", "at=20"))
    with pytest.raises(UserError, match="drifted"):
        check_regression(study_in("out", **OURS, only_methods="mine"), 1)


def test_recall_and_precision_count_the_observed_cells_of_regular_rows():
    dataset = drawn(**NOISE, bad_cells=0.1, missing=0.1)
    marked = np.random.default_rng(0).random(dataset.X.shape) < 0.3
    found = score(dataset, SimpleNamespace(labels_=dataset.labels, bad_cells_=marked))
    counted = ~np.isnan(dataset.X) & (dataset.labels >= 0)[:, None]
    assert found["cell_recall"] == pytest.approx(100 * marked[dataset.bad_cells].mean())
    assert found["cell_precision"] == pytest.approx(
        100 * dataset.bad_cells[marked & counted].mean()
    )
    with pytest.raises(ValueError, match=r"bad_cells_ has the shape \(400,\)"):
        score(dataset, SimpleNamespace(labels_=dataset.labels, bad_cells_=marked[:, 0]))


def test_a_mask_counts_behind_a_scaler_but_not_behind_a_rotation():
    dataset = drawn(bad_cells=0.03)
    for step, has_cells in ((StandardScaler(), True), (PCA(), False)):
        fitted = make_pipeline(step, RobustMixture(2, random_state=0)).fit(dataset.X)
        assert (score(dataset, fitted)["cell_recall"] > 90) == has_cells


def test_labels_may_name_a_method_of_the_fit():
    dataset = drawn(bad_cells=0.03)
    fitted = RobustMixture(2, random_state=0).fit(dataset.X)
    found = score(dataset, fitted, labels="predict_proba")["mcr"]
    assert found == pytest.approx(mcr(dataset.labels, fitted.nearest_labels_))


def test_a_generator_gives_its_own_mask_and_further_values():
    own = {"generator": "mine.py:draw", "contamination": 0.2}
    write_study(CODE, scenarios={"Two": own}, measures={"marks": "mine.py:marks"})
    study, rows, _ = run_study("out", **OURS, conditions="contaminated")
    scores = rows.query("method == 'mine'")[["marks", "cell_recall", "cell_precision"]]
    assert scores.drop_duplicates().to_numpy().tolist() == [[7, 100, 100]]
    dataset = generate(study.settings[0], 1)
    assert np.abs(dataset.X[dataset.labels < 0]).max() < 20  # the box has not grown
    assert_array_equal(np.isnan(dataset.clean_X), dataset.extra["bad_cells"])
    export(study)
    listing = pd.read_csv("out/datasets.csv")
    assert_array_equal(pd.read_csv(Path("out", listing["bad_cells_file"][0])), dataset.X > 500)
    with pytest.raises(UserError, match=r"bad_cells that has the shape \(60,\)"):
        study_in("out", **OURS, scenarios={"Two": {"params": {"shape": 60}}})


def test_a_study_without_bad_cells_shows_nothing_of_them():
    write_study(CODE)
    results = Results.of(*run_study("out", **OURS))
    export(results.study)
    names = [*results.rows, *results.summary["metric"], *pd.read_csv("out/datasets.csv")]
    assert not [name for name in names if "cell" in name]


def test_a_command_writes_its_mask_and_is_told_the_share():
    script = (
        "import sys, numpy as np\n"
        "X = np.loadtxt(sys.argv[1], delimiter=',')\n"
        "np.savetxt(sys.argv[2] + '/labels.csv', X[:, 0] > 3)\n"
        "limit = np.quantile(np.abs(X), 1 - float(sys.argv[3]))\n"
        "np.savetxt(sys.argv[2] + '/bad_cells.csv', np.abs(X) > limit, '%d', ',')\n"
    )
    Path("outside.py").write_text(script)
    entry = {"command": [sys.executable, "outside.py", "$data", "$out", "$bad_cells"]}
    spoiled = TWO | {"bad_cells": 0.05, "bad_values": {"uniform": [50, 60]}}
    write_study(CODE, {"outside": entry}, scenarios={"Two": spoiled})
    rows = run_study("out", **OURS)[1].query("method == 'outside'")
    assert set(rows["cell_recall"]) == set(rows["cell_precision"]) == {100}


def test_the_manuals_cellwise_method_runs():
    page = (ROOT / "docs" / "your-paper.md").read_text(encoding="utf-8")
    code, study = re.findall(r"```\w+\n(.*?)```", page.partition("## Bad cells")[2], re.DOTALL)[:2]
    Path("cells.py").write_text(code)
    Path("s.yaml").write_text(study)
    keys = {"only_scenarios": yaml.safe_load(study)["only_scenarios"], "only_methods": "mine"}
    rows = run_study("out", study="s.yaml", **keys)[1].query("method == 'mine'")
    assert rows["cell_recall"].min() > 80
