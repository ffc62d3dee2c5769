"""Time the working tree beside the first release, in turns, on an otherwise idle Linux machine."""

import argparse
import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rmbc.study import generate
from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate as generate_from

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "cb50896"
SNAKEMAKE = "-m", "snakemake", "--cores", "2"
Timer = Callable[[str, dict[str, Any], Path], float]


@dataclass(frozen=True)
class Tree:
    """A copy of one version, with a cache of its own."""

    folder: Path

    def start(self, *arguments: object, **options: Any) -> subprocess.Popen[str]:
        """Start Python on this version."""
        own = {"PYTHONPATH": str(self.folder), "RMBC_CACHE_DIR": str(self.folder / "cache")}
        one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command, variables = [sys.executable, *map(str, arguments)], os.environ | own | one_thread
        return subprocess.Popen(command, cwd=self.folder, env=variables, text=True, **options)

    def run(self, *arguments: object) -> tuple[float, float]:
        """Give a command's seconds, and the megabytes of its largest process."""
        shutil.rmtree(self.folder / "results/run", ignore_errors=True)
        with tempfile.TemporaryFile("w+") as log:
            began, process = time.monotonic(), self.start(*arguments, stdout=log, stderr=log)
            _, process.returncode, usage = os.wait4(process.pid, 0)
            if process.returncode:
                log.seek(0)
                sys.exit(log.read())
        return time.monotonic() - began, usage.ru_maxrss / 1024

    def emptied(self) -> "Tree":
        """Delete the compiled code."""
        shutil.rmtree(self.folder / "cache", ignore_errors=True)
        return self

    @contextlib.contextmanager
    def timer(self) -> Iterator[Timer]:
        """Give a function that times fits, all in one process."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with self.start(ROOT / "benchmarks/fit_timer.py", **pipes) as process:
            answers = iter(process.stdout or ())

            def seconds(name: str, params: dict[str, Any], file: Path) -> float:
                print(json.dumps([name, params, str(file)]), file=process.stdin, flush=True)
                return float(next(answers))

            yield seconds


def _show(what: str, before: float, now: float, unit: str = "s") -> None:
    print(f"{what:38}{before:9.2f}{now:9.2f} {unit:2}{before / now:7.2f}", flush=True)


def _rows_file(tree: Tree, n: int) -> Path:
    sized = {"SideNoise3": {"n": n}}
    path = tree.folder / f"{n}.npy"
    np.save(path, generate("SideNoise3", "contaminated", 1, seed=1, scenarios=sized).X)
    return path


def fits(old: Tree, new: Tree) -> None:
    """Time the paper's five methods, warm, on ten data sets of each setting."""
    sums: dict[tuple[str, int], float] = defaultdict(float)
    file = new.folder / "X.npy"
    with old.timer() as before, new.timer() as now:
        for replication in range(11):
            for setting in load_study(ROOT, {}).settings:
                dataset = generate_from(setting, replication + 1)
                np.save(file, dataset.X)
                usual = {"n_components": dataset.n_clusters, "random_state": dataset.method_seed}
                methods: dict[str, tuple[str, dict[str, Any]]] = {
                    "RMBC": ("rmbc.RMBC", {}),
                    "otrimle": ("competitors.OTRIMLE", {"start": "svd"}),
                    "tclust": ("competitors.TClust", {"alpha": 0.05}),
                    "tclustoracle": ("competitors.TClust", {"alpha": dataset.contamination}),
                    "mclust": ("competitors.MClust", {}),
                }
                for method, (name, params) in methods.items():
                    for side in (replication % 2, 1 - replication % 2):
                        took = (before, now)[side](name, usual | params, file)
                        sums[method, side] += took * (replication > 0)  # the first may compile
    for method in methods:
        _show(f"120 fits of {method}", sums[method, 0], sums[method, 1])
    totals = [sum(sums[method, side] for method in methods) for side in (0, 1)]
    _show("All five", totals[0], totals[1])


def first_fits(old: Tree, new: Tree) -> None:
    """Time each estimator from an empty cache; a later one beside the first release's RMBC."""
    file, took = _rows_file(new, 1000), {}
    first = ["rmbc.RMBC", "rmbc.RefinedRMBC", "rmbc.KTau", "rmbc.SEstimator"]
    first += ["competitors.TClust", "competitors.OTRIMLE", "competitors.MClust"]
    later = ["rmbc.RobustMixture", "competitors.TMixture", "competitors.ContaminatedMixture"]
    for name in first + later:
        params = {} if name == "rmbc.SEstimator" else {"n_components": 3}
        for tree in (old, new) if name in first else (new,):
            with tree.emptied().timer() as seconds:
                took[tree, name] = seconds(name, params, file)
        before = took.get((old, name), took[old, "rmbc.RMBC"])
        _show(f"First fit of {name.partition('.')[2]}", before, took[new, name])


def large(old: Tree, new: Tree) -> None:
    """Time RMBC on 10^5 and on 10^6 rows."""
    files, params = [_rows_file(new, 10**e) for e in (3, 5, 6)], {"n_components": 3}
    took = []
    for tree in (old, new):
        with tree.timer() as seconds:
            took.append([seconds("rmbc.RMBC", params | {"random_state": 0}, f) for f in files])
    _show("RMBC on 100,000 rows", took[0][1], took[1][1])
    _show("RMBC on 1,000,000 rows", took[0][2], took[1][2])
    _show("The second over the first", took[0][2] / took[0][1], took[1][2] / took[1][1], "")


def table(old: Tree, new: Tree) -> None:
    """Time `rmbc fit -k 3` on a million rows of five columns."""
    rng, file, n = np.random.default_rng(0), new.folder / "table.csv", 10**6
    X = rng.normal(size=(n, 5)) + 6 * rng.integers(3, size=(n, 1))
    X[::20] = rng.uniform(-20, 40, (n // 20, 5))
    for rows in (X[:1000], X):  # the first compiles
        np.savetxt(file, rows, "%.6f", ",", header="a,b,c,d,e", comments="")
        command = "-c", "import rmbc.cli; exit(rmbc.cli.main())", "fit", file, "-k", 3
        before, now = (tree.run(*command) for tree in (old, new))
    _show("rmbc fit on a million rows", before[0], now[0])
    _show("Its memory", before[1], now[1], "MB")


def short_study(old: Tree, new: Tree) -> None:
    """Time the default study with 10 replications and nothing compiled."""
    command = *SNAKEMAKE, "--config", "replications=10"
    before, now = (tree.emptied().run(*command)[0] for tree in (old, new))
    _show("10 replications, nothing compiled", before, now)


PARTS = {f.__name__: f for f in (fits, first_fits, large, table, short_study)}


def _copies(scratch: Path) -> tuple[Tree, Tree]:
    tracked = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT)
    archives = {
        "old": subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT),
        "new": subprocess.check_output(["tar", "-c", "--null", "-T-"], input=tracked, cwd=ROOT),
    }
    for name, archive in archives.items():
        (scratch / name).mkdir()
        subprocess.run(["tar", "-x"], input=archive, cwd=scratch / name, check=True)
    return Tree(scratch / "old"), Tree(scratch / "new")


def main() -> None:
    """Run the chosen parts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    names = parser.parse_args().only
    print(f"{'':38}{RELEASE:>9}{'now':>9}{'ratio':>10}")
    with tempfile.TemporaryDirectory() as scratch:
        old, new = _copies(Path(scratch))
        for name in names:
            PARTS[name](old, new)


if __name__ == "__main__":
    main()
