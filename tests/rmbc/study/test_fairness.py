"""No method looks good by a trick: two labellings, giving up, or choosing its best value."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.mixture import BayesianGaussianMixture
from support import run_study, setting, study_in, unfitted, write_study

from competitors import ContaminatedMixture, MClust, TMixture
from rmbc.io.files import UserError
from rmbc.study import score
from rmbc.study.analysis.comparison import margin_of
from rmbc.study.analysis.freezing import freeze
from rmbc.study.analysis.io import read_run, write_run
from rmbc.study.analysis.regression import check_regression
from rmbc.study.analysis.results import Results
from rmbc.study.analysis.tuning import with_tuned
from rmbc.study.data.dataset import generate
from rmbc.study.replay import replay
from rmbc.study.report import factorial_tables, tables
from rmbc.study.report.console import findings
from rmbc.study.report.markup import render
from rmbc.study.report.win_loss import custom_win_losses

pytestmark = pytest.mark.usefixtures("in_tmp")
OURS = {"study": "s.yaml", "only_scenarios": "Two"}
CODE = """
import types
import numpy as np
def cut(X, at=2):
    return X[:, 0] > at
def quitter(X):
    if len(X) == 61 or np.mean(np.abs(X[:, 0] - 2) < 0.5) > 0.05:
        raise RuntimeError("no convergence")
    return cut(X)
def blind(X):
    parts = {"weights_": [0.5, 0.5], "means_": [[0, 0], [4, 0]], "covariances_": [np.eye(2)] * 2}
    return types.SimpleNamespace(**parts, labels_=cut(X))
def fixed(rng):
    labels = np.arange(60) % 2
    return np.random.default_rng(0).normal(size=(60, 2)) + [4, 0] * labels[:, None], labels
