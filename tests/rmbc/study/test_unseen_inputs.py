"""Results follow the files, variables and data that decide them, though no code has changed."""

from pathlib import Path

import pandas as pd
import pytest
from support import ROOT, fit_all, rmbc, study_in, unfitted, write_study

from rmbc.study.analysis.collect import collect, measures_have_changed
from rmbc.study.analysis.freezing import freeze
from rmbc.study.analysis.io import write_run
from rmbc.study.cache import fingerprint
from rmbc.study.data.dataset import generate
from rmbc.study.recheck import recheck
from rmbc.study.run.repeat import call_step

pytestmark = pytest.mark.usefixtures("in_tmp")
TOP = "import json, os, time, joblib\nimport numpy as np, pandas as pd\n"
CUT = TOP + "def cut(X):\n    return X[:, 0] > {}\n"
DRAW = """
def draw(rng):
    labels = rng.integers(2, size=60)
    return rng.normal(size=(60, 2)) + {} * labels[:, None], labels
"""
DRAWN = {"scenarios": {"Two": {"generator": "mine.py:draw"}}}
TWIN = {"twin": {"function": "mine.py:cut"}}


def study(**keys):
    return study_in("out", study="s.yaml", only_scenarios="Two", **keys)


def run(**keys):
    """Do what a run does. Return the methods that it had to fit, and each one's mean MCR."""
    checked = recheck(study(**keys), 2)
    fitted = unfitted(checked) - {"truth"}
    call_step(checked, "fit_all", 1)  # in a new process, which has today's variables
    rows, record = collect(checked)
    write_run(checked.folder, rows, record)
    return fitted, rows.groupby("method")["mcr"].mean()


@pytest.mark.parametrize(
    ("reading", "save"),
    [
        ("np.load('at.npy')", "np.save('at.npy', at)"),
        ("pd.read_csv('at.csv')['at'][0]", "pd.DataFrame({'at': [at]}).to_csv('at.csv')"),
        ("joblib.load('at.pkl')", "joblib.dump(at, 'at.pkl')"),
    ],
    ids=["numpy", "pandas", "joblib"],
)
def test_a_file_that_a_method_reads_counts_as_its_code(reading, save):
    write_study(CUT.format(reading))
    for at in (2, 9, 2):
        exec(TOP + save, {"at": at})
        if at == 9:
            assert unfitted(study()) == {"mine"}  # without a repeated fit
        fit_all(study())
        assert (collect(study())[0].query("method == 'mine'")["mcr"].mean() > 30) == (at == 9)


@pytest.mark.slow
def test_logs_and_caches_make_nothing_stale():
    code = """
def cut(X):
    print(time.time(), file=open("calls.log", "a"))
    open("calls.log").read()
    return joblib.Memory("cache", verbose=0).cache(np.greater)(X[:, 0], 2)
"""
    write_study(TOP + code)
    assert run()[0] == {"mine"}
    assert run()[0] == set()
    assert len(Path("calls.log").read_text().splitlines()) > 2


@pytest.mark.parametrize("gap", ["float(open('gap').read())", "float(os.environ['GAP'])"])
def test_two_methods_are_never_compared_on_different_data(gap, monkeypatch):
    write_study(CUT.format(2) + DRAW.format(gap), TWIN, **DRAWN)
    means = []
    for value, keys in (("5", {"only_methods": "mine"}), ("1", {})):
        Path("gap").write_text(value)
        monkeypatch.setenv("GAP", value)
        means.append(run(**keys)[1])
    assert means[1]["mine"] == means[1]["twin"] > means[0]["mine"] + 20


@pytest.mark.slow
def test_a_script_that_a_command_sources_is_noticed_and_old_fits_come_back():
    script = (
        """. ./lib.sh; awk -F, -v at=$AT '{print ($1 > at) ? 1 : 0}' "$1" > "$2/labels.csv"\n"""
    )
    Path("cut.sh").write_text(script)
    write_study("", {"mine": {"command": "sh cut.sh $data $out"}})
    outcomes = []
    for at in (2, 9, 2):
        Path("lib.sh").write_text(f"AT={at}\n")
        outcomes.append(run())
    assert [fitted for fitted, _ in outcomes] == [{"mine"}, {"mine"}, set()]
    first, second, third = (means["mine"] for _, means in outcomes)
    assert first == third < second - 20


