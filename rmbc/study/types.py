"""The study's basic value types, `Setting`, `Method` and `Measure`, and its two hash helpers."""

import functools
import hashlib
import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

CONDITIONS = ("clean", "contaminated")
HEADLINE_MEASURES = ("mcr", "kld", "sensitivity")
LOWER, HIGHER = "lower", "higher"
# The name of the pseudo-method that scores the true parameters like a fit.
TRUTH = "truth"
NOMINAL_CONTAMINATION = "$nominal_contamination"
PLACEHOLDERS = ("$K", "$contamination", "$seed", NOMINAL_CONTAMINATION)
# The usual names of a parameter for the number of clusters.
K_PARAMETERS = ("n_components", "n_clusters", "k")
# A placeholder for Python methods only: the authors' random stream, after the data were drawn.
STREAM = "$stream"
DEFAULT_BATCH_SIZE = 500
MIXTURE_PARTS = ("weights", "means", "covariances")
# The labels, as text, that mark an outlier in a user's data.
OUTLIER_NAMES = ("-1", "outlier")
# The values of the key `own`: score the method's density or outlier labels, not a normal mixture's.
NATIVE_DENSITY, NATIVE_OUTLIERS = "density", "outliers"
# The packages that rmbc ships, and the folder that holds them.
BUILTIN_PACKAGES = ("rmbc", "competitors")
BUILTIN_ROOT = Path(__file__).resolve().parents[2]

Row = dict[str, Any]
# Each dependency's fingerprint, by its name; see cache/fingerprint.py.
Fingerprints = dict[str, str]


def hash_bytes(content: bytes) -> str:
    """Return the SHA-256 of some bytes, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()


def digest(value: Any) -> str:
    """Return a short hash of a JSON value, whatever the order of its keys."""
    return hash_bytes(json.dumps(value, sort_keys=True).encode())[:16]


def placeholders_in(value: Any) -> list[str]:
    """Return the values, at any depth, that look like placeholders such as "$K"."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [found for item in items for found in placeholders_in(item)]
    return [value] if isinstance(value, str) and re.fullmatch(r"\$\w+", value) else []


def base_name_of(name: str) -> str:
    """Return a scenario's or a method's name without the values of a sweep."""
    return name.partition("@")[0]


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
    # With the scenario's name, a method gets the parameters that it has in that scenario.
    name, seed = (like.scenario, like.seed) if like else ("trial", 0)
    return Setting(name, "trial", "contaminated", definition, seed)


@dataclass(frozen=True)
class Method:
    """A configured method.

    `definition` has either `command`, or `params` with one of `class`, `function` and a pickled
    `object`. It may also have `own`, `labels`, `keep` and `by_scenario`. For TRUTH it is empty.
    `factors` has the values of a sweep.

    `dependencies` has the fingerprints of the method's code, the harness and the numerical
    libraries. `cache/__init__.py` defines them and the two hashes.
    """

    name: str
    definition: dict[str, Any]
    source_hash: str = ""
    time_limit: float | None = None
    batch_size: int = DEFAULT_BATCH_SIZE
    dependencies: Fingerprints = field(default_factory=dict)
    imports_hash: str = ""
    factors: dict[str, Any] = field(default_factory=dict)

    @property
    def runs_custom_python(self) -> bool:
        """Whether fitting it runs Python code from outside the built-in packages in the worker."""
        if "function" in self.definition or "object" in self.definition:
            return True
        name = self.definition.get("class", "rmbc")
        return name.split(".")[0] not in BUILTIN_PACKAGES or ":" in name

    @property
    def is_builtin(self) -> bool:
        """Whether it is the truth or a built-in class. Those may share a worker process."""
        return not self.runs_custom_python and "command" not in self.definition


@dataclass(frozen=True)
class Measure:
    """A measure of a fit, which is one column of the rows.

    `better` is LOWER, HIGHER, or None if neither is better. Only a custom measure has a `function`.
    """

    name: str
    title: str
    better: str | None
    function: str | None = None
    dependencies: Fingerprints = field(default_factory=dict)
    imports_hash: str = ""

    def as_method(self) -> Method:
        """Return a custom measure as a method, whose imports the cache knows how to track."""
        name, definition = f"measure@{self.name}", {"function": self.function}
        return Method(
            name, definition, dependencies=self.dependencies, imports_hash=self.imports_hash
        )


BUILTIN_MEASURES = (
    Measure("mcr", title="MCR %", better=LOWER),
    Measure("kld", title="KLD", better=LOWER),
    Measure("sensitivity", title="Sensitivity %", better=HIGHER),
    Measure("specificity", title="Specificity %", better=HIGHER),
    Measure("mcr_ellipsoid", title="MCR by ellipsoids %", better=LOWER),
    Measure("emcr", title="EMCR %", better=LOWER),
    Measure("ari", title="ARI", better=HIGHER),
    Measure("mcr_all", title="MCR of all rows %", better=LOWER),
    Measure("mean_error", title="Error of the means", better=LOWER),
    Measure("covariance_error", title="Error of the covariances", better=LOWER),
    Measure("k_correct", title="K correct %", better=HIGHER),
)
MEASURES = tuple(measure.name for measure in BUILTIN_MEASURES)
# Recorded for each fit, and summarised if the tables show it.
N_CLUSTERS = Measure("n_clusters", title="Clusters found", better=None)
# Always summarised. It differs from run to run, so no check of the results looks at it.
SECONDS = Measure("seconds", title="Seconds", better=LOWER)
# The built-in measures that came after version 1.0.0. A project may have a custom measure of such a
# name, which then replaces ours.
RECOVERY_MEASURES = ("mean_error", "covariance_error", "k_correct")
REPLACEABLE_MEASURES = ("mcr_all", *RECOVERY_MEASURES)
# The measures that stored rows may lack.
ADDED_MEASURES = (N_CLUSTERS.name, *REPLACEABLE_MEASURES)
