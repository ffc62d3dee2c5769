import math
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from sklearn.mixture import GaussianMixture
from support import ROOT

from rmbc.io.files import UserError
from rmbc.study.analysis.collect import fitted_rows
from rmbc.study.design.loading import load_study
from rmbc.study.design.model import MEASURES
from rmbc.study.design.plan import batches
from rmbc.study.fitting import answers, jobs, replication, store, user_code
from rmbc.study.fitting.data import generate
from rmbc.study.fitting.workers import run_fits

FAULTY = f"{Path(__file__).with_name('faulty.py')}:Faulty"


def study_of(entry, **overrides):
    defaults = {"only_methods": "mine", "only_scenarios": "SideNoise3", "replications": 3}
    return load_study(ROOT, {"methods": {"mine": entry}, **defaults, **overrides})


def row_of(name, **params):
    study = study_of({"class": name, "params": params})
    return replication.run(study.method("mine"), study.settings[1], 1)


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_scikit_learns_mixtures_work_as_they_are(kind):
    dataset = generate(study_of({"class": "rmbc.RMBC"}).settings[0], 1)
    X = dataset.X
    fitted = GaussianMixture(2, covariance_type=kind, random_state=0).fit(
        X
    )  # K = p hides no mix-up
    np.testing.assert_allclose(
        answers.read_result(fitted, dataset).mixture.log_density(X), fitted.score_samples(X)
    )
    for name in ("GaussianMixture", "BayesianGaussianMixture"):
        row = row_of(
            f"sklearn.mixture.{name}", n_components="$K", covariance_type=kind, random_state="$seed"
        )
        assert 0 < row["kld"] < 5


def test_a_method_with_labels_only():
    kmeans, hdbscan = (
        row_of("sklearn.cluster.KMeans", n_clusters=9),
        row_of("sklearn.cluster.HDBSCAN", min_cluster_size=150),
    )
    assert (kmeans["outliers_by"], kmeans["sensitivity"]) == ("labels", 0)
    assert math.isnan(kmeans["kld"])
    assert kmeans["mcr"] == row_of("sklearn.cluster.KMeans", n_clusters=9)["mcr"] > 0
    assert hdbscan["ari"] > 0.95


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("raises", "RuntimeError: <b>no</b> =1+1"),
        ("exits", "SystemExit"),
        ("nan", "not all finite"),
        ("indefinite", "positive definite"),
        ("mutates", "changed its input"),
        ("crashes", "exit code -11"),
        ("hangs", "no result within 2 s"),
    ],
)
def test_a_fault_costs_only_its_own_fits(fault, message):
    study = study_of({"class": FAULTY, "params": {"fault": fault}, "time_limit": 2})
    strikes = user_code.load(FAULTY.replace(":Faulty", ":strikes"))
    tasks = [(study.settings[0], r) for r in range(1, 5)]
    rows = {r: row for (_, r), row in run_fits(study.method("mine"), tasks, 2)}
    struck = {r for setting, r in tasks if strikes(generate(setting, r).X)}
    assert 0 < len(struck) < len(rows) == 4
    assert {r for r, row in rows.items() if row["status"] == "failed"} == struck
    assert all(message in rows[r]["message"] for r in struck)
    assert not [child for helper in psutil.Process().children() for child in helper.children()]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"class": "sklearn.cluster.KMeen"}, "sklearn.cluster has no class or function 'KMeen'"),
        (
            {"class": "sklearn.cluster.KMeans", "params": {"k": 3}},
            "unexpected keyword argument 'k'",
        ),
        ({"class": "sklearn.cluster.KMeans", "params": {"init": "x"}}, "'init' parameter"),
        ({"class": "competitors.TClust", "params": {"alpha": 2}}, "alpha must be"),
        ({"class": "competitors.TClust", "params": {"alpha": [0.1, 0.2]}}, "from params to sweep"),
        ({"function": "numpy.sum"}, r"labels have the shape \(\)"),
        ({"function": "sklearn.cluster.k_means", "params": {"n_clusters": 2}}, "ragged tuple"),
        ({"function": "sklearn.cluster.k_means"}, "missing a required argument: 'n_clusters'"),
        ({"class": "sklearn.cluster.KMeans", "own": "density"}, "needs a method score_samples"),
        ({"class": "sklearn.decomposition.PCA"}, "neither labels_"),
        (
            {"class": FAULTY, "params": {"fault": "misshapen", "always": True}},
            r"\(2, 1\).*\(1, 2\)",
        ),
        ({"command": "no-such-program $data"}, "cannot run 'no-such-program'"),
        ({"command": [sys.executable, "-c", "pass"]}, "wrote no labels.csv"),
        ({"command": [sys.executable, "-c", "exit('my fault')"]}, "exit status 1: my fault"),
    ],
)
def test_the_trial_stops_a_method_that_is_set_up_wrongly(entry, message):
    study = study_of(entry)
    with pytest.raises(UserError, match=f"methods.mine: .*{message}"):
        jobs.trial(study, study.method("mine"))