@pytest.mark.slow
def test_a_method_that_is_not_deterministic_is_told_so_once_and_not_refitted(capsys):
    write_study(CUT.format("np.random.default_rng().uniform(0, 4, len(X))"))
    _, first = run()
    for times_told in (1, 0):
        capsys.readouterr()
        fitted, means = run()
        assert "".join(capsys.readouterr()).count("mine is not deterministic") == times_told
        assert (fitted, means["mine"]) == (set(), first["mine"])


@pytest.mark.slow
def test_a_slow_method_is_repeated_only_for_a_reason(monkeypatch):
    code = """
def cut(X):
    print(file=open("calls", "a"))
    time.sleep(0.8)
    return X[:, 0] > float(os.environ["AT"])
"""
    write_study(TOP + code, replications=1)
    monkeypatch.setenv("AT", "2")
    run()
    calls = Path("calls").read_text()
    run()
    assert Path("calls").read_text() == calls
    monkeypatch.setenv("AT", "9")
    assert run()[0] == {"mine"}


@pytest.mark.slow
def test_a_measure_follows_its_file_and_its_variable(monkeypatch):
    code = "def value(dataset, result):\n    return int(open('k').read() + os.environ['K'])\n"
    write_study(CUT.format(2) + code, measures={"value": "mine.py:value"})
    Path("k").write_text("1")
    monkeypatch.setenv("K", "1")
    run()
    assert not measures_have_changed(study())
    monkeypatch.setenv("K", "2")
    assert measures_have_changed(study())
    Path("k").write_text("3")
    assert run()[0] == set()
    assert set(pd.read_csv("out/replications.csv.gz")["value"]) == {32}


@pytest.mark.slow
def test_the_freeze_that_a_failed_check_prints_cures_it():
    write_study(CUT.format("float(os.environ['AT'])"))
    rmbc("run", "freeze", "--configfile", "s.yaml", AT="2")
    check = "run", "regression", "--configfile", "s.yaml"
    advice = rmbc(*check, status=1, AT="9").strip().rpartition("run: rmbc ")[2]
    assert "The stored fits of mine are stale" in rmbc(*advice.split(), AT="9")
    rmbc(*check, AT="9")


@pytest.mark.slow
def test_a_frozen_row_is_marked_when_its_method_gives_another_result(monkeypatch):
    code = CUT.format(2) + "def other(X):\n    return X[:, 0] > float(os.environ['AT'])\n"
    write_study(code, {"other": {"function": f"{Path.cwd()}/mine.py:other"}})
    monkeypatch.setenv("AT", "2")
    run()
    freeze(study())
    assert str(Path.cwd()) not in Path("results/reference/run.json").read_text()
    for at, is_stale in (("2", False), ("9", True)):
        monkeypatch.setenv("AT", at)
        rows = collect(recheck(study(only_methods="mine"), 2))[0]
        assert set(rows.query("method == 'other'")["stale"]) == {is_stale}


@pytest.mark.slow
def test_a_change_that_moves_one_fit_in_many_is_found_once_a_data_file_has_changed():
    code = """
def cut(X):
    time.sleep(0.05)
    return X[:, 0] > (9 if str(X[0, 0]) == os.popen("cat wrong").read() else 2)
"""
    write_study(TOP + code)
    Path("wrong").touch()
    run(replications=30)
    Path("wrong").write_text(str(generate(study().settings[0], 17).X[0, 0]))
    assert run(replications=30)[0] == {"mine"}


def test_plumbing_is_in_no_hash_and_scoring_is():
    hashed = {name for method in study_in("out").methods for name in method.dependencies}
    assert {"builtin:rmbc/study/run/measures.py", "builtin:rmbc/study/setting.py"} <= hashed
    assert not hashed & fingerprint.PLUMBING
    assert {"builtin:rmbc/_compat.py", "builtin:rmbc/study/faults.py"} <= fingerprint.PLUMBING
    assert all((ROOT / name.partition(":")[2]).is_file() for name in fingerprint.PLUMBING)
