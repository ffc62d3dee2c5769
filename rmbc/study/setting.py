"""A `Setting`, which fixes the data, and the parameters that a method has in it."""

import functools
import re
from dataclasses import asdict, dataclass, field
from typing import Any

from rmbc.study.types import Fingerprints, base_name_of, digest

CONDITIONS = ("clean", "contaminated")
# The labels, as text, that mark an outlier in a user's data.
OUTLIER_NAMES = ("-1", "outlier")
NOMINAL_CONTAMINATION = "$nominal_contamination"
PLACEHOLDERS = ("$K", "$contamination", "$seed", NOMINAL_CONTAMINATION, "$bad_cells")
# A placeholder for Python methods only: the authors' random stream, after the data were drawn.
STREAM = "$stream"


def placeholders_in(value: Any) -> list[str]:
    """Return the values, at any depth, that look like placeholders such as "$K"."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [found for item in items for found in placeholders_in(item)]
    return [value] if isinstance(value, str) and re.fullmatch(r"\$\w+", value) else []


def params_in(definition: dict[str, Any], scenario: str) -> dict[str, Any]:
    """Return a method's parameters in one scenario. Those for one point of a sweep come last."""
    special = definition.get("by_scenario", {})
    general = definition.get("params", {})
    return general | special.get(base_name_of(scenario), {}) | special.get(scenario, {})


@dataclass(frozen=True)
class Setting:
    """A scenario under one condition. Together with a replication number, it fixes a data set.

    `base_name` is the scenario's name without the values of a sweep, which are in `factors`. The
    base name seeds the draws, so the points of a curve share their random numbers.

    If `authors_study` is "main" or "small", the rows are those of the authors' study of that name,
    and `seed` determines only the draws for the KLD and the methods' seeds. `dependencies` are the
    fingerprints of the code and the file behind custom data.
    """

    scenario: str
    base_name: str
    condition: str
    definition: dict[str, Any]
    seed: int
    authors_study: str | None = None
    dependencies: Fingerprints = field(default_factory=dict)
    factors: dict[str, Any] = field(default_factory=dict)

    @property
    def has_generator(self) -> bool:
        """Whether the rows come from a function: the user's, or one that reads a table."""
        return "generator" in self.definition

    @property
    def has_custom_generator(self) -> bool:
        """Whether that function is the user's."""
        return self.has_generator and "file" not in self.definition

    @property
    def contamination(self) -> float:
        """The share of outliers that the harness adds."""
        return self.definition.get("contamination", 0.0) if self.condition != "clean" else 0.0

    @property
    def nominal_contamination(self) -> float:
        """The expected share of outliers, including those that a generator draws itself."""
        stated = self.definition.get("nominal_contamination", self.contamination)
        return stated if self.condition != "clean" else 0.0

    @functools.cached_property
    def key(self) -> str:
        """A hash of all that the data depend on."""
        return digest(asdict(self))


def small_setting(like: Setting | None) -> Setting:
    """Return a small, easy setting with the features of `like` and at most three clusters."""
    means = like.definition.get("means") if like else None
    n_components, p = (len(means), len(means[0])) if means else (3, 2)
    definition = {
        "n": 150 + 15 * p,
        "weights": "equal",
        "means": [[0] * p, [8] * p, [16] * p][:n_components],
        "covariances": [1, 1, 1][:n_components],
        "contamination": 0.03,
        "outliers": {"box": "doubled", "count": "fixed"},
    }
    if like and "bad_cells" in like.definition:  # so that a method's mask is tried too
        definition["bad_cells"] = 0.01
    # With the scenario's name, a method gets the parameters that it has in that scenario.
    name, seed = (like.scenario, like.seed) if like else ("trial", 0)
    return Setting(name, "trial", "contaminated", definition, seed)
