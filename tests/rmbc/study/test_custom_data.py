"""A user's generators, files and grids, and the one line that each mistake gets."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_wine
from support import ROOT

from rmbc.io.files import UserError
from rmbc.study import generate, score
from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate as generate_from

pytestmark = pytest.mark.usefixtures("in_tmp")
DRAW = """
import numpy as np
def draw(rng, n=200, p=2, stray=0):
    labels = rng.integers(3, size=n)
    X = rng.normal(size=(n, p)) + 9 * labels[:, None]
    labels[:stray] = -1
    return {}
"""
TRUTH = "([1 / 3] * 3, np.outer([0, 9, 18], np.ones(p)), [np.eye(p)] * 3)"
WINE = load_wine(as_frame=True).frame.replace({"target": {0: "a", 1: "b", 2: "None"}})


def generated(returned="X, labels", **keys):
    Path("mine.py").write_text(DRAW.format(returned))
    return {"scenarios": {"Mine": {"generator": "mine.py:draw", **keys}}, "only_scenarios": "Mine"}


def from_file(**keys):
    WINE.to_csv("wine.csv", sep=";", decimal=",", index=False)
    entry = {"file": "wine.csv", "label": "target", **keys}
    return {"scenarios": {"Mine": entry}, "only_scenarios": "Mine"}


def test_k_and_the_contamination_come_from_the_labels():
    keys = generated("X, np.array(['x', 'y', 'z', 'outlier'])[labels]", params={"stray": 30})
    assert [setting.condition for setting in load_study(ROOT, keys).settings] == ["contaminated"]
    first, again, second = (generate("Mine", "contaminated", r, **keys) for r in (1, 1, 2))
    assert (first.n_clusters, first.contamination, first.truth) == (3, 0.15, None)
    assert first.checksum == again.checksum != second.checksum
    assert np.isnan(score(first, first.labels)["kld"])


@pytest.mark.parametrize("standardise", [False, True])
def test_a_true_mixture_gives_the_kld_and_takes_the_built_in_outliers(standardise):
    outliers = {"box": [[-5, 25]] * 2, "redraw": True, "count": "fixed"}
    keys = {"contamination": 0.2, "outliers": outliers, "standardise": standardise}
    dataset = generate("Mine", "contaminated", 1, **generated(f"X, labels, {TRUTH}", **keys))
    strays = dataset.X[dataset.labels == -1]
    assert (len(dataset.X), len(strays)) == (200, 41)
    assert dataset.truth.outside(strays, 0.99).all()
    assert dataset.truth.outside(dataset.X[dataset.labels >= 0]).sum() <= 2
    assert len(dataset.fresh_draws) == 1000


def test_a_file_keeps_its_rows_and_gets_new_outliers_in_each_replication():
    keys = from_file(contamination=0.2, outliers={"box": "doubled", "redraw": True}, exclude="Hue")
    datasets = [generate("Mine", "contaminated", r, **keys) for r in range(1, 13)]
    values = WINE.drop(columns=["target", "hue"]).to_numpy()
    for dataset in [generate("Mine", "clean", 5, **keys), *datasets]:
        assert np.array_equal(dataset.X[:178], values)
        assert list(np.bincount(dataset.labels[:178])) == [48, 59, 71]
        assert (dataset.labels[178:] == -1).all()
    assert np.mean([each.contamination for each in datasets]) == pytest.approx(0.2, abs=0.025)
    assert len({each.checksum for each in datasets}) == len({d.method_seed for d in datasets}) == 12


def test_the_content_of_a_file_and_the_code_of_a_generator_are_hashed():
    for keys, file, old, new in (
        (from_file(), Path("wine.csv"), "14,23", "14,24"),
        (generated(), Path("mine.py"), "9 *", "8 *"),
    ):
        before = load_study(ROOT, keys).settings[0].key
        file.write_text(file.read_text().replace(old, new, 1))
        assert load_study(ROOT, keys).settings[0].key != before


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ("1 / 0", r"raised ZeroDivisionError: .* \(line 7\)"),
        ("X", "returned ndarray instead of X, labels"),
        ("X[:, 0], labels", r"shape \(200,\), where \(n, p\)"),
        ("X.T, labels", r"labels of the shape \(200,\) for 2 rows"),
        ("X * np.nan, labels", "NaN"),
        ("X, labels / 2", "neither all whole numbers nor all text"),
        ("X, labels - 9", "every row as an outlier"),
        ("X, labels, 'normal'", r"not \(weights, means, covariances\)"),
        (f"X[:, :1], labels, {TRUTH}", "2 features for an X of 1"),
        ("X + np.random.default_rng().random(), labels", "different data each time"),
        ("exit(0)", "raised SystemExit"),
    ],
)
def test_a_wrong_generator_gets_one_line(returned, message):
    with pytest.raises(UserError, match=f"^scenarios.Mine: mine.py:draw .*{message}.*rng.*$"):
        load_study(ROOT, generated(returned))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"label": "targt"}, "wine.csv: label: there is no column 'targt'. Choose from target"),
        ({"label": "alcohol"}, "126 values in 178 rows"),
        ({"file": "beer.csv"}, "beer.csv is not a file"),
        ({"label": None}, "'label' is a required property"),
        ({"encoding": "utf-32"}, "set encoding"),
        ({"n": 5}, "unknown key 'n'"),
        ({"contamination": 0.1, "outliers": {"box": [[0, 1]]}}, "1 pairs, and the data 13"),
    ],
)
def test_a_wrong_file_gets_one_line(keys, message):
    with pytest.raises(UserError, match=f"^scenarios.Mine.*{message}.*$"):
        load_study(ROOT, from_file(**keys))


def test_labels_of_plus_and_minus_one_are_not_guessed_at():
    pd.DataFrame({"x": np.sqrt(np.arange(20)), "y": [-1, 1] * 10}).to_csv("t.csv", index=False)
    with pytest.raises(UserError, match="outlier_label"):
        load_study(ROOT, from_file(file="t.csv", label="y"))
    keys = from_file(file="t.csv", label="y", outlier_label="none")
    assert generate("Mine", "clean", 1, **keys).n_clusters == 2


def test_a_grid_takes_parameters_and_keys_and_passes_over_scenarios_that_lack_one():
    sweep = {"p": [5, 3], "contamination": [0.1, 0], "separation": [0.5]}
    keys = generated() | {"sweep": sweep, "only_scenarios": "Mine,SideNoise2"}
    study = load_study(ROOT, keys)
    assert [setting.scenario for setting in study.settings] == [
        *(f"SideNoise2@contamination={c}@separation=0.5" for c in (0, 0.1)),
        *(f"Mine@p={p}@contamination={c}" for c in (0, 0.1) for p in (3, 5)),
    ]
    assert study.settings[0].definition["means"] == [[-6.75, 7], [-0.25, 11]]
    dataset = generate("Mine@p=5@contamination=0.1", "contaminated", 1, **keys)
    assert dataset.X.shape == (200, 5)
    assert 0.04 < dataset.contamination < 0.17


def test_a_methods_sweep_gives_a_row_for_each_value_and_a_list_in_params_stays_a_list():
    methods = {
        "tclust": {"sweep": {"alpha": [0.1, 0.0]}},
        "mclust": {"params": {"models": ["EEE", "VVV"]}},
    }
    study = load_study(ROOT, {"methods": methods, "only_methods": "tclust,mclust"})
    assert study.fitted == ["tclust@alpha=0.0", "tclust@alpha=0.1", "mclust", "truth"]
    assert study.method("tclust@alpha=0.1").definition["params"]["alpha"] == 0.1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sweep": {"seperation": [1]}}, "unknown key 'seperation'. Did you mean 'separation'"),
        ({"sweep": {"n": [100, -1]}}, "sweep: for SunSpot5.n: -1 is not valid"),
        ({"sweep": {"outliers.count": ["some"]}}, "binomial or fixed"),
        ({"sweep": {"n": list(range(50, 150)), "separation": list(range(50))}}, "2,500,000 fits"),
        ({"sweep": {"n": [99, 100], "separation": [1, 2]}, "replications": 5000}, "1,200,000 fits"),
        ({"tables": {"methods": "RMCB"}}, "Did you mean 'RMBC'"),
    ],
)
def test_a_wrong_or_huge_grid_is_refused(keys, message):
    with pytest.raises(UserError, match=message):
        load_study(ROOT, keys)


def test_the_real_study_has_each_set_whole_with_its_share_of_outliers():
    study = load_study(ROOT, {"study": str(ROOT / "config/studies/real.yaml")})
    assert len(study.settings) == 4 * 4 * 2
    assert study.fitted == [method.name for method in study.methods]
    sizes = {"Iris": (150, 4), "Wine": (178, 13), "BreastCancer": (569, 30), "Penguins": (342, 4)}
    for setting in study.settings:
        dataset = generate_from(setting, 1)
        assert dataset.X[dataset.labels >= 0].shape == sizes[setting.base_name]
        assert dataset.contamination == pytest.approx(setting.contamination, abs=0.003)
        if setting.factors["standardise"]:
            assert np.ptp(np.log(dataset.X.std(axis=0))) < 1.5
