"""YAML is read as its author meant it, or refused with a request for quotes."""

import csv
import gzip
from pathlib import Path

import pytest
from support import ROOT, fit_all, rmbc, study_in, write_study

from rmbc.io.files import UserError
from rmbc.study.analysis.collect import collect
from rmbc.study.analysis.results import Results
from rmbc.study.config.load import load_study
from rmbc.study.config.yaml_io import normalise_values, read_settings, read_yaml
from rmbc.study.data.dataset import generate
from rmbc.study.report.html import write_report

pytestmark = pytest.mark.usefixtures("in_tmp")
CUT = "def cut(X, word=None):\n    return X[:, 0] > 2\n"
FREE = [
    "methods: {m: {sweep: {x: [VALUE]}}}",
    "methods: {m: {params: {x: [VALUE]}}}",
    "scenarios: {S: {params: {x: [VALUE]}}}",
    "sweep: {x: [VALUE]}",
]


def read(text):
    Path("s.yaml").write_text(text, encoding="utf-8")
    value = normalise_values(read_yaml(Path("s.yaml")))
    while isinstance(value, dict):
        [value] = value.values()
    return value


@pytest.mark.parametrize("place", FREE)
@pytest.mark.parametrize(
    "text", ["no", "ON", "1:4", "1:30.5", "025", "08", "2026_01_15", "None", "inf"]
)
def test_a_value_that_may_be_text_needs_quotes_and_then_is_text(place, text):
    with pytest.raises(UserError, match=rf"\.x: {text} is ambiguous.*quotes"):
        read(place.replace("VALUE", text))
    assert read(place.replace("VALUE", f"'{text}'")) == [text]


@pytest.mark.parametrize("place", FREE)
def test_plain_values_have_their_plain_meaning(place):
    written = "true, null, 0, -3, 0.25, -.5, 1e-3, 10_000, '1e-3', full, 2026-1-5, 2026-13-45, ="
    meant = [True, None, 0, -3, 0.25, -0.5, 0.001, 10000, "1e-3", "full"]
    assert read(place.replace("VALUE", written)) == [*meant, "2026-1-5", "2026-13-45", "="]


@pytest.mark.parametrize("text", ["2026_01_15", "007", "1.10", "1e3", "no", "12:30", "2026-01-15"])
def test_names_and_paths_stay_as_they_were_written(text):
    assert read(f"outdir: {text}") == read(f"scenarios: {{S: {{label: {text}}}}}") == text
    for key in ("columns", "missing"):
        assert read(f"scenarios: {{S: {{{key}: [{text}]}}}}") == [text]
    assert read(f"methods: {{m: {{command: [{text}]}}}}") == [text]
    assert normalise_values(read_settings([f"outdir={text}"])) == {"outdir": text}


def test_a_fraction_is_a_number_in_a_scenario_and_ambiguous_for_a_method():
    assert read("scenarios: {S: {params: {x: 1/4}}}") == 0.25
    with pytest.raises(UserError, match="1/4 is ambiguous"):
        read("methods: {m: {params: {x: 1/4}}}")


def test_keys_of_a_known_type_keep_yamls_words():
    assert read("scenarios: {S: {header: no}}") is False
    assert (read("time_limit: 1:30"), read("seed: 007")) == (90, 7)
    with pytest.raises(UserError, match="seed: 010 is ambiguous"):
        read("seed: 010")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_may_be_saved_in_any_usual_encoding(encoding):
    Path("s.yaml").write_bytes("title: Ärger über €\r\n".encode(encoding))
    assert read_yaml(Path("s.yaml")) == {"title": "Ärger über €"}


def test_a_tables_columns_and_outlier_label_are_matched_as_written():
    kinds = ["1.1"] * 5 + ["1.10"] * 2 + ["2"] * 5
    rows = "".join(f"{i}.5,{i * i}.5,7,{kind}\n" for i, kind in enumerate(kinds))
    Path("t.csv").write_text(f"NO,NO2,other,kind\n{rows}")

    def dataset(label):
        entry = f"{{file: t.csv, label: kind, columns: [NO, NO2], outlier_label: {label}}}"
        Path("s.yaml").write_text(f"only_scenarios: NO\nscenarios: {{NO: {entry}}}")
        return generate(load_study(ROOT, {"study": "s.yaml"}).settings[0], 1)

    assert dataset("1.10").X.shape == (12, 2)
    assert list(dataset("1.10").labels == -1) == [kind == "1.10" for kind in kinds]
    with pytest.raises(UserError, match=r"No row has the outlier_label '3'\. Choose from 1\.1,"):
        dataset("3")


def test_a_later_configfile_replaces_a_sweep_and_a_path_keeps_its_hash_sign():
    write_study(CUT, sweep={"n": [20, 30, 40]})
    Path("t.yaml").write_text("sweep: {separation: [1, 2]}")
    words = "--configfile", "s.yaml", "--configfile", "t.yaml", "--config", "outdir=results/run #2"
    output = rmbc("run", "-n", "-p", *words)
    assert "x 2 settings x" in output
    assert "results/run #2/summary.csv" in output


def test_a_sweeps_values_stay_text_in_files_and_names():
    values = ["=2+5", "a@b.org", "x@y=1"]
    write_study(CUT, {"mine": {"function": "mine.py:cut", "sweep": {"word": values}}})
    study = study_in("out", study="s.yaml", only_scenarios="Two")
    fit_all(study)
    results = Results.of(study, *collect(study))
    write_report(results)
    assert [results.title(name) for name in study.custom_methods] == [
        f"mine (word = {value})" for value in values
    ]
    texts = [path.read_text() for path in Path("out").glob("*.csv")]
    texts.append(gzip.decompress(Path("out/replications.csv.gz").read_bytes()).decode())
    cells = {cell for text in texts for row in csv.reader(text.splitlines()) for cell in row}
    assert "'=2+5" in cells
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]
    assert {path.stem for path in Path("out/tables").glob("table*")} == {"table2"}


@pytest.mark.parametrize(
    "keys",
    [
        {"replications": 100_000},
        {"replications": 100_000, "sweep": {"n": list(range(100, 1100))}},
        {"sweep": {name: list(range(2, 1000)) for name in ("n", "separation", "noise_features")}},
        {"replications": 11, "max_fits": 659},
    ],
)
def test_one_limit_on_the_fits_serves_every_study(keys):
    with pytest.raises(UserError, match=r"max_fits: the study has .* above the limit"):
        load_study(ROOT, keys)


def test_a_study_at_the_limit_is_accepted():
    assert load_study(ROOT, {"replications": 11, "max_fits": 660}).replications == 11


@pytest.mark.parametrize(("keys", "share"), [({}, 0), ({"bad_by": "mcr_all"}, 1)])
def test_bad_by_chooses_whether_missed_outliers_make_a_fit_bad(keys, share):
    two = {"n": 200, "weights": "equal", "means": [[-4, 0], [8, 0]], "covariances": [1, 1]}
    two |= {"contamination": 0.3, "outliers": {"box": [[-9, 9], [20, 30]]}}
    write_study(CUT, scenarios={"Two": two}, conditions="contaminated", **keys)
    study = study_in("out", study="s.yaml", only_scenarios="Two")
    fit_all(study)
    summary = Results.of(study, *collect(study)).summary
    assert set(summary.query("method == 'mine'")["bad_share"]) == {share}
