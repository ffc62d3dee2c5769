"""A stored fit is that of the code in its name, whatever is edited and whenever."""

import importlib
import os
from dataclasses import replace
from pathlib import Path

import pytest
from support import fit_all, run_study, study_in

from rmbc.io.files import UserError
from rmbc.study.analysis.collect import collect
from rmbc.study.cache import fingerprint, journal
from rmbc.study.run import jobs

FIT = "class Mine:\n    def fit(self, X):\n        {}\n        self.labels_ = X[:, 0] > cut.AT\n"
INSERT = "import sys; sys.path.insert(0, 'lib')"
BY_PATH = (
    "import importlib.util as u; spec = u.spec_from_file_location('cut', 'lib/cut.py'); "
    "cut = u.module_from_spec(spec); spec.loader.exec_module(cut)"
)
MINE = {
    "methods": {"mine": {"class": "mine.py:Mine"}},
    "only_methods": "mine",
    "conditions": "clean",
}


def write(path, text):
    """Write a file and keep its time, as an edit within the same second does."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)
    os.utime(path, (1e9, 1e9))
    importlib.invalidate_caches()


def mcr(**overrides):
    _, rows, record = run_study("out", **{**MINE, **overrides})
    return rows.query("method == 'mine'")["mcr"].mean(), record["methods"]["mine"]["source_hash"]


@pytest.mark.parametrize(
    ("at_top", "in_fit", "helper"),
    [
        (f"{INSERT}; import cut", "pass", "lib/cut.py"),
        ("", f"{INSERT}; cut = __import__('cut')", "lib/cut.py"),
        ("from space.inner import cut", "pass", "space/inner/cut.py"),
        (BY_PATH, "pass", "lib/cut.py"),
    ],
    ids=["sys.path", "while fitting", "namespace package", "by path"],
)
def test_an_edit_to_any_import_is_refitted(in_tmp, capsys, at_top, in_fit, helper):
    write("mine.py", f"{at_top}\n{FIT.format(in_fit)}")
    write(helper, "AT = 11")
    first = mcr()
    write(helper, "AT = 99")
    second = mcr()
    assert second[0] > first[0] + 20
    assert second[1] != first[1]
    write(helper, "AT = 11  # as it was")
    capsys.readouterr()
    assert mcr() == first
    assert "mine 1-2: 0 fits to do" in capsys.readouterr().out


@pytest.mark.parametrize("line", ["import cut", "cut = __import__('cut')"])
def test_an_upgraded_library_changes_the_methods_folder(in_tmp, monkeypatch, line):
    write("site-packages/cut.py", "AT = 11")
    write("site-packages/cut-1.dist-info/top_level.txt", "cut")
    write("mine.py", f"{line}\n{FIT.format('pass')}")
    monkeypatch.syspath_prepend(in_tmp / "site-packages")
    folders = []
    for version in (1, 2):
        write("site-packages/cut-1.dist-info/METADATA", f"Name: cut\nVersion: {version}\n")
        monkeypatch.setattr(fingerprint, "MEMO", {})
        study = study_in("out", **MINE)
        fit_all(study)
        folders.append(journal.method_key(study.method("mine")))
    assert folders[0] != folders[1]


def test_a_librarys_module_under_another_name_is_recorded_by_version(in_tmp, monkeypatch):
    # As SciPy's extensions do. A path would make the frozen rows stale on any other machine.
    write("site-packages/knife/blade.py", "import sys; sys.modules['cut'] = sys.modules[__name__]")
    write("site-packages/knife/__init__.py", "from knife import blade; blade.AT = 11")
    write("site-packages/knife-1.dist-info/top_level.txt", "knife")
    write("site-packages/knife-1.dist-info/METADATA", "Name: knife\nVersion: 1\n")
    write("mine.py", FIT.format("__import__('knife'); cut = __import__('cut')"))
    monkeypatch.syspath_prepend(in_tmp / "site-packages")
    monkeypatch.setattr(fingerprint, "MEMO", {})
    _, _, record = run_study("out", **MINE)
    assert record["methods"]["mine"]["imports"] == {"library:knife": "1"}


@pytest.mark.parametrize("edited", ["mine.py", "lib/cut.py"])
def test_a_job_refuses_code_that_changed_after_the_run_began(in_tmp, edited):
    write("mine.py", f"{INSERT}; import cut\n{FIT.format('pass')}")
    write("lib/cut.py", "AT = 11")
    study = study_in("out", **MINE)
    fit_all(replace(study, replications=1))
    write(edited, Path(edited).read_text() + "\nEDITED = 1")
    with pytest.raises(
        UserError, match=f"^methods.mine: {edited} changed after the run began.*again.$"
    ):
        fit_all(study)
    assert journal.missing_fits(study, study.method("mine"), range(2, 3))


def test_a_command_that_is_edited_between_its_fits_is_refused(in_tmp):
    write("mine.sh", 'sed "s/.*/0/" "$1" > "$2/labels.csv"; echo >> mine.sh\n')
    study = study_in("out", **{**MINE, "methods": {"mine": {"command": "sh mine.sh $data $out"}}})
    with pytest.raises(UserError, match=r"mine\.sh changed"):
        fit_all(study)


def test_a_job_refuses_other_scoring_code_or_libraries(in_tmp):
    study = study_in("out")
    truth = study.method("truth")
    for name in ("builtin:rmbc/study/run/measures.py", "library:numpy"):
        assert name in truth.dependencies
        other = replace(truth, dependencies={**truth.dependencies, name: "other"})
        with pytest.raises(UserError, match=name.partition(":")[2]):
            fit_all(replace(study, methods=[other]))


@pytest.mark.slow
def test_versions_and_hardware_are_those_of_the_fits(in_tmp, monkeypatch):
    for machine, replications in (("first", 2), ("second", 3)):
        monkeypatch.setattr(jobs, "hardware", lambda name=machine: name)
        study, _, _ = run_study("out", only_methods="RMBC", replications=replications)
    monkeypatch.setattr(jobs, "hardware", lambda: "the summary's")
    record = collect(study)[1]["methods"]["RMBC"]
    assert record["hardware"] == "first"
    assert [(e["hardware"], e["fits"]) for e in record["environments"]] == [
        ("first", 4),
        ("second", 2),
    ]


@pytest.mark.parametrize("second", ["b", "other.a"])
@pytest.mark.parametrize("line", ["import {} as {}", "{1} = importlib.import_module('{0}')"])
def test_two_imported_files_that_exchange_their_contents_are_a_change(in_tmp, line, second):
    top = ["import importlib", line.format("a", "cut"), line.format(second, "unused")]
    write("mine.py", "\n".join([*top, FIT.format("pass")]))
    outcomes = []
    for values in ((11, 99), (99, 11)):
        for module, at in zip(("a", second), values, strict=True):
            write(module.replace(".", "/") + ".py", f"AT = {at}")
        outcomes.append(mcr())
    assert outcomes[1][0] > outcomes[0][0] + 20
    assert outcomes[1][1] != outcomes[0][1]
