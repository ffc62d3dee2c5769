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
from rmbc._screening.screen import Screen
from rmbc._standardize import Standardizer
from rmbc.io.columns import Features, are_fractions, missing_codes
from rmbc.io.files import UserError
from rmbc.mixture import Mixture

FORMAT_VERSION = 1


def to_json(fit: "StoredFit", standardised: bool) -> dict[str, Any]:
    """Return the file's content for a fit that has just been made."""
    estimator: Any = fit.estimator
    columns, scales, mixture = fit.columns, fit.scales, fit.screen.moments(fit.seen)
    stored = {
        "format_version": FORMAT_VERSION,
        "method": fit.method,
        "settings": estimator.get_params(),
        "columns": columns,
        "carried_through": fit.carried,
        "standardised": standardised,
        "scales": scales.tolist(),
        "weights": mixture.weights.tolist(),
        "means": mixture.means.tolist(),
        "covariances": mixture.covariances.tolist(),
        "n_iter": int(estimator.n_iter_),
        "converged": bool(estimator.converged_),
        **fit.screen.to_json(columns),
    }
    if fit.missing:
        stored["missing"] = fit.missing
    if fit.percentages:
        stored["percentages"] = fit.percentages
    if fit.units:
        stored["units"] = fit.units
    if not isinstance(estimator.n_components, int):
        stored["criterion"] = estimator.criterion_
    if isinstance(estimator, RobustMixture):
        kept = np.delete(columns, fit.screen.derived)[estimator._standardizer.kept]  # type: ignore[attr-defined]
        stored["dependent_columns"] = [name for name in columns if name not in kept]
        stored["bad_share"] = fit.screen.bad_share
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
    stored: dict[str, Any],
    mixture: Mixture,
    standardizer: Standardizer,
    scales: Floats,
    screen: Screen,
) -> MixtureEstimator:
    """Return an estimator that has this mixture and the stored method's outlier rule."""
    if stored["method"] == "MClust":
        return MClust._from_mixture(mixture, standardizer)
    if stored["method"] == "RobustMixture":
        robust = RobustMixture._from_mixture(mixture, standardizer)
        robust._screen, robust._judges_cells = screen, "bad_share" in stored
        robust.n_features_in_ = len(stored["columns"])
        robust.log = stored.get("settings", {}).get("log", False)
        return robust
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
    """A fit, with all that is needed to apply it to a table.

    The mixture is `seen` through the `screen`. RobustMixture applies that itself, and any other
    `estimator` works on the screened columns divided by `scales`. `missing` has the codes that were
    declared. `carried` names the other columns that were not excluded; it is None if the file does
    not say. `percentages` names the columns that had a percent sign, and `units` has the unit or
    currency of others.
    """

    method: str
    columns: list[str]
    scales: Floats
    estimator: MixtureEstimator
    seen: Mixture
    screen: Screen
    missing: list[str]
    carried: list[str] | None
    percentages: list[str]
    units: dict[str, str]
    lacks_noise: bool = False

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
        whole = Mixture(stored["weights"], stored["means"], stored["covariances"])
        columns, method = stored["columns"], stored["method"]
        if len(columns) != whole.n_features or not all(isinstance(c, str) for c in columns):
            raise ValueError("its columns do not match its means")
        screen = Screen.from_json(stored, columns)
        kept = np.delete(np.arange(len(columns)), screen.derived)
        seen = Mixture(whole.weights, whole.means[:, kept], whole.covariances[:, kept][:, :, kept])
        variances = seen.covariances.diagonal(0, 1, 2).max(axis=0)
        if variances.min() < 0 or variances.max() == 0:
            raise ValueError("its variances are not positive")
        # Not the scales that the file records, which are those of the standardisation.
        scales = np.sqrt(np.where(variances > 0, variances, 1.0))
        means, covariances = seen.means / scales, seen.covariances / np.outer(scales, scales)
        standardizer = Standardizer.spanned_by_mixture(Mixture(seen.weights, means, covariances))
        origin, span, slack = standardizer.origin, standardizer.basis, standardizer.slack
        if method == "RobustMixture":
            # A missing cell has a meaning only in the original columns, so these are not rotated.
            spare = np.isin(columns, stored.get("dependent_columns", []))[kept]
            standardizer = ColumnStandardizer(
                origin * scales, units=scales, kept=np.arange(len(kept))
            )
            if span is not None:
                standardizer = ColumnStandardizer.spanning(
                    origin * scales, span, slack, scales, spare
                )
            means, covariances = (
                seen.means,
                covariances[:, standardizer.kept][:, :, standardizer.kept],
            )
        elif span is not None:
            covariances = span.T @ covariances @ span
        mixture = Mixture(
            seen.weights, standardizer.transform(means), _positive_definite(covariances)
        )
        _ = mixture.factors  # raises ValueError unless the covariances are positive definite
        estimator = _restore_estimator(stored, mixture, standardizer, scales, screen)
        return cls(
            method,
            columns,
            scales,
            estimator,
            seen,
            screen,
            missing_codes(stored.get("missing", [])),
            stored.get("carried_through"),
            list(stored.get("percentages", [])),
            dict(stored.get("units", {})),
            _compat.lacks_noise(stored),
        )

    def check_units(self, features: Features) -> None:
        """Raise an error if a column is written in another unit than the fit's."""
        for ours, theirs in zip(self.columns, features.names, strict=True):
            then, now = self.units.get(ours), features.units.get(theirs)
            if then and now and then != now:
                raise UserError(
                    f"Column {theirs!r} is in {now}, and the fit in {then}. Convert it."
                )

    def match_percentages(self, features: Features, notes: list[str]) -> None:
        """Convert a column that has 12.5% where the fit had 0.125, or the other way round.

        The side without the sign may mean either, so the sizes decide. Versions up to 1.3.0 read a
        workbook's percentages as fractions.
        """
        spread = np.sqrt(self.seen.covariances.diagonal(0, 1, 2))
        ends = (np.abs(self.screen.back(self.seen.means + side * spread)) for side in (-1, 1))
        for j, theirs in enumerate(self.seen.weights @ np.maximum(*ends)):
            name, values = features.names[j], features.values[:, j]
            has_sign = name in features.percentages
            pair = (np.array([theirs]), values) if has_sign else (values, np.array([theirs]))
            if has_sign != (self.columns[j] in self.percentages) and are_fractions(*pair):
                values *= 0.01 if has_sign else 100
                kind = "fractions" if has_sign else "percentages"
                notes.append(f"Column {name!r} was converted to {kind}, as the fit has it.")

    def for_estimator(self, X: Floats) -> Floats:
        """Convert rows from the file's units to the estimator's."""
        if isinstance(self.estimator, RobustMixture):
            return X
        with np.errstate(over="ignore"):
            scaled = self.screen.forward(X) / self.scales
        # The estimator rejects infinities, so an overflow becomes the largest float.
        return np.nan_to_num(scaled, copy=False, nan=np.nan)
