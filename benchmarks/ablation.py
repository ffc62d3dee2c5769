"""Switch each of RobustMixture's rules off in turn, and print what is lost.

The rules are switched off by editing a copy of the source. The columns are the share of bad fits
on the random designs, the mean `mcr_all` on the other studies, and the mean ARI on real data, all
in percent. With `--tests`, it prints instead the first test that fails without each rule.
"""

import argparse
import contextlib
import json
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from ablation_rules import RULES
from checkouts import ROOT, Checkout
from robust_mixture import ari, labelled_sets

from rmbc import RobustMixture
from rmbc.study import score
from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate
from rmbc.study.setting import Setting

STUDIES = ["small", "assumptions", "breakdown", "coretto_hennig_2017"]
TESTS = ["tests/rmbc/robust/test_rules.py", "tests/rmbc/robust"]  # the quickest first
BAD = 5  # points of mcr_all above the truth's


def _simulated(setting: Setting, replication: int, knows_k: bool, count_bad: bool) -> float:
    dataset = generate(setting, replication)
    model = RobustMixture(
        dataset.n_clusters if knows_k else "auto", random_state=dataset.method_seed
    )
    with warnings.catch_warnings(action="ignore"):
        wrong = score(dataset, model.fit_predict(dataset.X))["mcr_all"]
    if not count_bad or dataset.truth is None:
        return wrong
    return 100.0 * (wrong > score(dataset, dataset.truth.classify(dataset.X))["mcr_all"] + BAD)


def _real(X: np.ndarray, classes: np.ndarray, method: str, change: str, seed: int) -> float:
    return 100 * ari(X, classes, method, change, seed)


def _settings(study: str | None, seed: int) -> list[Setting]:
    given = {"study": str(ROOT / "config/studies" / f"{study}.yaml")} if study else {}
    return list(load_study(ROOT, given | {"seed": seed, "judge": "none"}).settings)


def _cases(options: argparse.Namespace) -> Iterator[tuple[str, object]]:
    """Yield each fit to make, with the name of the column that it counts in."""
    simulated, real = joblib.delayed(_simulated), joblib.delayed(_real)
    many, few = range(1, options.replications + 1), range(1, options.replications // 4 + 1)
    for setting in _settings("random", options.seed):
        yield from (("random", simulated(setting, r, True, True)) for r in many)
        yield from (("random, no K", simulated(setting, r, False, True)) for r in few)
    for study in [None, *STUDIES]:
        for setting in _settings(study, options.seed):
            yield from (("studies", simulated(setting, r, True, False)) for r in few)
    for folder in options.data:
        for X, classes in labelled_sets(folder).values():
            if len(set(classes) - {"outlier"}) > 1:
                for seed, change in enumerate(["none", "outliers"]):
                    yield folder.name, real(X, classes, "RobustMixture", change, seed)
                yield f"{folder.name}, no K", real(X, classes, "auto", "none", 0)


def measure(options: argparse.Namespace) -> None:
    """Print each fit's column and result as JSON, for the package that Python imports."""
    wanted = {"given": [False], "auto": [True], "both": [False, True]}[options.k]
    cases = (case for case in _cases(options) if case[0].endswith("no K") in wanted)
    columns, fits = zip(*cases, strict=True)
    print(json.dumps(list(zip(columns, joblib.Parallel(options.jobs)(fits), strict=True))))


@contextlib.contextmanager
def _without(rule: str, checkout: Checkout) -> Iterator[None]:
    name, old, new = RULES[rule]
    file = checkout.folder / "rmbc/_robust" / name
    source = file.read_text()
    if source.count(old) != 1:
        raise SystemExit(f"The edit for '{rule}' no longer fits {name}. Update ablation_rules.py.")
    file.write_text(source.replace(old, new))
    yield
    file.write_text(source)


def _output(checkout: Checkout, *arguments: object) -> str:
    # Cached bytecode would miss an edit that keeps the file's length and second.
    return checkout.start("-B", *arguments, stdout=subprocess.PIPE).communicate()[0]


def _results(checkout: Checkout, options: argparse.Namespace) -> pd.Series:
    given = [f"--{name}={getattr(options, name)}" for name in ("k", "replications", "seed", "jobs")]
    folders = [folder.resolve() for folder in options.data]
    text = _output(checkout, "benchmarks/ablation.py", "--measure", *given, "--data", *folders)
    columns, values = zip(*json.loads(text), strict=True)
    return pd.Series(values, columns)


def _print_changes(checkout: Checkout, options: argparse.Namespace) -> None:
    complete = _results(checkout, options)
    means = complete.groupby(level=0, sort=False).mean()
    print(f"{'':22}" + "".join(f"{name:>18}" for name in means.index))
    print(f"{'all rules':22}" + "".join(f"{value:18.1f}" for value in means), flush=True)
    for rule in options.rules:
        with _without(rule, checkout):
            changes = (_results(checkout, options) - complete).groupby(level=0, sort=False)
        cells = zip(changes.mean(), changes.sem(), strict=True)
        print(f"{rule:22}" + "".join(f"{m:+.1f} ± {e:.1f}".rjust(18) for m, e in cells), flush=True)


def _print_failures(checkout: Checkout, options: argparse.Namespace) -> None:
    for rule in options.rules:
        with _without(rule, checkout):
            text = _output(checkout, "-m", "pytest", "-qx", "--keep-duplicates", *TESTS)
        failed = [
            line.split("::")[1].split(" - ")[0]
            for line in text.splitlines()
            if line.startswith("FAILED")
        ]
        print(f"{rule:22}{failed[0] if failed else 'no test fails'}", flush=True)


def main() -> None:
    """Run the ablation."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rules", nargs="*", choices=RULES, default=list(RULES))
    parser.add_argument("--data", type=Path, nargs="*", default=[], help="folders of labelled sets")
    parser.add_argument("--replications", type=int, default=12, help="of each random setting")
    parser.add_argument("--k", choices=["given", "auto", "both"], default="both")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--tests", action="store_true")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options)
    with tempfile.TemporaryDirectory() as scratch:
        report = _print_failures if options.tests else _print_changes
        report(Checkout.of(None, Path(scratch)), options)


if __name__ == "__main__":
    main()
