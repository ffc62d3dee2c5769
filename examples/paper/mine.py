"""A method, a generator, a measure and a figure of one's own. paper.yaml makes a study of them."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats
from sklearn.cluster import KMeans


def draw(rng: np.random.Generator, n: int, skew: float) -> tuple[np.ndarray, np.ndarray]:
    """Draw three clusters of unit variance, which are normal at skew 0."""
    labels = rng.integers(3, size=n)
    centres = np.array([[0, 0], [6, 0], [3, 5]])
    return centres[labels] + stats.pearson3.rvs(skew, size=(n, 2), random_state=rng), labels


def cluster(X: np.ndarray, k: int, seed: int, fence: float) -> np.ndarray:
    """Run k-means on the denser rows; an outlier lies `fence` median distances from its centre."""
    gaps = np.sort(np.linalg.norm(X[:, None] - X, axis=2), axis=1)[:, 10]
    kmeans = KMeans(k, n_init=3, random_state=seed).fit(X[gaps <= np.quantile(gaps, 0.7)])
    distances = kmeans.transform(X).min(axis=1)
    return np.where(distances > fence * np.median(distances), -1, kmeans.predict(X))


def false_alarms(dataset: Any, result: Any) -> float:
    """Give the percentage of regular rows that are labelled as outliers."""
    return 100 * np.mean(result.labels[dataset.labels >= 0] == -1)


def trade_off(rows: pd.DataFrame, summary: pd.DataFrame) -> Figure:
    """Draw each method's mean sensitivity against its false alarms."""
    fits = rows[~rows["method"].isin(["truth", "fenced@tuned"])]
    means = fits.groupby("method")[["false_alarms", "sensitivity"]].mean()
    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.add_subplot(xlabel="False alarms, %", ylabel="Sensitivity, %", xmargin=0.3)
    for method, (x, y) in means.iterrows():
        axes.plot(x, y, "ko")
        axes.annotate(
            str(method).removeprefix("fenced@"), (x, y), (5, -3), textcoords="offset points"
        )
    return figure
