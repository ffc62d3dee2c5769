"""`parameters.json`: store a fit in the table's own units, and restore it as an estimator."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from competitors import OTRIMLE, MClust
from rmbc import RMBC, RobustMixture, _compat
from rmbc._base import MixtureEstimator
from rmbc._kernels.jit import Floats
from rmbc._robust.preprocessing import ColumnStandardizer
from rmbc._standardize import Standardizer
from rmbc.cli.log_scale import LogScale
from rmbc.io.columns import Features, are_fractions, missing_codes
from rmbc.io.files import UserError
from rmbc.mixture import Mixture

FORMAT_VERSION = 1


def to_json(
    estimator: Any,
    features: Features,
    scales: Floats,
    standardised: bool,
    log: LogScale,
    missing: list[str],
) -> dict[str, Any]:
    """Return the file's content for an estimator fitted to the columns divided by `scales`."""
    columns = features.names
    stored = {
        "format_version": FORMAT_VERSION,
        "method": type(estimator).__name__,
        "settings": estimator.get_params(),
        "columns": columns,
        "carried_through": list(features.unused),
        "standardised": standardised,
        "scales": scales.tolist(),
        "weights": estimator.weights_.tolist(),
        "means": (estimator.means_ * scales).tolist(),
        "covariances": (estimator.covariances_ * np.outer(scales, scales)).tolist(),
        "n_iter": int(estimator.n_iter_),
        "converged": bool(estimator.converged_),
    }
    if log.offsets:
        stored["log"] = {columns[j]: offset for j, offset in log.offsets.items()}
    if missing:
        stored["missing"] = missing
    if features.percentages:
        stored["percentages"] = features.percentages
    if not isinstance(estimator.n_components, int):
        stored["criterion"] = estimator.criterion_
    if isinstance(estimator, RobustMixture):
        kept = estimator._standardizer.kept  # type: ignore[attr-defined]
        stored["dependent_columns"] = [name for j, name in enumerate(columns) if j not in kept]
    if hasattr(estimator, "noise_weight_"):
        log_density = estimator.log_density_ - np.log(scales).sum()
        stored["noise"] = {
            "weight": float(estimator.noise_weight_),
            "log_density": float(log_density) if np.isfinite(log_density) else None,
        }
    return stored


def _positive_definite(covariances: Floats) -> Floats:
    """Add a tiny ridge, so that a singular covariance stays invertible despite rounding."""
    variances = covariances.diagonal(0, 1, 2)
    lift = np.maximum(1e-14 * variances, 1e-100)
    return covariances + lift[:, :, None] * np.eye(covariances.shape[1])


def _restore_estimator(
    stored: dict[str, Any], mixture: Mixture, standardizer: Standardizer, scales: Floats
) -> MixtureEstimator:
    """Return an estimator that has this mixture and the stored method's outlier rule."""
    if stored["method"] == "MClust":
        return MClust._from_mixture(mixture, standardizer)
    if stored["method"] == "RobustMixture":
        return RobustMixture._from_mixture(mixture, standardizer)
    if "noise" not in stored:
        # All other methods label new rows as RMBC does, by the 0.999 ellipsoids. So does an
        # OTRIMLE fit that was stored without its noise.
        return RMBC._from_mixture(mixture, standardizer)
    weight, log_density = stored["noise"]["weight"], stored["noise"]["log_density"]
    otrimle = OTRIMLE._from_mixture(mixture, standardizer)
    otrimle.noise_weight_ = float(weight)
    otrimle.log_density_ = -np.inf if log_density is None else log_density + np.log(scales).sum()
    return otrimle


