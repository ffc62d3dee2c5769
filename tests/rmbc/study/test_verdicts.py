import math

import numpy as np
import pytest
from support import ROOT, fits, run_study, setting

from competitors import _partition
from rmbc._validation import count_distinct
from rmbc.study.analysis import collect, io, summary, verdicts
from rmbc.study.analysis.io import read_run
from rmbc.study.analysis.results import Results
from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate
from rmbc.study.run import replication

CELL = "S", "clean", "A", "mcr"


def verdicts_on(mcr, reference):
    cell = summary.summarise(fits("A", mcr), {CELL: reference}).iloc[0]
    return cell["verdict"], cell["reproduction"]


@pytest.mark.parametrize(("sd", "reference_sd"), [(1, 2), (2, 1)])
def test_exact_close_and_differs_at_their_edges(sd, reference_sd):
    reference = verdicts.Reference("10.00", reference_sd, 500, shared_replications=500)
    values = np.tile([-sd, sd], 250) * math.sqrt(499 / 500)
    close = 1.5 * 2 / math.sqrt(500) + 0.005
    for shift, expected in (
        (0.0049, "exact"),
        (-0.0051, "close"),
        (close - 1e-6, "close"),
        (close + 1e-6, "differs"),
        (-close - 1e-6, "differs"),
    ):
        assert verdicts_on(10 + shift + values, reference) == ("agrees", expected)


@pytest.mark.parametrize(("count", "shared"), [(499, 500), (501, 500), (500, None)])
def test_only_the_authors_very_data_sets_get_the_sharp_verdict(count, shared):
    reference = verdicts.Reference("10.00", 1, 500, shared)
    assert verdicts_on(np.full(count, 10.0), reference) == ("agrees", None)


@pytest.mark.parametrize(("with_bug", "expected"), [(False, "exact"), (True, "differs")])
@pytest.mark.slow
def test_refusing_a_lone_row_in_otrimles_start_is_caught(monkeypatch, with_bug, expected):
    if with_bug:
        monkeypatch.setattr(_partition, "_can_start", lambda group: count_distinct(group, 2) > 1)
    study, chosen = load_study(ROOT, {}), setting("SideNoise2", "clean")
    mcr = [
        replication.run(study.method("otrimle"), generate(chosen, r))["mcr"] for r in range(1, 501)
    ]
    reference = verdicts.references(study)["SideNoise2", "clean", "otrimle", "mcr"]
    assert verdicts_on(mcr, reference) == ("agrees", expected)


def test_the_frozen_runs_hold_what_the_docs_say():
    text = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
    stored = io.read_csv(ROOT / "results/reference/summary.csv")["reproduction"].value_counts()
    assert dict(stored).keys() == {"exact", "close"}
    assert f"we match {stored['exact']} to the last printed digit" in text
    assert stored["exact"] >= 112
    independent = io.read_csv(ROOT / "results/reference-2021/summary.csv")
    assert dict(independent["verdict"].value_counts()) == {"agrees": 150}


@pytest.mark.parametrize(
    ("seed", "found"),
    [
        ("authors", "25 cells match the paper to the last printed digit"),
        (2021, "25 of 25 cells agree with the paper within Monte Carlo error"),
    ],
)
def test_a_short_run_says_what_it_showed_and_what_the_frozen_run_found(tmp_path, seed, found):
    study, table, record = run_study(tmp_path, only_methods="RMBC,mclust", seed=seed)
    said = verdicts.headline(study, summary.summarise(table, verdicts.references(study)), record)
    this_run, frozen = said.split("The frozen run found: ")
    assert "With 2 of 500 replications, this run is too short to judge the paper." in this_run
    assert "8 of the 8 fits that it shares with the frozen run are equal." in this_run
    assert "cells" not in this_run
    assert found in frozen


def test_a_short_run_counts_the_fits_that_changed(tmp_path, monkeypatch):
    study, _, _ = run_study(tmp_path, only_methods="RMBC")
    fitted = collect.fitted_rows(study)
    fitted[0].loc[0, "mcr"] += 0.1
    monkeypatch.setattr(collect, "fitted_rows", lambda study: fitted)
    check = collect.collect(study)[1]["against_frozen"]
    assert (check["equal"], check["compared"]) == (3, 4)


def test_the_run_names_the_scenarios_that_are_not_the_authors():
    study = load_study(ROOT, {"scenarios": {"SideNoise3": {"n": 999}}})
    notes = Results.of(study, *read_run(ROOT / "results/reference")).notes
    assert any(note.endswith("drawn with seed 2021: SideNoise3.") for note in notes)
