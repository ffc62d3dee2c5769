"""Spoil single cells of a data set."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._missing import for_rows
from rmbc.mixture import OUTLIER, Mixture
from rmbc.study.data.synthetic import MAX_REDRAWS, REDRAW_LEVEL

# Standard deviations to shift by, and factors to multiply by.
_DEFAULTS = {"shift": [4, 10], "multiply": [10, 100]}


def _values(
    given: dict[str, Any], sds: Floats, rng: np.random.Generator
) -> Callable[[Floats], Floats]:
    """Return a function that draws a wrong value for each cell of some rows."""
    if "uniform" in given:
        low, high = given["uniform"]
        return lambda X: low + (high - low) * rng.random(X.shape)
    if "multiply" in given:
        return lambda X: X * rng.choice(given["multiply"], X.shape)
    low, high = given.get("shift", _DEFAULTS["shift"])
    return lambda X: (
        X + sds * rng.choice([-1, 1], X.shape) * (low + (high - low) * rng.random(X.shape))
    )


def spoil(
    X: Floats,
    labels: Integers,
    is_bad: np.ndarray,
    definition: dict[str, Any],
    clusters: Callable[[], Mixture],
    rng: np.random.Generator,
) -> np.ndarray:
    """Spoil a share of the regular rows' cells in place, and return a mask of those that changed.

    Missing cells and those that are bad already are spared. A larger share adds to the same cells.
    """
    given = definition.get("bad_values", "shift")
    given = {given: _DEFAULTS[given]} if isinstance(given, str) else given
    sound = np.where(is_bad | (labels == OUTLIER)[:, None], np.nan, X)
    eligible, turns, chosen = (
        np.flatnonzero(~np.isnan(sound)),
        rng.random(X.size),
        np.zeros_like(is_bad),
    )
    count = round(definition["bad_cells"] * len(eligible))
    chosen.flat[eligible[np.argsort(turns[eligible])[:count]]] = True
    before, wrong = X.copy(), _values(given, np.nanstd(sound, axis=0), rng)
    X[chosen] = wrong(before)[chosen]
    if given.get("redraw"):
        mixture, rows = for_rows(clusters(), X), np.flatnonzero(chosen.any(axis=1))
        for _ in range(MAX_REDRAWS):
            if len(rows):
                rows = rows[mixture.classify(X[rows], REDRAW_LEVEL) != OUTLIER]
            if not len(rows):
                break
            X[rows] = np.where(chosen[rows], wrong(before[rows]), before[rows])
        else:
            raise ValueError(
                "bad_values: they leave a row inside a cluster. Widen them, or set redraw: false"
            )
    return chosen & (before != X)  # a multiple of 0 is not wrong
