"""RobustMixture's accuracy: against the truth in stored studies, in finding K, and on real data."""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rmbc import RobustMixture, plot_clusters
from rmbc._missing import with_medians
from rmbc.study.analysis.io import read_csv
from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate
from rmbc.study.setting import Setting

ROOT = Path(__file__).resolve().parents[1]
STORED = [
    "reference",
    "reference-2021",
    "studies/breakdown",
    "studies/assumptions",
    "studies/small",
]
METHODS: dict[str, Callable[..., Any]] = {
    "RobustMixture": RobustMixture,
    "auto": lambda count, random_state: RobustMixture(random_state=random_state),
    "KMeans": lambda *given, **seed: _standardised(KMeans(*given, n_init=10, **seed)),
    "GaussianMixture": lambda *given, **seed: _standardised(GaussianMixture(*given, **seed)),
}
SEEDS = range(3)
CELL_CHANGES = ["unspoiled", "shifted", "multiplied", "coded"]


def _standardised(estimator: Any) -> Any:
    return make_pipeline(StandardScaler(), estimator)


def stored(options: argparse.Namespace) -> None:
    """Print how far each stored mean is from the truth's, and the KLD over RefinedRMBC's."""
    for folder in STORED:
        summary = read_csv(ROOT / "results" / folder / "summary.csv")
        means = summary.pivot_table("mean", ["scenario", "condition"], ["metric", "method"])
        table = {
            f"{metric} - truth's": means[metric, "RobustMixture"] - means[metric, "truth"]
            for metric in ("mcr", "sensitivity")
        }
        table["kld / Refined's"] = means["kld", "RobustMixture"] / means["kld", "RefinedRMBC"]
        print(folder, pd.DataFrame(table).round(2).to_string(na_rep=""), "", sep="\n")


def _excess_clusters(setting: Setting, replication: int) -> int:
    dataset = generate(setting, replication)
    found = RobustMixture(random_state=dataset.method_seed).fit(dataset.X).n_components_
    return found - dataset.n_clusters


def counts(options: argparse.Namespace) -> None:
    """Print how often "auto" finds K on the authors' first 100 data sets of each setting."""
    with joblib.Parallel(-1) as parallel:
        for setting in load_study(ROOT, {}).settings:
            tasks = (joblib.delayed(_excess_clusters)(setting, r) for r in range(1, 101))
            excess = np.array(parallel(tasks))
            print(
                f"{setting.scenario:15}{setting.condition:13} right {np.sum(excess == 0):3}, "
                f"too few {np.sum(excess < 0):2}, too many {np.sum(excess > 0):2}",
                flush=True,
            )


