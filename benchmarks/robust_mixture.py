"""RobustMixture's accuracy: against the truth in stored studies, in finding K, and on real data."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from competitors import OTRIMLE, TClust
from rmbc import RMBC, RefinedRMBC, RobustMixture
from rmbc.study.analysis.io import read_csv
from rmbc.study.config.load import load_study
from rmbc.study.data.dataset import generate
from rmbc.study.types import Setting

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
    "RefinedRMBC": RefinedRMBC,
    "RMBC": RMBC,
    "TClust": TClust,
    "OTRIMLE": OTRIMLE,
}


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


def _real_ari(file: Path, method: str, with_outliers: bool, seed: int) -> float:
    table = pd.read_csv(file)
    classes = table.pop("class").astype(str).to_numpy()
    X, scored = table.to_numpy(float), np.flatnonzero(classes != "outlier")
    if with_outliers:
        low, high, shape = X.min(axis=0), X.max(axis=0), (len(X) // 10, X.shape[1])
        X = np.vstack(
            [X, np.random.default_rng(seed).uniform(2 * low - high, 2 * high - low, shape)]
        )
    with warnings.catch_warnings(action="ignore"):
        labels = METHODS[method](len(set(classes[scored])), random_state=seed).fit_predict(X)
    return adjusted_rand_score(classes[scored], labels[scored])


def real(options: argparse.Namespace) -> None:
    """Print the mean ARI over five seeds, without and with 10 % outliers in 3 times the range."""
    files = sorted(options.data.glob("*.csv"))
    if not files:
        raise SystemExit(f"{options.data} has no CSV files, whose column 'class' is the label.")
    cases = [
        (file, method, added, seed)
        for file in files
        for method in METHODS
        for added in (False, True)
        for seed in range(10, 15)
    ]
    table = pd.DataFrame(cases, columns=["data", "method", "outliers", "seed"])
    table["ari"] = joblib.Parallel(-1)(joblib.delayed(_real_ari)(*case) for case in cases)
    table["data"] = [file.stem for file in table["data"]]
    for added, part in table.groupby("outliers"):
        means = part.pivot_table("ari", "data", "method", sort=False, margins=True)
        print("With outliers" if added else "As they are", means.round(3).iloc[:, :-1], sep="\n")


def main() -> None:
    """Run one of the measurements."""
    measurements = {each.__name__: each for each in (stored, counts, real)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=measurements)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/reference/real")
    options = parser.parse_args()
    measurements[options.what](options)


if __name__ == "__main__":
    main()
