"""No change slips past the regression check, and no old number is shown as current."""

import json
import platform
import re
from dataclasses import replace
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, fits, rmbc, run_study, study_in, write_study

from rmbc.io.files import UserError
from rmbc.study import diff
from rmbc.study.analysis import summary, verdicts
from rmbc.study.analysis.freezing import check_can_freeze, freeze
from rmbc.study.analysis.io import read_run
from rmbc.study.analysis.regression import check_regression
from rmbc.study.analysis.results import Results
from rmbc.study.cache import fingerprint, hashes
from rmbc.study.config.load import load_study

pytestmark = pytest.mark.usefixtures("in_tmp")
OURS = {"study": "s.yaml", "only_scenarios": "Two"}
FROZEN = Path("results/reference")
CODE = """
def cut(X, share=0):
    return X[:, 0] > (99 if len(X) in {} else 2)
def other(X):
    return X[:, 0] > 1
def value(dataset, result):
    return 1
def draw(rng):
    labels = rng.integers(-1, 2, size=60)
    return rng.normal(size=(60, 2)) + 4 * labels[:, None], labels
"""
OTHER = {"other": {"function": "mine.py:other"}}


def frozen(**keys):
    freeze(run_study("out", **OURS | keys)[0])


def check(**keys):
    check_regression(study_in("out", **OURS | keys), 2)


def edit(old, new, file="mine.py"):
    Path(file).write_text(Path(file).read_text().replace(old, new))


def freeze_elsewhere(key="processor"):
    record = json.loads((FROZEN / "run.json").read_text())
    for entry in record["methods"].values():
        entry[key] = {"numpy": "1"} if key == "versions" else "other"
    (FROZEN / "run.json").write_text(json.dumps(record))


@pytest.mark.parametrize(
    "elsewhere",
    ["processor", "hardware", "versions"],
)
@pytest.mark.slow
def test_any_move_fails_here_and_a_ruined_setting_fails_anywhere(elsewhere, capsys):
    # The folder stands for the machine: it moves fits, and the code is the same.
    write_study(
        CODE.format("[59 * __import__('os').path.isdir('machine')]"),
        sweep={"n": list(range(10, 60))},
    )
    frozen(replications=3)
    Path("machine").mkdir()
    with pytest.raises(UserError, match="drifted"):
        check(replications=2)
    assert "2 of 100 fits moved (0 may)" in capsys.readouterr().out
    freeze_elsewhere(elsewhere)
    check(replications=2)
    if elsewhere == "processor":
        with pytest.raises(UserError, match="drifted"):
            check(regression={"replications": 3})
        assert "(3 may), but 3 of them in Two@n=59 clean (2 may)" in capsys.readouterr().out
        check(regression={"allowance": {"mine": 1}}, replications=3)


@pytest.mark.slow
def test_the_allowance_for_rounding_excuses_no_edit(capsys):
    write_study(CODE.format([]), sweep={"n": list(range(10, 60))})
    frozen()
    freeze_elsewhere()
    edit("in []", "in [1000]")
    check()
    edit("in [1000]", "in [59]")
    with pytest.raises(UserError, match="drifted"):
        check()
    assert "rounding does not explain 2 of them" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new"),
    [("1e-6 * dataset.X.std()", "6e-6 * dataset.X.std()"), ("None", "1e6"), ("1e6", "None")],
)
def test_a_small_measure_that_grows_and_a_value_that_comes_or_goes_are_drift(old, new):
    code = CODE.format([]) + "def small(dataset, result):\n    return {}\n"
    write_study(code.format(old), measures={"small": "mine.py:small"})
    frozen()
    Path("mine.py").write_text(code.format(new))
    with pytest.raises(UserError, match="drifted"):
        check()
    assert "2 of 2 fits moved" in str(diff(FROZEN, "out/regression"))


def test_a_deleted_scenario_fails_though_the_study_names_its_scenarios():
    both = {key: {"generator": "mine.py:draw"} for key in ["Two", "Again"]}
    write_study(CODE.format([]), scenarios=both, only_scenarios=list(both))
    freeze(run_study("out", **OURS | {"only_scenarios": list(both)})[0])
    write_study(CODE.format([]), scenarios={"Two": both["Two"]})
    with pytest.raises(UserError, match="frozen but not configured: Again"):
        check_regression(load_study(ROOT, OURS | {"outdir": "out"}, ["s.yaml"]), 2)


@pytest.mark.parametrize("method", ["svd", "cholesky"])
def test_a_freeze_names_a_draw_that_depends_on_the_processor(method, capsys):
    rows = f"rng.multivariate_normal([0] * 6, 0.5 + 0.5 * np.eye(6), 60, method='{method}')"
    code = "import numpy as np" + CODE.format([]).replace("rng.normal(size=(60, 2))", rows)
    write_study(code, scenarios={"Two": {"generator": "mine.py:draw"}})
    frozen()
    assert ('method="cholesky"' in capsys.readouterr().out) == (method == "svd")


