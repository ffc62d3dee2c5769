"""Time `rmbc run` beside an earlier commit and the floor, in turns, on an idle Linux machine.

The floor is a plain pool of two processes that draws each data set once, fits it and scores it,
with no report. The code is compiled beforehand. Memory is the peak of the largest process.
"""

import argparse
import functools
import importlib
import multiprocessing
import shutil
import statistics
import tempfile
from pathlib import Path

from checkouts import Checkout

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
    "paper_500": ("", 500),
}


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


def run_case(tree: Checkout, name: str) -> tuple[float, float]:
    """Time one case from an empty results folder."""
    text, replications = CASES[name]
    (tree.folder / "case.yaml").write_text(text)
    shutil.rmtree(tree.folder / "results/run", ignore_errors=True)
    command = *RMBC, "study=case.yaml", f"replications={replications}"
    if name == "nothing_to_do":
        tree.run(*command)
    return tree.run("-c", COMPARE) if name == "compare_10" else tree.run(*command)


def main() -> None:
    """Print the median of each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="a8017ca", metavar="COMMIT")
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES)[:-1])
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--no-floor", action="store_true")
    parser.add_argument("--floor", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.floor:
        return floor(options.floor)
    print(f"{'':14}{options.against:>8}     now  faster   floor  now/floor   MB before and now")
    with tempfile.TemporaryDirectory() as scratch:
        old, new = (Checkout.of(commit, Path(scratch)) for commit in (options.against, None))
        for tree in (old, new):
            tree.run(*RMBC, "replications=1")  # compiles
        for name in options.only:
            has_floor = not options.no_floor and name not in (
                "nothing_to_do",
                "compare_10",
                "paper_500",
            )
            rounds = []
            for _ in range(options.rounds):
                timed = [*run_case(old, name), *run_case(new, name)]
                script = "benchmarks/workflow.py", "--floor", CASES[name][1]
                rounds.append([*timed, new.run(*script)[0] if has_floor else float("nan")])
            before, mb_before, now, mb, least = map(statistics.median, zip(*rounds, strict=True))
            print(
                f"{name:14}{before:8.1f}{now:8.1f}{before / now:8.2f}{least:8.1f}"
                f"{now / least:11.2f}{mb_before:9.0f}{mb:6.0f}",
                flush=True,
            )
    return None


if __name__ == "__main__":
    main()