def test_a_command_gets_its_words_as_they_are(tmp_path):
    program = tmp_path / "my method; $(x).py"
    program.write_text(
        "import sys\n_, data, out, k, word = sys.argv\nassert (k, word) == ('3', 'a b; `c`')\n"
        "xs = [float(line.split(',')[0]) for line in open(data)]\n"
        "open(out + '/labels.csv', 'w').write('\\n'.join(str(1 + (x > 2) + (x > 11)) for x in xs))"
    )
    study = study_of({"command": [sys.executable, str(program), "$data", "$out", "$K", "a b; `c`"]})
    assert replication.run(study.method("mine"), study.settings[0], 1)["mcr"] < 1


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@pytest.mark.parametrize("scenario", ["SunSpot5", "SideNoise3", "RandomScatterH"])
def test_rs_mclust_agrees_with_ours_on_fresh_data(scenario):
    entry = {"command": ["Rscript", str(ROOT / "examples" / "mclust.R"), "$data", "$out", "$K"]}
    study = study_of(entry, only_scenarios=scenario, seed=99)
    theirs, ours = (
        replication.run(study.method(name), study.settings[1], 1) for name in ("mine", "mclust")
    )
    if "no package called" in theirs.get("message", ""):
        pytest.skip("R's mclust is not installed")
    assert (theirs["mcr"], theirs["kld"]) == pytest.approx((ours["mcr"], ours["kld"]), abs=0.01)


def run_all(study):
    for batch in batches(study):
        jobs.run_batch(study, batch, 2)
    return fitted_rows(study).sort_values(["method", "condition", "replication"], ignore_index=True)


def test_measures_are_bit_identical_for_any_number_of_workers():
    study = study_of({"class": "rmbc.RMBC", "params": {"n_components": "$K"}})
    tasks = [(setting, r) for setting in study.settings for r in range(1, 9)]
    outcomes = [
        sorted(
            (s.condition, r, [repr(row[m]) for m in MEASURES])
            for (s, r), row in run_fits(study.method("mine"), tasks, n)
        )
        for n in (1, 2, 5)
    ]
    assert outcomes[0] == outcomes[1] == outcomes[2]


def test_batch_size_changes_nothing_and_only_new_replications_are_fitted(tmp_path, capsys):
    entry = {
        "class": "competitors.TClust",
        "params": {"n_components": "$K", "random_state": "$seed"},
    }
    whole = run_all(replace(study_of(entry, outdir=str(tmp_path / "a")), fitted=["mine"]))
    run_all(
        replace(
            study_of(entry, outdir=str(tmp_path / "b"), batch_size=1, replications=2),
            fitted=["mine"],
        )
    )
    capsys.readouterr()
    grown = run_all(replace(study_of(entry, outdir=str(tmp_path / "b")), fitted=["mine"]))
    assert "2 fits to do, 4 kept" in capsys.readouterr().out
    assert grown.drop(columns="seconds").equals(whole.drop(columns="seconds"))


@pytest.fixture
def finished(tmp_path):
    study = replace(study_of({"class": "rmbc.RMBC"}, outdir=str(tmp_path)), fitted=["truth"])
    rows, [batch] = run_all(study), batches(study)
    store.discard_leftovers(batch)
    return study, rows, batch.path


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[: len(text) // 2],
        lambda text: text.replace(b'"kld": 0.0', b'"kld": 1.0', 1),
        lambda text: text + text,
    ],
    ids=["truncated", "altered", "doubled"],
)
def test_a_damaged_batch_is_refused_and_then_mended(finished, damage):
    study, rows, path = finished
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(UserError, match="exactly once"):
        fitted_rows(study)
    store.set_aside_if_damaged(path)
    assert not path.exists()
    assert run_all(study).equals(rows)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_leaves_no_batch(finished, monkeypatch):
    study, _, path = finished
    path.unlink()
    monkeypatch.setattr(store, "finished_fits", lambda batch: {})  # /dev/full never ends
    path.with_suffix(".partial").symlink_to("/dev/full")
    with pytest.raises(OSError, match="No space left"):
        run_all(study)
    assert not path.exists()