@pytest.mark.slow
def test_the_check_covers_what_the_study_fits_today_and_says_what_it_does_not(capsys):
    rival = {"tclust": {"params": {"alpha": 0.1}, "labels": "trimmed_labels_"}}
    write_study(CODE.format([]), rival)
    freeze(run_study("out", **OURS)[0])
    assert "only_methods" not in (FROZEN / "check.sh").read_text()
    check(seed=5, measures={"value": "mine.py:value"})
    said = capsys.readouterr().out
    assert "Not compared: the data of seed 5, since the frozen run has seed 1" in said
    assert "the measure value, which one side lacks or defines otherwise" in said
    with pytest.raises(UserError, match="no frozen rows of other"):
        check(methods=OTHER)
    edit("alpha: 0.1", "alpha: 0.45", "s.yaml")
    with pytest.raises(UserError, match=r"drifted.*only_methods=tclust$"):
        check()
    assert "alpha from 0.1 to 0.45" in capsys.readouterr().out


def test_keys_of_the_configfile_are_not_repeated_in_commands():
    write_study(CODE.format([]))
    keys = {"seed": 1, "only_scenarios": "Two", "conditions": "clean", "study": "s.yaml"}
    study = load_study(ROOT, keys, ["s.yaml"])
    assert study.command("x", *study.selection).endswith("--config study=s.yaml conditions=clean")


@pytest.mark.slow
def test_a_failed_check_is_short_and_keeps_its_rows():
    write_study(CODE.format([]), sweep={"n": list(range(10, 60))})
    frozen()
    edit("else 2", "else 3")
    words = "run", "regression", "--configfile", "s.yaml"
    output = rmbc(*words, status=1, GITHUB_STEP_SUMMARY="summary.md")
    assert len(output.splitlines()) <= 28
    assert not re.search("snakemake|Error in rule", output, re.IGNORECASE)
    assert re.search(r"The mean MCR % rose from [\d.]+ to", output)
    assert re.search(r"\| mine +\| Two@n=", Path("summary.md").read_text())
    assert len(diff(FROZEN, "results/run/regression").table) > 40


def test_a_measures_helper_is_tracked_wherever_it_is_found():
    write_study(CODE.format([]), OTHER, measures={"value": "m.py:value"})
    Path("src").mkdir()
    Path("src/helper_of_value.py").write_text("VALUE = 1")
    Path("m.py").write_text(
        "import sys; sys.path.insert(0, 'src'); import helper_of_value\n"
        "def value(dataset, result):\n    return helper_of_value.VALUE\n"
    )
    frozen()
    before = study_in("out", **OURS)
    edit("1", "2", "src/helper_of_value.py")
    after = study_in("out", **OURS)
    assert before.custom_measures != after.custom_measures
    assert hashes.report_hash(before) != hashes.report_hash(after)
    values = run_study("new", only_methods="mine", **OURS)[1].groupby("method")["value"].mean()
    assert values["mine"] == 2
    assert np.isnan(values["other"])


@pytest.mark.slow
def test_frozen_rows_do_not_survive_a_change_of_what_the_method_was_told():
    told = {"mine": {"function": "mine.py:cut", "params": {"share": "$nominal_contamination"}}}
    scenario = {"generator": "mine.py:draw", "nominal_contamination": 0.1}
    write_study(CODE.format([]), told | OTHER, scenarios={"Two": scenario})
    frozen()
    assert "mine" in run_study("out", only_methods="other", **OURS)[2]["methods"]
    edit("contamination: 0.1", "contamination: 0.3", "s.yaml")
    for _ in range(2):  # before and after a freeze of the other method
        record = run_study("out", only_methods="other", **OURS)[2]
        assert "mine" not in record["methods"]
        assert "another seed or stated share" in record["notes"][0]
        frozen(only_methods="other")
    assert "other" in run_study("out", only_methods="mine", **OURS)[2]["methods"]


@pytest.mark.slow
def test_a_freeze_keeps_the_other_methods_values_and_says_that_they_are_old(capsys):
    write_study(CODE.format([]), OTHER, measures={"value": "mine.py:value"})
    frozen(replications=3)
    edit("return 1", "return 2")
    frozen(only_methods="mine", replications=3)
    assert "The frozen values of other are kept" in capsys.readouterr().out
    stored = read_run(FROZEN)[0].groupby("method")["value"].mean()
    assert (stored["mine"], stored["other"]) == (2, 1)
    shown = run_study("new", only_methods="mine", **OURS)[1]
    assert shown.query("method == 'other'")["value"].isna().all()
    frozen(only_methods="third", methods={"third": OTHER["other"]})
    counts = read_run(FROZEN)[0]["method"].value_counts()
    assert dict(counts) == {"mine": 3, "other": 3, "third": 2, "truth": 3}