@dataclass(frozen=True)
class StoredFit:
    """A fit read from `parameters.json`.

    `mixture` describes the `columns` after `log`, and `estimator` works on those divided by
    `scales`. These are each column's largest standard deviation in any cluster, and not the scales
    that the file records for `--standardise`. `missing` has the codes for missing values.
    `carried` names the other columns that were not excluded; it is None if the file does not say.
    `percentages` names the columns that had a percent sign.
    """

    method: str
    columns: list[str]
    scales: Floats
    estimator: MixtureEstimator
    mixture: Mixture
    log: LogScale
    missing: list[str]
    carried: list[str] | None
    percentages: list[str]
    lacks_noise: bool

    @classmethod
    def read(cls, path: Path) -> "StoredFit":
        """Read a file that any version of `rmbc fit` wrote."""
        if not path.is_file():
            raise UserError(f"{path} is not a file. Give the parameters.json that rmbc fit wrote.")
        try:
            stored = json.loads(path.read_bytes())
            if stored["format_version"] > FORMAT_VERSION:
                raise UserError(f"{path} was written by a later release. Upgrade rmbc.")
            return cls._from_json(stored)
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            raise UserError(
                f"{path} is not a fit ({cause}). Give the parameters.json that rmbc fit wrote, "
                "and then the table."
            ) from error

    @classmethod
    def _from_json(cls, stored: dict[str, Any]) -> "StoredFit":
        unscaled = Mixture(stored["weights"], stored["means"], stored["covariances"])
        columns, variances = stored["columns"], unscaled.covariances.diagonal(0, 1, 2).max(axis=0)
        if len(columns) != unscaled.n_features or not all(isinstance(c, str) for c in columns):
            raise ValueError("its columns do not match its means")
        if variances.min() < 0 or variances.max() == 0:
            raise ValueError("its variances are not positive")
        scales = np.sqrt(np.where(variances > 0, variances, 1.0))
        weights, means = unscaled.weights, unscaled.means / scales
        covariances = unscaled.covariances / np.outer(scales, scales)
        standardizer = Standardizer.spanned_by_mixture(Mixture(weights, means, covariances))
        origin, span, slack = standardizer.origin, standardizer.basis, standardizer.slack
        if stored["method"] == "RobustMixture" and span is not None:
            # A missing cell has a meaning only in the original columns, so these are not rotated.
            spare = np.isin(columns, stored.get("dependent_columns", []))
            standardizer = ColumnStandardizer.spanning(
                origin, span, slack, np.ones(len(origin)), spare
            )
            covariances = covariances[:, standardizer.kept][:, :, standardizer.kept]
        elif span is not None:
            covariances = span.T @ covariances @ span
        mixture = Mixture(weights, standardizer.transform(means), _positive_definite(covariances))
        _ = mixture.factors  # raises ValueError unless the covariances are positive definite
        estimator = _restore_estimator(stored, mixture, standardizer, scales)
        offsets = {columns.index(n): float(x) for n, x in dict(stored.get("log", {})).items()}
        if not all(0 < offset < np.inf for offset in offsets.values()):
            raise ValueError("its offsets for the logarithm are not positive")
        log, missing = LogScale(offsets), missing_codes(stored.get("missing", []))
        method, lacks_noise = stored["method"], _compat.lacks_noise(stored)
        names = stored.get("carried_through"), list(stored.get("percentages", []))
        return cls(method, columns, scales, estimator, unscaled, log, missing, *names, lacks_noise)

    def match_percentages(self, features: Features, notes: list[str]) -> None:
        """Convert a column that has 12.5% where the fit had 0.125, or the other way round.

        The side without the sign may mean either, so the sizes decide. Versions up to 1.3.0 read a
        workbook's percentages as fractions.
        """
        spread = np.sqrt(self.mixture.covariances.diagonal(0, 1, 2))
        ends = (np.abs(self.log.back(self.mixture.means + side * spread)) for side in (-1, 1))
        for j, theirs in enumerate(self.mixture.weights @ np.maximum(*ends)):
            name, values = features.names[j], features.values[:, j]
            has_sign = name in features.percentages
            pair = (np.array([theirs]), values) if has_sign else (values, np.array([theirs]))
            if has_sign != (self.columns[j] in self.percentages) and are_fractions(*pair):
                values *= 0.01 if has_sign else 100
                kind = "fractions" if has_sign else "percentages"
                notes.append(f"Column {name!r} was converted to {kind}, as the fit has it.")

    def scale(self, X: Floats) -> Floats:
        """Convert rows from the mixture's units to the estimator's."""
        with np.errstate(over="ignore"):
            scaled = X / self.scales
        # The estimator rejects infinities, so an overflow becomes the largest float.
        return np.nan_to_num(scaled, copy=False, nan=np.nan)