def labelled_sets(folder: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Read each CSV file's rows, with medians in the empty cells, and its column `class`."""
    tables = {file.stem: pd.read_csv(file) for file in sorted(folder.glob("*.csv"))}
    if not tables:
        raise SystemExit(f"{folder} has no CSV files, whose column 'class' is the label.")
    classes = {name: table.pop("class").astype(str).to_numpy() for name, table in tables.items()}
    return {name: (with_medians(t.to_numpy(float)), classes[name]) for name, t in tables.items()}


def _with_bad_cells(X: np.ndarray, kind: str, rng: np.random.Generator) -> np.ndarray:
    """Shift 3 % of the cells by 4 to 10 standard deviations, multiply them, or put a code there."""
    is_bad, signs = rng.random(X.shape) < 0.03, rng.choice([-1, 1], X.shape)
    shifted = X + signs * rng.uniform(4, 10, X.shape) * X.std(axis=0)
    wrong = {"shifted": shifted, "multiplied": X * rng.choice([10, 100], X.shape), "coded": -999}
    return np.where(is_bad, wrong[kind], X)


def ari(X: np.ndarray, classes: np.ndarray, method: str, change: str, seed: int) -> float:
    """Return a method's ARI on the rows that have a class, after a change to the data.

    For the changes in CELL_CHANGES, each outlier counts in its nearest cluster.
    """
    rng, count = np.random.default_rng(seed), len(set(classes) - {"outlier"})
    if change == "outliers":
        low, high, shape = X.min(axis=0), X.max(axis=0), (len(X) // 10, X.shape[1])
        X = np.vstack([X, rng.uniform(2 * low - high, 2 * high - low, shape)])
    elif change in ("deleted", "deleted, then medians"):
        deleted = rng.random(X.shape) < 0.15
        kept = ~deleted.all(axis=1)
        X, classes = np.where(deleted, np.nan, X)[kept], classes[kept]
        X = X if change == "deleted" else with_medians(X)
    elif change in CELL_CHANGES[1:]:
        X = _with_bad_cells(X, change, rng)
    with warnings.catch_warnings(action="ignore"):
        labels = (model := METHODS[method](count, random_state=seed)).fit_predict(X)
    if change in CELL_CHANGES:
        labels = model.predict_proba(X).argmax(axis=1)
    scored = np.flatnonzero(classes != "outlier")
    return adjusted_rand_score(classes[scored], labels[scored])


def _timed_ari(*arguments: Any) -> tuple[float, float]:
    began = time.process_time()
    return ari(*arguments), time.process_time() - began


def _print_aris(folder: Path, methods: list[str], changes: list[str]) -> None:
    sets = {n: s for n, s in labelled_sets(folder).items() if len(set(s[1]) - {"outlier"}) > 1}
    cases = list(itertools.product(sets, methods, changes, SEEDS))
    table = pd.DataFrame(cases, columns=["data", "method", "change", "seed"])
    fits = [joblib.delayed(_timed_ari)(*sets[name], *rest) for name, *rest in cases]
    table[["ari", "seconds"]] = joblib.Parallel(-1)(fits)
    means = table.pivot_table("ari", "data", ["change", "method"], sort=False)
    seconds = table.groupby(["change", "method"])["seconds"].sum()
    means.loc["mean"], means.loc["all seconds"] = means.mean(), seconds
    print(means.round(3).to_string())


def real(options: argparse.Namespace) -> None:
    """Print the mean ARI over three seeds, without and with 10 % outliers in 3 times the range."""
    _print_aris(options.data, options.methods, ["none", "outliers"])


def cells(options: argparse.Namespace) -> None:
    """Print the mean ARI of every row's nearest cluster, with 3 % of the cells spoiled."""
    _print_aris(options.data, [m for m in options.methods if m != "KMeans"], CELL_CHANGES)


def missing(options: argparse.Namespace) -> None:
    """Print the mean ARI with 15 % of the cells deleted, and with medians in their place."""
    _print_aris(options.data, ["RobustMixture"], ["deleted", "deleted, then medians"])


def ranking(options: argparse.Namespace) -> None:
    """Print the AUROC of `outlyingness` on the sets that have one class and real outliers."""
    for name, (X, classes) in labelled_sets(options.data).items():
        kinds: Any = (1, "auto"), (1, False), ("auto", "auto")
        for count, log in kinds if len(set(classes) - {"outlier"}) == 1 else ():
            with warnings.catch_warnings(action="ignore"):
                scores = RobustMixture(count, log=log, random_state=0).fit(X).outlyingness(X)
            area = roc_auc_score(classes == "outlier", scores)
            print(f"{name:14}{count:>5} log={log!s:6}{area:.2f}")


def wide(options: argparse.Namespace) -> None:
    """Print the seconds of a fit to 300 rows of 200 columns, after one that compiles."""
    X = np.random.default_rng(0).normal(size=(300, 200)) + np.arange(300)[:, None] % 3
    for columns in (5, 200):
        began = time.perf_counter()
        RobustMixture(3, random_state=0).fit(X[:, :columns])
    print(f"{time.perf_counter() - began:.1f} s")


def picture(options: argparse.Namespace) -> None:
    """Draw the picture of docs/robust-mixture.md."""
    rng, labels = np.random.default_rng(1), np.arange(450) % 3
    centres = np.array([[3, 20, 9], [5.2, 33, 14], [7.6, 23, 19]])
    X = centres[labels] + rng.normal(size=(450, 3)) * [0.4, 1.8, 1]
    X[:, 0] = np.exp(X[:, 0])
    X[:12] = rng.uniform([0, 0, 30], [7000, 60, 60], (12, 3))
    X[12:20, 1] += 12
    model = RobustMixture(random_state=0).fit(pd.DataFrame(X, columns=["Sales", "Staff", "Age"]))
    figure = Figure((9, 3.6), layout="constrained")
    before, after = figure.subplots(1, 2)
    before.plot(*X[:, :2].T, ".", color="0.4", markersize=4)
    before.set(xlabel="Sales", ylabel="Staff", title="Two columns of a table")
    plot_clusters(model, pd.DataFrame(X, columns=model.feature_names_in_), ax=after, legend=False)
    seen = model._screen.forward(X)[model.bad_cells_.any(axis=1)]
    after.plot(*seen[:, :2].T, "o", color="C3", fillstyle="none", markersize=10, label="a bad cell")
    after.set(title="The fit")
    marks = (each[-2:] for each in after.get_legend_handles_labels())
    figure.legend(*marks, loc="outside lower right", ncols=2, frameon=False)
    figure.savefig(ROOT / "docs/figures/robust_mixture.png", dpi=100)


def main() -> None:
    """Run one of the measurements."""
    functions = stored, counts, real, cells, missing, ranking, wide, picture
    measurements = {each.__name__: each for each in functions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=measurements)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/reference/real")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    measurements[options.what](options)


if __name__ == "__main__":
    main()