@pytest.mark.slow
def test_a_freeze_stores_what_was_asked_for_or_refuses_before_fitting(capsys):
    freeze(run_study("out", seed=1, only_methods="RMBC")[0])
    assert set(read_run(FROZEN)[0]["method"]) == {"RMBC", "truth"}
    check_regression(study_in("out", seed=1), 1)
    assert "which the freeze left out" in capsys.readouterr().out
    for keys, message in (
        ({"seed": 2}, "holds RMBC with seed 1"),
        ({"scenarios": {"SideNoise3": {"n": 99}}}, "the data of SideNoise3 have changed"),
        ({"only_scenarios": "SunSpot5"}, "SideNoise3 clean, SideNoise3 contaminated would be lost"),
    ):
        with pytest.raises(UserError, match=message):
            check_can_freeze(study_in("out", **{"seed": 1, "only_methods": "mclust"} | keys))
    words = "run", "freeze", "--config", "seed=2", "only_methods=mclust"
    assert rmbc(*words, status=1).startswith("Error: freeze:")
    assert not Path("results/run/fits").exists()


def test_a_freeze_of_the_same_values_renews_only_the_record_and_pins_the_versions():
    write_study("import tqdm\n" + CODE.format([]))
    frozen()
    before = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in FROZEN.glob("*.*")}
    edit("99", "98")
    frozen()
    assert [p.name for p in before if p.read_bytes() != before[p][0]] == ["run.json"]
    assert all(path.stat().st_mtime_ns == before[path][1] for path in FROZEN.glob("*.csv*"))
    pins = (FROZEN / "requirements.txt").read_text()
    assert platform.python_version().startswith((FROZEN / "python-version").read_text().strip())
    for name in ("numpy", "pillow", "pygments"):
        assert f"\n{name}=={metadata.version(name)}\n" in pins
    assert not re.search("^(rmbc|pytest)", pins, re.MULTILINE)


@pytest.mark.parametrize(
    ("file", "old", "new", "counts"),
    [
        ("rmbc/study/types.py", '"MCR %"', '"Error, %"', False),
        ("rmbc/study/types.py", '"KLD"', '"KL"', False),
        (
            "competitors/_tclust.py",
            "clusters ended empty",
            "clusters were left empty",
            False,
        ),
        ("rmbc/study/run/measures.py", '"outliers_by"', '"outliers_from"', True),
        ("rmbc/study/run/measures.py", "-745.0", "-744.0", True),
    ],
)
def test_our_display_text_is_not_hashed(file, old, new, counts):
    text = (ROOT / file).read_text()
    assert old in text
    hashes = {
        fingerprint.file_fingerprint(f"builtin:{file}", each.encode())
        for each in (text, text.replace(old, new))
    }
    assert (len(hashes) == 2) == counts


@pytest.mark.parametrize(
    ("values", "sd", "expected"),
    [
        ([0.04, 0.06] * 50, 0.01, "agrees"),
        ([0.05] * 5 + [np.nan] * 95, 0.01, "undecided"),
        ([0.05] * 99 + [5e9], 0.01, "undecided"),
        ([0.05] * 99 + [5e9], None, "undecided"),
        ([0.0] * 99 + [6.0], None, "agrees"),
    ],
)
def test_a_cell_agrees_only_if_the_run_can_tell(values, sd, expected):
    rows = fits("A", values, status=np.where(np.isnan(values), "failed", "ok"))
    references = {("S", "clean", "A", "mcr"): verdicts.Reference("0.05", sd, 100)}
    assert summary.summarise(rows, references)["verdict"][0] == expected


def test_a_generator_that_ignores_its_rng_is_named_and_wins_nothing():
    code = CODE.format([]).replace(
        "    labels =", "    rng = np.random.default_rng(1)\n    labels ="
    )
    write_study(
        "import numpy as np\n" + code, OTHER, scenarios={"Two": {"generator": "mine.py:draw"}}
    )
    study, rows, record = run_study("out", replications=10, **OURS)
    results = Results.of(study, rows, record)
    assert "all replications are the same data set" in results.cautions[0]
    assert set(results.comparison["verdict"]) == {"undecided"}
    assert "better" in set(
        Results.of(replace(study, repeating=[]), rows, record).comparison["verdict"]
    )
    table = {"scenarios": {"Iris": {"dataset": "iris"}}, "only_scenarios": "Iris"}
    assert study_in("out", **table).repeating == []
