"""A mixture together with the rows that it labelled."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from rmbc._base import MixtureEstimator
from rmbc._kernels.jit import Floats, Integers
from rmbc._robust.estimator import RobustMixture
from rmbc._screening.bad_cells import Verdicts
from rmbc._screening.log_scale import LogScale
from rmbc._screening.screen import Screen, least_values
from rmbc._validation import last_step
from rmbc.mixture import OUTLIER, OUTLIER_LEVEL, Mixture, full_covariances


@dataclass(frozen=True)
class Clustering:
    """Rows X (n, p), with their `labels` and `probabilities` (n, K), and the mixture behind those.

    X and the mixture are on the scale `log`, and the covariances may be singular. `outliers` has
    those rows in the data's units, with their `verdicts`. `nearest` has every row's cluster.
    """

    X: Floats
    names: list[str]
    labels: Integers
    probabilities: Floats
    mixture: Mixture
    log: LogScale
    outliers: Floats
    verdicts: Verdicts
    nearest: Integers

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
        table = X.to_numpy(float, na_value=np.nan) if isinstance(X, pd.DataFrame) else X
        rows, screen = np.asarray(table, float), Screen()
        if isinstance(model, RobustMixture):
            screen, mixture = model._screen, model._seen_mixture
        return cls.judged(model, rows, names, labels, model.predict_proba(X), screen, mixture)

    @classmethod
    def judged(
        cls,
        model: Any,
        rows: Floats,
        names: list[str],
        labels: Integers,
        probabilities: Floats,
        screen: Screen,
        seen: Mixture,
    ) -> "Clustering":
        """Find the bad cells of labelled rows. The mixture is as `seen` through the screen."""
        rows, is_outlier = screen.codes.as_missing(rows), labels == OUTLIER
        if screen.least is None:
            screen = replace(screen, least=least_values(rows, labels))
        verdicts = screen.judge(seen, outliers := rows[is_outlier])
        likeliest = probabilities[is_outlier].argmax(axis=1)
        # Other models' probabilities would let the wrong cell itself choose the cluster.
        is_misled = verdicts.bad.any(axis=1) & (not getattr(model, "_judges_cells", False))
        nearest = labels.copy()
        nearest[is_outlier] = np.where(is_misled, verdicts.clusters, likeliest)
        X, mixture = screen.log.forward(rows), screen.moments(seen)
        return cls(
            X, names, labels, probabilities, mixture, screen.log, outliers, verdicts, nearest
        )

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return len(self.mixture.weights)

    @property
    def variances(self) -> Floats:
        """Each cluster's variance in each column, of the shape (K, p)."""
        return self.mixture.covariances.diagonal(0, 1, 2)

    def with_sound_cells(self) -> "Clustering":
        """Return the rows without their bad cells. Only those that lie out wholly stay outliers."""
        outliers, bad = np.flatnonzero(self.labels == OUTLIER), self.verdicts.bad
        X, labels = self.X.copy() if bad.any() else self.X, self.nearest.copy()
        rows, columns = np.nonzero(bad)
        if len(rows):
            X[outliers[rows], columns] = np.nan
        labels[outliers[~bad.any(axis=1)]] = OUTLIER
        return replace(self, X=X, labels=labels)
