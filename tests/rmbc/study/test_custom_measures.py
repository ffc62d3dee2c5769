"""A user's measures, and what an edit to a shared file refits."""

import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, fit_all, run_study, study_in, unfitted

from rmbc.io.files import UserError
from rmbc.study.analysis.comparison import compare
from rmbc.study.cache.fingerprint import code_fingerprint
from rmbc.study.config.load import load_study

pytestmark = pytest.mark.usefixtures("in_tmp")
MINE = """
import importlib
import numpy as np

def draw(rng):
    labels = rng.integers(2, size=60)
    return rng.normal(size=(60, 2)) + importlib.import_module("gap").GAP * labels[:, None], labels

def cluster(X, k):
    return (X[:, 0] > 4) * (k - 1)

def largest(dataset, result):
    return np.bincount(result.labels + 1).max()

def mean_error(dataset, result):
    return np.abs(result.mixture.means.sum() - dataset.truth.means.sum())
"""
KEYS = {
    "scenarios": {"Two": {"generator": "mine.py:draw"}},
    "only_scenarios": "Two,SideNoise2",
    "conditions": "clean",
    "methods": {"mine": {"function": "mine.py:cluster", "params": {"k": "$K"}}},
    "only_methods": "mine",
    "baseline": "truth",
    "measures": {
        "largest": {"function": "mine.py:largest", "better": "higher"},
        "mean_error": "mine.py:mean_error",
    },
}


@pytest.fixture
def mine(monkeypatch):
    monkeypatch.delitem(sys.modules, "gap", raising=False)
    Path("gap.py").write_text("GAP = 8")
    Path("mine.py").write_text(MINE)
    return Path("mine.py")


@pytest.mark.slow
def test_measures_are_computed_from_stored_fits_and_only_what_changed_is_refitted(mine):
    study, rows, record = run_study("out", **KEYS)
    values = rows.set_index(["scenario", "method", "replication"]).sort_index()
    assert (values.loc[("Two", "mine"), "largest"] >= 30).all()
    assert (values.loc[("Two", "mine"), "n_clusters"] == 2).all()
    assert set(values["mean_error"].dropna().index.droplevel(2)) == {("SideNoise2", "truth")}
    assert any("largest, mean_error is empty for RMBC" in note for note in record["notes"])
    assert "largest" in set(compare(rows, "truth", study.measures)["metric"])

    more = "\nfrom math import pi\nSIGN = -1\ndef _scaled(x):\n    return SIGN * pi * x\n"
    mine.write_text(MINE.replace("return np.bincount", "return _scaled(1) * np.bincount") + more)
    assert unfitted(study_in("out", **KEYS)) == set()
    edited = run_study("out", **KEYS)[1]
    np.testing.assert_allclose(edited["largest"], -np.pi * rows["largest"])

    mine.write_text(MINE.replace("> 4", "> 5"))
    assert unfitted(study_in("out", **KEYS)) == {"mine"}
    mine.write_text(MINE)
    Path("gap.py").write_text("GAP = 10")  # which only shows when the generator runs
    assert unfitted(study_in("out", **KEYS)) == {"mine", "truth"}


def test_a_generator_that_is_edited_during_the_run_stores_nothing(mine):
    study = study_in("out", **KEYS | {"only_scenarios": "Two", "measures": None})
    mine.write_text(MINE.replace("60", "61"))
    with pytest.raises(UserError, match=r"mine\.py changed after the run began"):
        fit_all(study)
    assert unfitted(study) == {"mine", "truth"}


@pytest.mark.parametrize(
    ("source", "counts"),
    [
        ("def f(): return g()\ndef g(): return {}", True),
        ("def f(): return 0\ndef g(): return {}", False),
        ("def f(): return TABLE[0]()\ndef g(): return {}\nTABLE = [g]", True),
        ("def f(name): return globals()[name]()\ndef g(): return {}", True),
        ("def f(): return 0\n@register\ndef g(): return {}", True),
        ("def f(): return 0\nclass G(Plugin): x = {}", True),
        ("from sklearn.base import ClusterMixin as M\ndef f(): 0\nclass G(M): x = {}", False),
        ("from rules import RuleMixin\ndef f(): 0\nclass G(RuleMixin): x = {}", True),
        ("class RuleMixin: ...\ndef f(): 0\nclass G(RuleMixin): x = {}", True),
        ("import functools\ndef f(): 0\n@functools.cache\ndef g(): return {}", False),
        ("def cache(g): ...\ndef f(): 0\n@cache\ndef g(): return {}", True),
        ("def f(): 0\nclass G: x = register({})", True),
        ("def f(): 0\nclass G: RULES[0] = {}", True),
        ("def f(): return LIMIT\nLIMIT = {}\ndef g(): return LIMIT", True),
        ("def f(): return 0\nLIMIT = {}\ndef g(): return LIMIT", False),
        ("def f(): return 0\nconfigure({})", True),
        ("def f(): return 0\nimport patch{}", True),
        ("def f(): return 0\nif __name__ == '__main__': print({})", False),
    ],
)
def test_an_edit_counts_unless_the_entry_cannot_reach_it(source, counts):
    before, after = (code_fingerprint(source.format(value).encode(), "f") for value in (1, 2))
    assert (before != after) == counts


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("result.label", r"raised AttributeError.*\(line 2\)"),
        ("result.labels", r"returned an array of the shape \(1000,\)"),
        ("'3'", "returned str"),
        ("1, 2", "returned tuple"),
    ],
)
def test_a_wrong_measure_gets_one_line_before_any_fit(body, message):
    Path("m.py").write_text(f"def f(dataset, result):\n    return {body}")
    with pytest.raises(UserError, match=f"^measures.x: m.py:f {message}.*returns one number.$"):
        load_study(ROOT, {"measures": {"x": "m.py:f"}})


def test_a_measure_may_not_take_a_columns_name(mine):
    with pytest.raises(UserError, match="have a column of this name"):
        load_study(ROOT, {"measures": {"mcr": "mine.py:largest"}})
