import functools
import subprocess
import sys

import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from support import run_study

from rmbc import RobustMixture
from rmbc.study import compare, generate, score
from rmbc.study.api import entry_of

SCRIPT = """
from rmbc.study import compare
def cut(X, k):
    return (X[:, 0] > -4) * k
rows = compare({"cut": cut}, 2, 2, only_scenarios="SideNoise2", conditions="clean").rows
print(rows.query("method == 'cut'")["mcr"].tolist())
"""


@pytest.mark.slow
def test_the_workflow_compare_and_score_give_equal_rows(tmp_path):
    params = {"n_components": "$K", "random_state": "$seed", "n_init": 2}
    entry = {"class": "sklearn.mixture.GaussianMixture", "params": params}
    _, expected, _ = run_study(tmp_path, methods={"mine": entry}, only_methods="mine")
    tables = compare({"mine": GaussianMixture(n_init=2)}, 2, 2, only_scenarios="SideNoise3")
    pd.testing.assert_frame_equal(*(t.drop(columns="seconds") for t in (tables.rows, expected)))
    assert set(tables.comparison.query("method == 'mine'")["baseline"]) == {"RMBC"}
    assert set(tables.summary.query("method == 'otrimle'")["source"]) == {"reference"}

    dataset = generate("SideNoise3", "contaminated", 2)
    fitted = GaussianMixture(3, n_init=2, random_state=dataset.method_seed).fit(dataset.X)
    row, measures = expected.query("method == 'mine'").iloc[-1], score(dataset, fitted)
    assert dataset.checksum == row["data_checksum"]
    assert measures == pytest.approx(row[list(measures)].to_dict(), rel=1e-9)


@pytest.mark.slow
def test_a_script_without_a_main_guard_can_compare_its_own_function(in_tmp):
    (in_tmp / "script.py").write_text(SCRIPT)
    finished = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert finished.stdout == "[0.0, 0.0]\n", finished.stderr


def cut(X, k=2, seed=None, share=0.1):
    return X


@pytest.mark.parametrize(
    ("method", "params"),
    [
        (KMeans(), {"n_clusters": "$K", "random_state": "$seed"}),
        (KMeans(5, random_state=1), {}),
        (RobustMixture(random_state=0), {}),
        (RobustMixture("$K", random_state=0), {"n_components": "$K"}),
        (make_pipeline(PCA(), KMeans(random_state=0)), {"kmeans__n_clusters": "$K"}),
        (cut, {"k": "$K", "seed": "$seed"}),
        (functools.partial(cut, k=4, seed=0, share="$contamination"), {"share": "$contamination"}),
    ],
)
def test_k_and_the_seed_are_given_only_where_the_user_set_none(method, params):
    assert entry_of("mine", method)["params"] == params


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="Did you mean 'SideNoise3'"):
        generate("sidenoise3", "clean", 1)
    with pytest.raises(ValueError, match="unknown condition 'dirty'"):
        generate("SideNoise3", "dirty", 1)
    with pytest.raises(ValueError, match="from 1"):
        generate("SideNoise3", "clean", 0)
    with pytest.raises(ValueError, match="1000 whole numbers"):
        score(generate("SideNoise3", "clean", 1), [0, 1])
    with pytest.raises(TypeError, match="such as KMeans"):
        compare({"mine": KMeans})
    with pytest.raises(ValueError, match=r"^methods\.mine: .*'init' parameter"):
        compare({"mine": KMeans(init="x")}, 1)
