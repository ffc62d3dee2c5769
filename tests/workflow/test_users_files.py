"""A run keeps the user's files, and the last good results."""

import gzip
import shutil
from pathlib import Path

import pytest
from support import ROOT, rmbc, study_in, write_study

from rmbc.io.output import Outputs
from rmbc.study import outputs

pytestmark = pytest.mark.usefixtures("blank")
RUN = "run", "--configfile", "s.yaml"
CUT = "def cut(X):\n    return X[:, 0] > 2\n"


def contents(*names):
    return {name: Path("paper", name).read_bytes() for name in names}


@pytest.mark.slow
def test_files_of_the_users_stay_and_one_in_the_way_is_named_before_any_work():
    mine = "figures/drawn.svg", "tables/mine.tex", "datasets/field.csv", "regression/model.R"
    for name in (*mine, "summary.csv"):
        Path("paper", name).parent.mkdir(parents=True, exist_ok=True)
        Path("paper", name).write_text("mine")
    write_study(CUT, outdir="paper", sweep={"n": [50, 60]})
    assert "paper/summary.csv would be replaced" in rmbc(*RUN, status=1)
    assert not Path("paper/fits").exists()
    Path("paper/summary.csv").rename("paper/my summary.csv")
    rmbc("run", "all", "datasets", "freeze", *RUN[1:])
    rmbc("run", "regression", *RUN[1:])
    assert set(contents(*mine, "my summary.csv").values()) == {b"mine"}
    study = study_in("paper", study="s.yaml", only_scenarios="Two")
    for group in ("report", "datasets", "regression"):  # or they would be checked too late
        written = {
            name for name in outputs.outputs(study.folder, group).present() if "/." not in name
        }
        assert written
        assert written <= set(outputs.names_of(study, group))


@pytest.mark.slow
def test_a_failed_run_keeps_the_last_results_and_its_messages_have_no_paths():
    write_study(CUT, outdir="paper")
    rmbc(*RUN)
    names = "report.html", "summary.csv", "replications.csv.gz", "figures/overview.png"
    good = contents(*names)
    Path("mine.py").write_text("import os\ndef cut(X):\n    open(os.path.abspath('absent'))\n")
    assert "Every fit of mine failed" in rmbc(*RUN, status=1)
    assert contents(*names) == good
    rows = gzip.decompress(Path("paper/failed/replications.csv.gz").read_bytes()).decode()
    for text in (rows, Path("paper/failed/report.html").read_text()):
        assert "absent" in text
        assert str(Path.cwd()) not in text


@pytest.mark.parametrize("release", ["format1/results", "a8017ca/project/results/run"])
def test_the_results_of_an_earlier_release_count_as_ours(release):
    shutil.copytree(ROOT / "tests/released" / release, "old")
    Path("old/notes.md").write_text("mine")
    report = Outputs(Path("old"), "report", "outdir")
    report.check(outputs.RUN_FILES)
    assert "notes.md" not in report.present()
    assert set(outputs.RUN_FILES) <= report.present().keys()
