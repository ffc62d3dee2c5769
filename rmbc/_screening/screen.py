"""The map from a table to the columns that a mixture sees, and back."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._screening.bad_cells import BAD_SHARE, Verdicts, judge
from rmbc._screening.codes import Codes
from rmbc._screening.derived import Relation
from rmbc._screening.log_scale import LogScale
from rmbc.mixture import OUTLIER, Mixture, squared_radius

_DRAWS = 10_000


def least_values(X: Floats, labels: Integers) -> dict[int, float]:
    """Return the smallest value from 0 up, for each column in which no regular row is negative."""
    is_signed = ((X < 0) & (labels != OUTLIER)[:, None]).any(axis=0)
    least = {j: X[:, j].min(where=X[:, j] >= 0, initial=np.inf) for j in np.flatnonzero(~is_signed)}
    return {int(j): float(value) for j, value in least.items() if value < np.inf}


@dataclass(frozen=True)
class Screen:
    """Takes `codes` for missing values, sets aside the derived columns, and applies `log`.

    All columns are numbered as in the table. `least` has the smallest values of those that cannot
    be negative, and `bad_share` is the probability that a cell is bad.
    """

    codes: Codes = field(default_factory=lambda: Codes({}))
    relations: list[Relation] = field(default_factory=list)
    log: LogScale = field(default_factory=lambda: LogScale({}))
    least: dict[int, float] | None = None
    bad_share: float = BAD_SHARE

    @property
    def derived(self) -> list[int]:
        """The columns that are set aside."""
        return sorted(relation.column for relation in self.relations)

    def to_json(self, names: list[str]) -> dict[str, Any]:
        """Return what `parameters.json` holds of the screen. `log` goes by the columns' names."""
        stored = {
            "log": {names[j]: offset for j, offset in self.log.offsets.items()},
            "codes": list(self.codes.columns.items()),
            "relations": list(map(asdict, self.relations)),
            "least": list((self.least or {}).items()),
        }
        return {name: value for name, value in stored.items() if value}

    @classmethod
    def from_json(cls, stored: dict[str, Any], names: list[str]) -> "Screen":
        """Read what `to_json` wrote, and raise ValueError or TypeError if it is damaged."""
        offsets = {names.index(name): float(x) for name, x in dict(stored.get("log", {})).items()}
        if not all(0 < offset < np.inf for offset in offsets.values()):
            raise ValueError("its offsets for the logarithm are not positive")
        screen = cls(
            Codes({float(value): list(columns) for value, columns in stored.get("codes", [])}),
            [Relation(**each) for each in stored.get("relations", [])],
            LogScale(offsets),
            {j: float(value) for j, value in stored["least"]} if "least" in stored else None,
            float(stored.get("bad_share", BAD_SHARE)),
        )
        used = [*screen.codes.columns.values(), screen.least or [], screen.derived]
        used += [relation.inputs for relation in screen.relations]
        if not set().union(*used) <= set(range(len(names))) or not 0 < screen.bad_share < 1:
            raise ValueError("what it says of codes and bad cells does not match its columns")
        return screen

    def _kept(self, n_kept: int) -> np.ndarray:
        return np.delete(np.arange(n_kept + len(self.relations)), self.derived)

    def forward(self, X: Floats) -> Floats:
        """Return the rows as the mixture sees them."""
        seen = self.log.forward(self.codes.as_missing(X))
        return np.delete(seen, self.derived, axis=1) if self.relations else seen

    def back(self, seen: Floats, rng: np.random.Generator | None = None) -> Floats:
        """Return whole rows in the data's units. With `rng`, the derived columns have noise."""
        X = np.zeros((len(seen), seen.shape[1] + len(self.relations)))
        X[:, self._kept(seen.shape[1])] = seen
        X = self.log.back(X)
        for relation in reversed(self.relations):
            X[:, relation.column] = relation.sample(X, rng) if rng else relation.expected(X)
        return X

    def excess(self, X: Floats) -> Floats:
        """Return what each row's squared distance gains by breaking relations.

        It is infinite for a row with nothing but codes, since nothing shows that it belongs.
        """
        X, excess = self.codes.as_missing(X), np.zeros(len(X))
        for errors in (relation.errors(X) for relation in self.relations):
            excess += np.where(errors > 1, errors**2 * squared_radius(X.shape[1]), 0.0)
        return np.where(np.isnan(X).all(axis=1), np.inf, excess) if self.codes.columns else excess

    def moments(self, seen: Mixture, X: Floats | None = None) -> Mixture:
        """Return the clusters' means and covariances in all columns.

        The logarithmic columns stay so, unless the rows X are given. Then they are converted to the
        data's units, and cut off at the rows' range, beyond which a lognormal tail could dominate.
        The moments are those of fixed draws, whose own mean and covariance are exact.
        """
        if not self.relations and (X is None or not self.log.offsets):
            return seen
        p, means, covariances = seen.n_features, [], []
        half = (rng := np.random.default_rng(0)).standard_normal((max(_DRAWS, 2 * p), p))
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        kept = self._kept(p)
        for mean, covariance in zip(seen.means, seen.covariances, strict=True):
            sds = np.sqrt(covariance.diagonal())
            units = np.where(sds > 0, sds, 1.0)
            values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
            offsets = half @ (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T) * sds
            rows = self.back(drawn := mean + np.vstack([offsets, -offsets]), rng)
            if X is None:
                rows[:, kept] = drawn
            elif self.log.offsets or any(each.logs or each.is_quadratic for each in self.relations):
                curved = [*self.log.offsets, *self.derived]
                ends = np.nanmin(X[:, curved], axis=0), np.nanmax(X[:, curved], axis=0)
                rows[:, curved] = np.clip(rows[:, curved], *ends)
            offsets = rows - rows[0]  # exactly 0 in a constant column
            means.append(rows[0] + offsets.mean(axis=0))
            covariances.append(np.atleast_2d(np.cov(offsets.T, bias=True)))
        return Mixture(seen.weights, np.array(means), np.array(covariances))

    def judge(self, seen: Mixture, outliers: Floats) -> Verdicts:
        """Find the bad cells of outliers, given the mixture on the columns that it sees.

        The expected values are in the data's units.
        """
        rows, kept = self.codes.as_missing(outliers), self._kept(seen.n_features)
        found = judge(seen, self.forward(rows), self.bad_share)
        bad, surprises = np.zeros(rows.shape, bool), np.zeros(rows.shape)
        bad[:, kept], surprises[:, kept] = found.bad, found.surprises
        expected, centres = self.back(found.expected), self.back(seen.means)[found.clusters]
        for relation in reversed(self.relations):
            j, sound = relation.column, np.where(bad, np.nan, rows)
            errors = relation.errors(sound)
            bad[:, j] = (errors > 1) & ~found.is_whole
            inputs = np.where(np.isnan(sound), np.where(bad, expected, centres), sound)
            expected[:, j] = relation.expected(inputs)
            surprises[:, j] = errors * np.sqrt(squared_radius(1))
        for j, least in (self.least or {}).items():
            expected[:, j] = np.maximum(expected[:, j], least)
        ignored = bad.copy()
        ignored[:, kept] = found.ignored
        return found._replace(bad=bad, expected=expected, surprises=surprises, ignored=ignored)
