import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import blobs

from rmbc.cli import main
from rmbc.cli.fit import _ESTIMATORS

RNG = np.random.default_rng(1)
X = np.vstack([RNG.uniform([-10, -30], [30, 10], (30, 2)), blobs(270)[0]])
NEW = X + RNG.normal(0, 2, X.shape)
SHAPES = {
    "plain": lambda X: X,
    "unlike units": lambda X: X * [1e-3, 1e4] + [0, 1e9],
    "a constant and a sum": lambda X: np.c_[X, np.full(len(X), 0.1), X @ [1, 2]],
}


def write(name, rows):
    pd.DataFrame(rows, columns=list("abcd")[: rows.shape[1]]).to_csv(name, index=False)


def fit(rows, *words):
    write("t.csv", rows)
    assert main(["fit", "t.csv", "-k", "3", "--out", "fit", *words]) == 0
    return json.loads(Path("fit/parameters.json").read_bytes())


def predicted():
    return pd.read_csv("new-predicted/rows.csv")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("method", _ESTIMATORS)
def test_new_rows_get_the_estimators_answers(in_tmp, method, shape):
    rows, new = SHAPES[shape](X), SHAPES[shape](NEW)
    new[:5, -1] += 1
    scales = fit(rows, "--method", method, "--standardise")["scales"]
    write("new.csv", new)
    assert main(["predict", "fit/parameters.json", "new.csv"]) == 0
    model, found = _ESTIMATORS[method](3, random_state=0).fit(rows / scales), predicted()
    labels = model.predict(new / scales)
    assert set(labels) == {0, 1, 2} | (set() if method == "mclust" else {-1})
    assert list(found["cluster"]) == list(labels)
    inside = labels >= 0
    distances = model.mahalanobis(new / scales)[inside, labels[inside]]
    np.testing.assert_allclose(found["distance"][inside] ** 2, distances, rtol=1e-3)
    probabilities = model.predict_proba(new / scales)[inside]
    np.testing.assert_allclose(found.filter(like="probability")[inside], probabilities, atol=1e-3)


def test_columns_are_found_by_name_or_given_and_one_row_is_enough(in_tmp):
    fit(X)
    label = pd.read_csv("fit/rows.csv")["cluster"][299]
    for head, words in (("note,b,a", []), ("note,y,x", ["--columns", "x,y"])):
        Path("new.csv").write_text(f"{head}\n=1+1,{X[299, 1]},{X[299, 0]}\n")
        assert main(["predict", "fit", "new.csv", *words]) == 0
        assert predicted()[["note", "cluster"]].to_numpy().tolist() == [["'=1+1", label]]


def test_otrimle_stored_without_its_noise_says_which_rule_it_uses(in_tmp, capsys):
    stored = fit(X, "--method", "otrimle")
    del stored["noise"]
    Path("old.json").write_text(json.dumps(stored))
    write("new.csv", X)
    assert main(["predict", "old.json", "new.csv"]) == 0
    assert "without its noise component" in capsys.readouterr().out
    assert 20 < predicted()["outlier"][:30].sum() <= predicted()["outlier"].sum() < 33


@pytest.mark.parametrize(
    ("change", "words", "message"),
    [
        ({"columns": ["a", "z"]}, [], "no column 'z'"),
        ({}, ["--columns", "a"], "the fit has 2"),
        ({}, ["--out", "fit"], "holds the rows of a fit"),
        ({"format_version": 2}, [], "later release"),
        ({"weights": [1]}, [], "is not a fit"),
        ({"columns": ["a"]}, [], "is not a fit"),
        ({"covariances": [[[1, 2], [2, 1]]] + [[[1, 0], [0, 1]]] * 2}, [], "positive definite"),
    ],
)
def test_bad_input_is_explained_and_nothing_is_written(in_tmp, capsys, change, words, message):
    Path("p.json").write_text(json.dumps(fit(X) | change))
    before = Path("fit/rows.csv").read_bytes()
    write("new.csv", NEW)
    assert main(["predict", "p.json", "new.csv", *words]) == 1
    assert message in capsys.readouterr().err
    assert not Path("new-predicted").exists()
    assert Path("fit/rows.csv").read_bytes() == before


@pytest.mark.parametrize("method", ["robust", "otrimle"])
def test_a_level_relabels_without_a_refit(in_tmp, method):
    fit(X, "--method", method)
    write("new.csv", NEW)
    assert main(["predict", "fit", "new.csv", "--level", "0.8"]) == 0
    model = _ESTIMATORS[method](3, random_state=0).fit(X)
    assert list(predicted()["cluster"]) == list(model.predict(NEW, level=0.8))
    with pytest.raises(SystemExit):
        main(["predict", "fit", "new.csv", "--level", "80"])


def test_a_fit_that_kept_the_hash_sign_of_a_commented_header_finds_its_column(in_tmp):
    stored = fit(X)
    Path("fit/parameters.json").write_text(json.dumps(stored | {"columns": ["# a", "b"]}))
    np.savetxt("new.csv", X, delimiter=",", header="a,b")
    assert main(["predict", "fit", "new.csv"]) == 0
    assert predicted()["cluster"].equals(pd.read_csv("fit/rows.csv")["cluster"])
