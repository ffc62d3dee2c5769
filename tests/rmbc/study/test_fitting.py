import math
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from sklearn.mixture import GaussianMixture
from support import ROOT, fit_all

from rmbc.io.files import UserError
from rmbc.study import user_code
from rmbc.study.analysis.collect import fitted_rows
from rmbc.study.cache import journal
from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate
from rmbc.study.run import replication, result_adapter

FAULTY = f"{Path(__file__).with_name('faulty.py')}:Faulty"


pytestmark = pytest.mark.usefixtures("in_tmp")


def study_of(entry, **overrides):
    defaults = {"only_methods": "mine", "only_scenarios": "SideNoise3", "replications": 3}
    return load_study(ROOT, {"methods": {"mine": entry}, **defaults, **overrides})


def row_of(name, **params):
    study = study_of({"class": name, "params": params})
    return replication.run(study.method("mine"), generate(study.settings[1], 1))


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_scikit_learns_mixtures_work_as_they_are(kind):
    dataset = generate(study_of({"class": "rmbc.RMBC"}).settings[0], 1)
    X = dataset.X
    fitted = GaussianMixture(2, covariance_type=kind, random_state=0).fit(
        X
    )  # K = p hides no mix-up
    np.testing.assert_allclose(
        result_adapter.read_result(fitted, dataset).mixture.log_density(X), fitted.score_samples(X)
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
    entry = {"class": FAULTY, "params": {"fault": fault}, "time_limit": 2}
    study = study_of(entry, conditions="clean", replications=4)
    strikes = user_code.load(FAULTY.replace(":Faulty", ":strikes"))
    struck = {r for r in range(1, 5) if strikes(generate(study.settings[0], r).X)}
    failed = run_all(study).query("status == 'failed'")
    assert 0 < len(struck) < 4
    assert list(failed["method"]) == ["mine"] * len(struck)
    assert set(failed["replication"]) == struck
    assert all(message in text for text in failed["message"])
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
        fit_all(study)


def test_a_command_gets_its_words_as_they_are(tmp_path):
    program = tmp_path / "my method; $(x).py"
    program.write_text(
        "import sys\n_, data, out, k, word = sys.argv\nassert (k, word) == ('3', 'a b; `c`')\n"
        "xs = [float(line.split(',')[0]) for line in open(data)]\n"
        "open(out + '/labels.csv', 'w').write('\\n'.join(str(1 + (x > 2) + (x > 11)) for x in xs))"
    )
    study = study_of({"command": [sys.executable, str(program), "$data", "$out", "$K", "a b; `c`"]})
    assert replication.run(study.method("mine"), generate(study.settings[0], 1))["mcr"] < 1


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@pytest.mark.parametrize("scenario", ["SunSpot5", "SideNoise3", "RandomScatterH"])
def test_rs_mclust_agrees_with_ours_on_fresh_data(scenario):
    entry = {"command": ["Rscript", str(ROOT / "examples" / "mclust.R"), "$data", "$out", "$K"]}
    study = study_of(entry, only_scenarios=scenario, seed=99)
    theirs, ours = (
        replication.run(study.method(name), generate(study.settings[1], 1))
        for name in ("mine", "mclust")
    )
    if "no package called" in theirs.get("message", ""):
        pytest.skip("R's mclust is not installed")
    assert (theirs["mcr"], theirs["kld"]) == pytest.approx((ours["mcr"], ours["kld"]), abs=0.01)


def run_all(study, cores=2):
    fit_all(study, cores)
    rows = fitted_rows(study)[0].drop(columns=["seconds", "environment"])
    return rows.sort_values(["method", "condition", "replication"], ignore_index=True)


@pytest.mark.slow
def test_rows_are_bit_identical_for_any_number_of_workers(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 5)
    entry = {"class": "sklearn.mixture.GaussianMixture", "params": {"n_components": "$K"}}
    studies = {n: study_of(entry, only_methods="mine,RMBC", outdir=str(n)) for n in (1, 2, 5)}
    first, *others = (run_all(study, n) for n, study in studies.items())
    assert all(first.equals(rows) for rows in others)


VANDAL = """
import numpy as np, rmbc.mixture
def fit(X, code):
    rmbc.mixture.Mixture.classify = lambda self, X, level=0: np.zeros(len(X), int)
    np.code = getattr(np, "code", code)
    assert np.code == code
    return X[:, 0] > 3
"""


def test_no_method_can_change_anothers_result():
    Path("vandal.py").write_text(VANDAL)
    entry = {"function": "vandal.py:fit", "sweep": {"code": [1, 2, 3, 4]}}
    rows = run_all(study_of(entry, only_methods="mine,RMBC", outdir="with"))
    alone = run_all(study_of(entry, only_methods="RMBC", outdir="without"))
    assert set(rows["status"]) == {"ok"}
    assert rows[rows["method"].isin(["RMBC", "truth"])].reset_index(drop=True).equals(alone)


COUNTED = """
def draw(rng):
    with open("draws", "a") as draws:
        draws.write("x")
    labels = rng.integers(2, size=60)
    return rng.normal(size=(60, 2)) + 9 * labels[:, None], labels
"""


def test_a_data_set_is_drawn_once_for_all_methods():
    Path("counted.py").write_text(COUNTED)
    keys = {"scenarios": {"Two": {"generator": "counted.py:draw"}}, "only_scenarios": "Two"}
    study = study_of({"class": "sklearn.cluster.KMeans"}, only_methods="mine,RMBC", **keys)
    fit_all(replace(study, replications=1))
    Path("draws").unlink()
    fit_all(replace(study, replications=6))
    assert Path("draws").read_text() == "x" * 5


def test_batch_size_changes_nothing_and_only_new_replications_are_fitted(tmp_path, capsys):
    entry = {
        "class": "competitors.TClust",
        "params": {"n_components": "$K", "random_state": "$seed"},
    }
    whole = run_all(study_of(entry, outdir="a"))
    run_all(study_of(entry, outdir="b", batch_size=1, replications=2))
    capsys.readouterr()
    grown = run_all(study_of(entry, outdir="b"))
    assert "mine 1-3: 2 fits to do, 4 kept" in capsys.readouterr().out
    assert grown.equals(whole)


@pytest.fixture
def finished():
    study = replace(study_of({"class": "rmbc.RMBC"}), fitted=["truth"])
    rows, [path] = run_all(study), journal.journals(study, study.method("truth"))
    return study, rows, path


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[: len(text) // 2],
        lambda text: text.replace(b'"kld": 0.0', b'"kld": 1.0', 1),
    ],
    ids=["truncated", "altered"],
)
def test_a_damaged_fit_is_refused_and_then_made_again(finished, damage):
    study, rows, path = finished
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(UserError, match="damaged"):
        fitted_rows(study)
    assert run_all(study).equals(rows)


def test_a_fit_that_is_stored_twice_counts_once(finished):
    study, rows, path = finished
    path.write_bytes(path.read_bytes() * 2)
    assert run_all(study).equals(rows)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_stops_the_job(finished, monkeypatch):
    study, _, path = finished
    path.unlink()
    monkeypatch.setattr(journal, "journal_path", lambda *_: Path("/dev/full"))
    with pytest.raises(OSError, match="No space left"):
        run_all(study)