"""
FAR = {"contamination": 0.1, "outliers": {"box": [[20, 30], [20, 30]], "count": "fixed"}}


def results_of(replications=12, **keys):
    return Results.of(*run_study("out", replications=replications, **OURS | keys))


def message_of(results):
    return findings(results, custom_win_losses(results))


def bold(table):
    lines = (line for block in table.blocks for part in block.sections.values() for line in part)
    return {line.head.value for line in lines if any(entry.best for entry in line.entries)}


def test_one_labelling_gives_a_custom_methods_mcr_and_sensitivity():
    blind = {"function": "mine.py:blind"}
    write_study(CODE, {"mine": blind, "relabelled": blind | {"labels": "ellipsoids"}})
    results = results_of(scenarios={"Two": FAR}, conditions="contaminated")
    rows = dict(iter(results.rows.groupby("method")))
    assert set(rows["mine"]["sensitivity"]) == {0}
    for name in ("mcr", "sensitivity", "specificity"):  # these are the true parameters
        assert list(rows["relabelled"][name]) == list(rows["truth"][name])
    assert [tables.method_marks(results, name) for name in ("mine", "relabelled")] == ["ko", "ke"]
    with pytest.raises(UserError, match="ellipsoids needs a fit with weights_"):
        results_of(methods={"plain": {"function": "mine.py:cut", "labels": "ellipsoids"}})


def test_score_keeps_the_papers_protocol_only_for_our_estimators():
    dataset = generate(setting("SideNoise2"), 1)
    ours = MClust(2).fit(dataset.X[dataset.labels >= 0])
    ours.labels_ = ours.predict(dataset.X)
    names = "weights_", "means_", "covariances_", "labels_"
    theirs = SimpleNamespace(**{name: getattr(ours, name) for name in names})
    assert score(dataset, theirs)["sensitivity"] == 0
    assert score(dataset, ours)["sensitivity"] > 90
    assert (
        score(dataset, theirs, labels="ellipsoids")["mcr"] == score(dataset, ours)["mcr_ellipsoid"]
    )


def test_a_run_that_was_frozen_with_two_labellings_passes_the_check_but_still_guards():
    write_study(CODE, {"mine": {"function": "mine.py:blind"}}, conditions="contaminated")
    keys = OURS | {"scenarios": {"Two": FAR}}
    freeze(run_study("out", **keys)[0])
    rows, record = read_run(folder := Path("results/reference"))
    rows.loc[rows["method"] == "mine", ["sensitivity", "outliers_by"]] = 100, "ellipsoids"
    write_run(folder, rows, record)
    check_regression(study_in("out", **keys), 1)
    Path("mine.py").write_text(CODE.replace("labels_=cut(X)", "labels_=cut(X) - 2 * (X[:, 1] > 9)"))
    with pytest.raises(UserError, match="drifted"):
        check_regression(study_in("out", **keys), 1)


def test_a_method_that_gives_up_on_hard_data_does_not_look_best():
    write_study(CODE, {"quitter": {"function": "mine.py:quitter"}})
    results = results_of(30, sweep={"n": [60, 70]})
    means = results.summary.query("metric == 'mcr'").groupby("method")["mean"].mean()
    assert means["quitter"] < means["mine"]
    assert bold(tables.study_tables(results)[1]) - {"truth"} == {"mine"}
    assert bold(factorial_tables.overall_table(results)) == {"mine"}
    marginal = render("table.md", table=factorial_tables.marginal_table(results))
    assert all(
        "**" not in line.split("|")[4]
        for line in marginal.splitlines()
        if "±" in line[1:] and line[0] == "|"
    )
    assert f"quitter ({len(results.failures)} failed)" in message_of(results)
    results = results_of(30, sweep={"n": [60, 61]})  # it has no result at all in the second
    for table in (results.comparison, results.overall):
        assert set(table.query("method == 'quitter' and metric == 'mcr'")["verdict"]) == {"worse"}
    ranks = results.ranks.query("metric == 'mcr'").set_index("method")["mean_rank"]
    assert ranks["mine"] < ranks["quitter"]


def test_the_headline_names_the_strongest_rival_and_every_measure():
    at = {"poor": -1, "mine": 1, "fair": 0, "good": 2}
    methods = {name: {"function": "mine.py:cut", "params": {"at": x}} for name, x in at.items()}
    measures = {"measures": ["mcr", "ari", "mcr_all", "kld", "mean_error", "seconds"]}
    write_study(CODE, methods, baseline="poor", tables=measures)
    fixed = {"generator": "mine.py:fixed", "missing": 0.01}
    results = results_of(only_scenarios="Two,Fixed", scenarios={"Fixed": fixed})
    [mine] = (each for each in custom_win_losses(results) if each.method == "mine")
    assert "Against poor, mine wins 6 of 6" in mine.sentence
    assert "strongest rival, good, it wins 0" in mine.sentence
    message = message_of(results)
    assert all(measure.title in message for measure in results.study.shown_measures)


def test_without_rmbc_no_other_method_is_fitted_to_be_the_baseline():
    write_study(CODE, baseline=None)
    study = study_in("out", **OURS)
    assert (study.fitted, study.baseline) == (["mine", "truth"], "mine")


def tuned_rows(values, **tune):
    """Tune on these MCRs, of the shape (settings, variants, replications)."""
    entry = {"function": "mine.py:cut", "sweep": {"at": list(range(values.shape[1]))}}
    write_study(CODE, {"mine": entry | {"tune": {"measure": "mcr", **tune}}})
    study = study_in("out", **OURS)
    index = [list("AB")[: len(values)], study.tuned["mine@tuned"], 1 + np.arange(values.shape[2])]
    names = ["scenario", "method", "replication"]
    rows = pd.DataFrame({"mcr": values.ravel()}, pd.MultiIndex.from_product(index, names=names))
    rows = rows.reset_index().assign(condition="clean", tuned_from=None)
    entries = {method.name: {"definition": method.definition} for method in study.methods}
    rows = with_tuned(study, rows, entries, [])[0].query("method == 'mine@tuned'")
    return rows.pivot(index="scenario", columns="replication", values="mcr").to_numpy()


@pytest.mark.parametrize("per_setting", [False, True])
def test_the_tuned_row_has_the_fit_that_was_best_on_the_other_replications(per_setting):
    values = np.random.default_rng(0).uniform(0, 10, (2, 4, 7))
    values[0, 1, 2] = np.nan  # a failure, which counts as 100
    found, filled = tuned_rows(values, per_setting=per_setting), np.nan_to_num(values, nan=100)
    for s, r in np.ndindex(2, 7):
        others = np.delete(filled[[s]] if per_setting else filled, r, axis=2)
        np.testing.assert_equal(found[s, r], values[s, others.mean(axis=(0, 2)).argmin(), r])


def test_thirty_useless_values_do_not_come_out_ahead():
    studies = np.random.default_rng(0).normal(10, 1, (20, 1, 30, 20))
    assert studies.mean(axis=3).min(axis=2).mean() < 9.6  # the best, chosen by eye
    assert np.mean([tuned_rows(values).mean() for values in studies]) > 9.9


def test_a_tuned_method_is_compared_and_described_but_not_fitted_or_frozen():
    swept = {"function": "mine.py:cut", "sweep": {"at": [0, 2, 5]}}
    rival = {"function": "mine.py:cut", "sweep": {"at": [0, 4.5]}, "tune": "ari"}
    write_study(CODE, {"mine": swept, "rival": rival}, baseline="rival")
    results_of()
    assert not unfitted(study_in("out", **OURS, methods={"mine": {"tune": "mcr"}}))
    results = results_of(methods={"mine": {"tune": "mcr"}})
    cell = results.comparison.query("method == 'mine@tuned' and metric == 'mcr'").iloc[0]
    assert (cell["baseline"], cell["verdict"]) == ("rival@tuned", "better")
    assert "at = 2 (100 %)" in render("table.md", table=factorial_tables.design_table(results))
    assert [each.method for each in custom_win_losses(results)] == ["mine@tuned", "rival@tuned"]
    assert "replay mine@at=2 " in results.replay_command(next(results.rows.itertuples()))
    freeze(results.study)
    check_regression(results.study, 1)
    assert replay(results.study, "mine@tuned", "Two", "clean", 1)
    with pytest.raises(UserError, match="the key tune of mine has changed"):
        check_regression(study_in("out", **OURS, methods={"mine": {"tune": "ari"}}), 1)
    for tune, message in (("mrc", "Did you mean 'mcr'"), ("n_clusters", "unknown measure")):
        with pytest.raises(UserError, match=message):
            study_in("out", **OURS, methods={"mine": {"tune": tune}})


@pytest.mark.parametrize("contamination", [0, 0.05])
def test_a_heavy_tailed_fit_is_scored_by_its_covariances(contamination):
    two = {"n": 6000, "weights": "equal", "means": [[0, 0], [30, 0]], "covariances": [1, 1]}
    two |= {"degrees_of_freedom": 6, "contamination": contamination}
    two["outliers"] = {"box": [[-9, 39], [-9, 9]]}
    dataset = generate(setting("Two", scenarios={"Two": two}), 1)
    fitted = TMixture(2, random_state=0).fit(dataset.X)
    df = 6 if contamination else fitted.degrees_of_freedom_[:, None, None]
    errors = np.linalg.norm(fitted.covariances_ * df / (df - 2) - np.eye(2), axis=(1, 2))
    assert score(dataset, fitted)["covariance_error"] == pytest.approx(errors.mean())
    assert errors.mean() < 0.2
    if not contamination:
        for other in (ContaminatedMixture(2), BayesianGaussianMixture(n_components=2)):
            other.set_params(random_state=0)
            assert score(dataset, other.fit(dataset.X))["covariance_error"] < 0.25


def test_a_verdict_says_what_error_the_run_could_not_have_seen(capsys):
    write_study(CODE, judge="printed.csv")
    header = "scenario,condition,method,metric,value,replications,se"
    Path("printed.csv").write_text(f"{header}\nTwo,clean,mine,mcr,1.5,3,0.1\n")
    results = results_of(3)
    [tolerance] = results.judged["tolerance"]
    assert "1 of 1 cells agree" in results.headline
    assert f"an error of up to {tolerance:.3g} in Two clean mine mcr" in results.headline
    assert "columns are not used: se" in "".join(capsys.readouterr())


def test_a_fixed_table_with_random_outliers_is_tested_overall():
    fixed = {"generator": "mine.py:fixed", "contamination": 0.1}
    poor = {"poor": {"function": "mine.py:cut", "params": {"at": -1}}}
    write_study(CODE, poor)
    results = results_of(scenarios={"Two": fixed})
    assert results.study.repeating == ["Two clean"]
    verdicts = results.comparison.query("method == 'poor' and metric == 'mcr'")["verdict"]
    assert list(verdicts) == ["undecided", "worse"]
    assert list(results.overall.query("method == 'poor' and metric == 'mcr'")["verdict"]) == [
        "worse"
    ]


def test_the_bands_are_t_intervals():
    assert margin_of(2.0, 5) == pytest.approx(stats.t(4, scale=2).interval(0.95)[1])


@pytest.mark.skipif(sys.platform == "win32", reason="needs a shell")
def test_a_programs_version_is_recorded_and_makes_its_fits_stale():
    Path("version").write_text("Prog 1.0\n")
    script = "awk -F, '{print ($1 > 2)}' $data > $out/labels.csv"
    entry = {"command": ["sh", "-c", script], "version": ["sh", "-c", "cat version"]}
    write_study(CODE, {"outside": entry})
    study, _, record = run_study("out", **OURS)
    assert record["methods"]["outside"]["program_version"] == "Prog 1.0"
    freeze(study)
    Path("version").write_text("Prog 1.1\n")
    assert unfitted(study_in("out", **OURS)) == {"outside"}
    record = run_study("out", **OURS, only_methods="mine")[2]
    assert "program's version" in json.dumps(record["methods"]["outside"]["stale"])
    Path("version").unlink()
    study_in("out", **OURS, only_methods="mine")
    with pytest.raises(UserError, match=r"outside\.version: .* gave no version"):
        study_in("out", **OURS)


def test_only_scenarios_takes_points_of_a_grid():
    write_study(CODE, sweep={"n": [50, 60], "separation": [1, 2]})
    own = {"scenarios": {"Two": {"replications": {"n=50": 3}}}}
    study, whole, _ = run_study("out", **OURS | own)
    freeze(study)
    keys = OURS | own | {"only_scenarios": "Two@separation=2.0@n=60"}
    assert not unfitted(study_in("out", **keys))
    rows = run_study("out", **keys)[1]
    assert set(rows["scenario"]) == {"Two@n=60@separation=2"}
    assert len(rows.merge(whole, on=["scenario", "method", "replication", "mcr"])) == len(rows)
    check_regression(study_in("out", **keys), 1)
    assert len(study_in("out", **keys | {"only_scenarios": "Two@n=50"}).settings) == 2
    with pytest.raises(UserError, match="only_scenarios: unknown point 'Two@n=55'"):
        study_in("out", **keys | {"only_scenarios": "Two@n=55"})
