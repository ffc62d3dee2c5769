"""A mixture together with the rows that it labelled."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from rmbc._base import MixtureEstimator
from rmbc._kernels.jit import Floats, Integers
from rmbc._validation import last_step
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
        model, X, names = last_step(model, X)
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
        rows = X.to_numpy(float, na_value=np.nan) if isinstance(X, pd.DataFrame) else X
        probabilities = model.predict_proba(X)
        return cls(np.asarray(rows, float), names, labels, probabilities, mixture)

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return len(self.mixture.weights)

    @property
    def variances(self) -> Floats:
        """Each cluster's variance in each column, of the shape (K, p)."""
        return self.mixture.covariances.diagonal(0, 1, 2)
