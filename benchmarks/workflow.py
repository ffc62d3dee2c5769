"""Time `rmbc run` beside an earlier commit and the floor, in turns, on an idle Linux machine.

The floor is a plain pool of two processes that draws each data set once, fits it and scores it,
with no report. The code is compiled beforehand, except in `empty_cache`. Memory is the peak
of the largest process.
"""

import argparse
import functools
import importlib
import multiprocessing
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from checkouts import Checkout, Timing

from rmbc.study.data.dataset import generate
from rmbc.study.design import Study
from rmbc.study.run import replication

RMBC = "-c", "import rmbc.cli; exit(rmbc.cli.main())", "run", "--cores", "2", "--config"
EXAMPLE = """
only_methods: mine
methods:
  mine:
    class: examples/trimmed_kmeans.py:TrimmedKMeans
    params: {n_clusters: $K, seed: $seed}
"""
SWEEP = (
    f"{EXAMPLE}    sweep: {{trim: {[k / 50 for k in range(1, 13)]}}}\nonly_scenarios: SideNoise3"
)
COMPARE = """
from rmbc.study import compare
from sklearn.mixture import GaussianMixture
compare({"mine": GaussianMixture()}, 10, 2)
"""
# The study's file and its replications. All but the last are timed by default.
CASES = {
    "example_10": (EXAMPLE, 10),
    "example_500": (EXAMPLE, 500),
    "paper_10": ("", 10),
    "nothing_to_do": (EXAMPLE, 10),
    "sweep_of_12": (SWEEP, 6),
    "compare_10": ("", 10),
    "empty_cache": ("", 10),
    "paper_500": ("", 500),
}
WITH_FLOOR = ("example_10", "example_500", "paper_10", "sweep_of_12")
TABLE = r"^RMBC\b"  # a row of the closing table, which is printed together with the verdict


@functools.cache
def _study() -> Study:
    return Study.read(Path("results/run/.study.json"))


def _fit(place: int, number: int) -> None:
    dataset = generate(_study().settings[place], number)
    for method in _study().fitted_methods:
        assert replication.run(method, dataset)["status"] == "ok"


def floor(replications: int) -> None:
    """Do the work of the last run with nothing around it."""
    importlib.import_module("sklearn.base")  # once, before the fork
    tasks = [(i, r + 1) for r in range(replications) for i in range(len(_study().settings))]
    with multiprocessing.get_context("fork").Pool(2) as pool:
        pool.starmap(_fit, tasks, chunksize=1)


def run_case(tree: Checkout, name: str) -> Timing:
    """Time one case from an empty results folder."""
    text, replications = CASES[name]
    (tree.folder / "case.yaml").write_text(text)
    shutil.rmtree(tree.folder / "results/run", ignore_errors=True)
    command = *RMBC, "study=case.yaml", f"replications={replications}"
    if name == "nothing_to_do":
        tree.run(*command)
    if name == "empty_cache":
        shutil.rmtree(tree.folder / "cache")
    return tree.run("-c", COMPARE) if name == "compare_10" else tree.run(*command, until=TABLE)


def fitting_seconds(tree: Checkout) -> float:
    """Return the sum of the seconds of the last run's fits."""
    rows = pd.read_csv(tree.folder / "results/run/replications.csv.gz", low_memory=False)
    return rows.loc[rows["source"] == "run", "seconds"].sum()


def measure(old: Checkout, new: Checkout, name: str) -> Iterator[tuple[str, float, float]]:
    """Yield each figure of one round, before and now."""
    before, now = run_case(old, name), run_case(new, name)
    if name != "compare_10":
        yield "seconds until the table", before.until, now.until
    yield "seconds in all", before.seconds, now.seconds
    if name.startswith("paper"):
        yield "core-seconds of the fits", fitting_seconds(old), fitting_seconds(new)
    if name in WITH_FLOOR:
        least = new.run("benchmarks/workflow.py", "--floor", CASES[name][1]).seconds
        yield "multiple of the floor", before.seconds / least, now.seconds / least
    yield "MB", before.megabytes, now.megabytes


def main() -> None:
    """Print the medians over the rounds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="557963d", metavar="COMMIT")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES)[:-1])
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--floor", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.floor:
        return floor(options.floor)
    with tempfile.TemporaryDirectory() as scratch:
        old, new = (Checkout.of(commit, Path(scratch)) for commit in (options.against, None))
        for tree in (old, new):
            tree.run(*RMBC, "replications=1")  # compiles
        for name in options.only:
            rounds = [each for _ in range(options.rounds) for each in measure(old, new, name)]
            table = pd.DataFrame(rounds, columns=[name, options.against, "now"])
            table["ratio"] = table["now"] / table[options.against]
            print(table.groupby(name, sort=False).median().round(2), end="\n\n", flush=True)
    return None


if __name__ == "__main__":
    main()
