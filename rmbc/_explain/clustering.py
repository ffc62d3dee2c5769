"""A mixture together with the rows that it labelled."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from rmbc._base import MixtureEstimator
from rmbc._kernels.jit import Floats, Integers
from rmbc._validation import column_names
from rmbc.mixture import OUTLIER, OUTLIER_LEVEL, Mixture, full_covariances


@dataclass(frozen=True)
class Clustering:
    """Rows X (n, p), with their `labels` and `probabilities` (n, K), and the mixture behind those.

    The mixture is in the units of X. Its covariances are singular if columns are collinear.
    """

    X: Floats
    names: list[str]
    labels: Integers
    probabilities: Floats
    mixture: Mixture

    @classmethod
    def of(cls, model: Any, X: ArrayLike, level: float | None = None) -> "Clustering":
        """Label the rows with a fitted mixture, or with a Pipeline that ends in one."""
        if isinstance(model, Pipeline):
            steps = [
                (name, step) for name, step in model.steps if step not in (None, "passthrough")
            ]
            if len(steps) == 1:
                return cls.of(steps[0][1], X, level)
            before = Pipeline(steps[:-1])
            clustering = cls.of(steps[-1][1], before.transform(X), level)
            with contextlib.suppress(AttributeError):  # not every step can name its output
                return replace(clustering, names=list(before.get_feature_names_out()))
            return clustering
        check_is_fitted(model)
        if not all(hasattr(model, name) for name in ("weights_", "means_", "covariances_")):
            raise TypeError(
                f"{type(model).__name__} is not a mixture: it needs weights_, means_ and "
                "covariances_. Use an estimator such as RobustMixture."
            )
        mixture = Mixture(
            model.weights_, model.means_, full_covariances(model, *model.means_.shape)
        )
        if isinstance(model, MixtureEstimator):
            labels = model.predict(X, level=level)
        else:
            is_outside = mixture.outside(X, OUTLIER_LEVEL if level is None else level)
            labels = np.where(is_outside, OUTLIER, model.predict(X))
        numbered = [f"x{j}" for j in range(mixture.n_features)]
        names = column_names(X) or getattr(model, "feature_names_in_", numbered)
        rows = X.to_numpy(float, na_value=np.nan) if isinstance(X, pd.DataFrame) else X
        probabilities = model.predict_proba(X)
        return cls(np.asarray(rows, float), list(map(str, names)), labels, probabilities, mixture)

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return len(self.mixture.weights)

    @property
    def variances(self) -> Floats:
        """Each cluster's variance in each column, of the shape (K, p)."""
        return self.mixture.covariances.diagonal(0, 1, 2)
