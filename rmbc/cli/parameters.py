"""`parameters.json`: a fit in the file's own units, and how it labels new rows."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from rmbc._kernels.jit import Floats, Integers
from rmbc._standardize import FLAT_EIGENVALUE, Standardizer
from rmbc.io.files import UserError
from rmbc.mixture import OUTLIER, OUTLIER_LEVEL, Mixture

FORMAT_VERSION = 1
_SLACK = 1e-4  # of a column's spread: so far a row may lie off the data's subspace


def describe(
    estimator: Any, columns: list[str], scales: Floats, standardised: bool
) -> dict[str, Any]:
    """Give what is stored of an estimator that was fitted to the columns divided by `scales`."""
    stored = {
        "format_version": FORMAT_VERSION,
        "method": type(estimator).__name__,
        "settings": estimator.get_params(),
        "columns": columns,
        "standardised": standardised,
        "scales": scales.tolist(),
        "weights": estimator.weights_.tolist(),
        "means": (estimator.means_ * scales).tolist(),
        "covariances": (estimator.covariances_ * np.outer(scales, scales)).tolist(),
        "n_iter": int(estimator.n_iter_),
        "converged": bool(estimator.converged_),
    }
    if not isinstance(estimator.n_components, int):
        stored["criterion"] = estimator.criterion_
    if hasattr(estimator, "noise_weight_"):
        log_density = estimator.log_density_ - np.log(scales).sum()
        stored["noise"] = {
            "weight": float(estimator.noise_weight_),
            "log_density": float(log_density) if np.isfinite(log_density) else None,
        }
    return stored


def _subspace(mixture: Mixture) -> Standardizer:
    """Find the directions in which the fitted rows varied, given columns of like spread."""
    offsets = mixture.means - mixture.means[0]
    directions = offsets / np.maximum(np.abs(offsets).max(axis=1, keepdims=True), 1.0)
    eigenvalues, vectors = np.linalg.eigh(mixture.covariances.sum(0) + directions.T @ directions)
    filled = eigenvalues > FLAT_EIGENVALUE * eigenvalues[-1]
    if filled.all():
        return Standardizer(mixture.means[0])
    spread = np.sqrt(mixture.weights @ (offsets**2 + mixture.covariances.diagonal(0, 1, 2)))
    return Standardizer(mixture.means[0], basis=vectors[:, filled], slack=_SLACK * spread)


def _positive_definite(covariances: Floats) -> Floats:
    """Lift a singular cluster's variances above the rounding error of the others."""
    variances = covariances.diagonal(0, 1, 2)
    lift = np.maximum(1e-14 * variances, 1e-100)
    return covariances + lift[:, :, None] * np.eye(covariances.shape[1])


@dataclass(frozen=True)
class StoredFit:
    """A fit read back. `mixture` is that of the columns over `units`, seen in `frame`.

    A row is noise where no cluster's weighted log density reaches `noise`. If that is None, the
    outliers are those outside every 0.999 ellipsoid.
    """

    method: str
    columns: list[str]
    units: Floats
    standardizer: Standardizer
    mixture: Mixture
    noise: float | None

    @classmethod
    def read(cls, path: Path) -> "StoredFit":
        """Read the file that `rmbc fit` of any release wrote."""
        if not path.is_file():
            raise UserError(f"{path} is not a file. Give the parameters.json that rmbc fit wrote.")
        try:
            stored = json.loads(path.read_bytes())
            if stored["format_version"] > FORMAT_VERSION:
                raise UserError(f"{path} was written by a later release. Upgrade rmbc.")
            return cls._of(stored)
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise UserError(
                f"{path} is not a fit ({cause}). Give the parameters.json that rmbc fit wrote, "
                "and then the table."
            ) from error

    @classmethod
    def _of(cls, stored: dict[str, Any]) -> "StoredFit":
        whole = Mixture(stored["weights"], stored["means"], stored["covariances"])
        columns, variances = stored["columns"], whole.covariances.diagonal(0, 1, 2).max(axis=0)
        if len(columns) != whole.n_features or not all(isinstance(c, str) for c in columns):
            raise ValueError("its columns do not match its means")
        if variances.min() < 0 or variances.max() == 0:
            raise ValueError("its variances are not positive")
        units = np.sqrt(np.where(variances > 0, variances, 1.0))
        means, covariances = whole.means / units, whole.covariances / np.outer(units, units)
        standardizer = _subspace(Mixture(whole.weights, means, covariances))
        if standardizer.basis is not None:
            covariances = standardizer.basis.T @ covariances @ standardizer.basis
        mixture = Mixture(
            whole.weights, standardizer.transform(means), _positive_definite(covariances)
        )
        _ = mixture.factors  # refuses a matrix that is no covariance
        return cls(
            stored["method"], columns, units, standardizer, mixture, _noise_level(stored, units)
        )

    def assign(self, X: Floats, level: float | None = None) -> tuple[Integers, Floats, Floats]:
        """Give the rows' labels, and their probabilities and squared distances (n, K)."""
        with np.errstate(over="ignore"):
            scaled = X / self.units
        coordinates, off_subspace = (
            self.standardizer.transform(scaled),
            self.standardizer.off_subspace(scaled),
        )
        distances = self.mixture.squared_distances(coordinates)
        joint = self.mixture.log_joint(distances)
        if level or self.noise is None:
            labels = self.mixture.classify(coordinates, level or OUTLIER_LEVEL)
        else:
            labels = np.where(joint.max(axis=0) < self.noise, OUTLIER, joint.argmax(axis=0))
        labels[off_subspace & (level != 1)], distances[:, off_subspace] = OUTLIER, np.inf
        return labels, special.softmax(joint.T, axis=1), distances.T


def _noise_level(stored: dict[str, Any], units: Floats) -> float | None:
    if stored["method"] == "MClust":
        return -math.inf
    if "noise" not in stored:
        return None
    weight, log_density = stored["noise"]["weight"], stored["noise"]["log_density"]
    if log_density is None:
        return -math.inf
    return float(special.logit(weight) + log_density + np.log(units).sum())
