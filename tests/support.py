"""Data that many tests use."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import yaml
from scipy.optimize import linear_sum_assignment

from rmbc.study.analysis import io
from rmbc.study.analysis.collect import collect
from rmbc.study.cache import journal
from rmbc.study.config.load import load_study
from rmbc.study.design import batches
from rmbc.study.run.jobs import run_batch

ROOT = Path(__file__).parents[1]
# The authors' data sets and R's fits. They are not ours to ship, so their tests may skip.
R_DATA = ROOT.parent / "shared" / "reference"
needs_r_data = pytest.mark.skipif(
    not R_DATA.is_dir(), reason=f"R's reference fits are not in {R_DATA}"
)
PHYTOPLANKTON = R_DATA / "phytoplankton_acoustic_data.RData"

SCENARIOS = [
    "SunSpot5",
    "SideNoise2",
    "SideNoise2H",
    "SideNoise3",
    "RandomScatter",
    "RandomScatterH",
]


def r_cases(replications):
    return [
        (scenario, condition, replication)
        for scenario in SCENARIOS
        for condition in ("clean", "contaminated")
        for replication in range(1, replications + 1)
    ]


def r_dataset(case):
    return dict(np.load(R_DATA / "datasets" / "{}_{}_{}.npz".format(*case)))


def r_fit(case):
    return json.loads((R_DATA / "fits" / ("_".join(map(str, case)) + ".json")).read_text())


R_FITS = [*r_cases(3), ("phytoplankton",)]


def r_problem(case):
    """Return X, K and R's fits, for one of R_FITS."""
    if case == ("phytoplankton",):
        from rmbc.study.phytoplankton import read_data  # noqa: PLC0415

        return read_data(PHYTOPLANKTON), 2, r_fit(case)
    dataset = r_dataset(case)
    return dataset["X"], len(dataset["weights"]), r_fit(case)


def authors_rows(method):
    stored = pd.read_csv(R_DATA / "authors_replications.csv.gz")
    stored = stored[(stored["study"] == "main") & (stored["method"] == method)]
    return stored.set_index(["scenario", "condition", "replication"])


def mcr(truth, labels):
    regular = truth >= 0
    table = (
        pd.crosstab(truth[regular], labels[regular]).drop(columns=-1, errors="ignore").to_numpy()
    )
    return 100 * (1 - table[linear_sum_assignment(-table)].sum() / regular.sum())


def count_authors_mcr(method, make):
    """Count the 120 data sets on which `make(K)` has the authors' MCR."""
    authors, count = authors_rows(method), 0
    for case in r_cases(10):
        dataset = r_dataset(case)
        labels = make(len(dataset["weights"])).fit(dataset["X"]).labels_
        count += abs(mcr(dataset["labels"], labels) - authors.loc[case, "mcr"]) < 1e-5
    print(f"{method} has the authors' MCR on {count} of 120 data sets")
    return count


def blobs(n=300, p=2, spread=1.0, seed=0, outliers=0):
    """Return three separated clusters; the first rows are outliers, labelled -1."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % 3
    X = spread * rng.normal(size=(n, p)) + 10 * labels[:, None] * (-1) ** np.arange(p)
    X[:outliers], labels[:outliers] = rng.uniform(40, 90, (outliers, p)), -1
    return X, labels


def random_covariance(rng, p):
    factor = rng.normal(size=(p, p + 2))
    return factor @ factor.T / p


def rho(t):
    """The paper's loss, with the unrounded coefficients of Yohai and Zamar's optimal one."""
    v = 9 * np.minimum(t, 2.0) ** 2
    middle = np.polyval([0.002, -0.052, 0.432, -0.972, 1.792], v) / 3.25
    return np.select([v <= 4, v <= 9], [v / 6.5, middle], 1.0)


def psi(t):
    return (rho(t + 1e-6) - rho(t - 1e-6)) / 2e-6


def setting(name, condition="contaminated", **overrides):
    [found] = load_study(
        ROOT, {"only_scenarios": name, "conditions": condition, **overrides}
    ).settings
    return found


def fits(method, mcr, **columns):
    cell = {
        "scenario": "S",
        "condition": "clean",
        "method": method,
        "status": "ok",
        "source": "run",
    }
    table = pd.DataFrame({**cell, "replication": range(1, len(mcr) + 1), "mcr": mcr, **columns})
    return io.as_frame(table.to_dict("records"))


def study_in(outdir, **overrides):
    small = {"replications": 2, "only_scenarios": "SideNoise3", "outdir": str(outdir)}
    return load_study(ROOT, {**small, **overrides})


def fit_all(study, cores=1):
    for batch in batches(study):
        run_batch(study, batch, cores)


def unfitted(study):
    """Name the methods that lack a fit."""
    everything = range(1, study.replications + 1)
    return {m.name for m in study.fitted_methods if journal.missing_fits(study, m, everything)}


def run_study(outdir, **overrides):
    study = study_in(outdir, **overrides)
    fit_all(study)
    table, record = collect(study)
    io.write_run(study.folder, table, record)
    return study, table, record


RMBC = [sys.executable, "-P", "-c", "import rmbc.cli; exit(rmbc.cli.main())"]


def rmbc(*words, status=0, **environment):
    """Run the command in a process of its own, and return all that it printed."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    finished = subprocess.run([*RMBC, *words], env=os.environ | environment, timeout=400, **pipes)
    assert finished.returncode == status, finished.stdout
    return finished.stdout


def write_study(code, methods=None, **keys):
    """Write mine.py, and s.yaml with one small scenario. The method `mine` is mine.py:cut."""
    two = {"n": 60, "weights": "equal", "means": [[0, 0], [4, 0]], "covariances": [1, 1]}
    methods = {"mine": {"function": "mine.py:cut"}, **(methods or {})}
    paper = dict.fromkeys(["RMBC", "otrimle", "tclust", "tclustoracle", "mclust"])
    study = {"seed": 1, "replications": 2, "only_scenarios": "Two", "scenarios": {"Two": two}}
    Path("mine.py").write_text(code)
    study |= {"methods": paper | methods, "baseline": "mine", **keys}
    Path("s.yaml").write_text(yaml.safe_dump(study, sort_keys=False))


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def start_snakemake(*words):
    command = [sys.executable, "-m", "snakemake", "--rerun-incomplete", "--cores", "2", "--nolock"]
    return subprocess.Popen(
        [*command, *words],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def snakemake(*words, status=0):
    process = start_snakemake(*words)
    output = process.communicate()[0]
    assert process.returncode == status, output
    return output


def assert_same_labelled_rows(then, now):
    """Compare the rows.csv of two folders. The later one may have further columns at its end."""
    old, new = (pd.read_csv(folder / "rows.csv") for folder in (then, now))
    pd.testing.assert_frame_equal(old, new.iloc[:, : old.shape[1]])
