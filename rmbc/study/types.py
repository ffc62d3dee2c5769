"""The study's shared names, its value types such as `Method`, and two hash helpers."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

HEADLINE_MEASURES = ("mcr", "kld", "sensitivity")
# A fit has moved if a measure changed by more than this fraction of its size.
# Rounding errors are far smaller, unless they lead the fit to another solution.
DRIFT = 1e-4
LOWER, HIGHER = "lower", "higher"
# The name of the pseudo-method that scores the true parameters like a fit.
TRUTH = "truth"
# NAME@tuned has, on each data set, the fit of the best value in the sweep of NAME.
TUNED = "tuned"
# The usual names of a parameter for the number of clusters.
K_PARAMETERS = ("n_components", "n_clusters", "k")
DEFAULT_BATCH_SIZE = 500
MIXTURE_PARTS = ("weights", "means", "covariances")
# The values of the key `own`: score the method's density or outlier labels, not a normal mixture's.
NATIVE_DENSITY, NATIVE_OUTLIERS = "density", "outliers"
# The value of the key `labels` that has a mixture's ellipsoids label the rows.
ELLIPSOIDS = "ellipsoids"
BAD_CELLS = "bad_cells"  # names a scenario's share of them, and their mask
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


def base_name_of(name: str) -> str:
    """Return a scenario's or a method's name without the values of a sweep."""
    return name.partition("@")[0]


@dataclass(frozen=True)
class Method:
    """A configured method.

    `definition` has either `command`, or `params` with one of `class`, `function` and a pickled
    `object`. It may also have `own`, `labels`, `keep` and `by_scenario`. For TRUTH it is empty.
    `factors` has the values of a sweep. A method `is_custom` unless the package's configuration has
    its name and class. `version` is what a command's key of that name has printed.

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
    is_custom: bool = False
    version: str = ""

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
    `worst` is the value of a fit that gets everything wrong, if there is such a limit.
    """

    name: str
    title: str
    better: str | None
    function: str | None = None
    dependencies: Fingerprints = field(default_factory=dict)
    imports_hash: str = ""
    worst: float | None = None

    def as_method(self) -> Method:
        """Return a custom measure as a method, whose imports the cache knows how to track."""
        name, definition = f"measure@{self.name}", {"function": self.function}
        return Method(
            name, definition, dependencies=self.dependencies, imports_hash=self.imports_hash
        )


@dataclass(frozen=True)
class CustomFigure:
    """A user's function of the results, which returns a figure or a table."""

    name: str
    title: str
    function: str
    dependencies: Fingerprints
    imports_hash: str = ""

    def as_method(self) -> Method:
        """Return it as a method, whose imports the cache knows how to track."""
        name, definition = f"figure@{self.name}", {"function": self.function}
        return Method(
            name, definition, dependencies=self.dependencies, imports_hash=self.imports_hash
        )


BUILTIN_MEASURES = (
    Measure("mcr", title="MCR %", better=LOWER, worst=100),
    Measure("kld", title="KLD", better=LOWER),
    Measure("sensitivity", title="Sensitivity %", better=HIGHER, worst=0),
    Measure("specificity", title="Specificity %", better=HIGHER, worst=0),
    Measure("mcr_ellipsoid", title="MCR by ellipsoids %", better=LOWER, worst=100),
    Measure("emcr", title="EMCR %", better=LOWER, worst=100),
    Measure("ari", title="ARI", better=HIGHER, worst=0),
    Measure("mcr_all", title="MCR of all rows %", better=LOWER, worst=100),
    Measure("mean_error", title="Error of the means", better=LOWER),
    Measure("covariance_error", title="Error of the covariances", better=LOWER),
    Measure("k_correct", title="K correct %", better=HIGHER, worst=0),
)
MEASURES = tuple(measure.name for measure in BUILTIN_MEASURES)
# Only a study with bad cells has these. A custom measure of such a name replaces ours.
CELL_MEASURES = (
    Measure("cell_recall", title="Cell recall %", better=HIGHER, worst=0),
    Measure("cell_precision", title="Cell precision %", better=HIGHER, worst=0),
)
# Recorded for each fit, and summarised if the tables show it.
N_CLUSTERS = Measure("n_clusters", title="Clusters found", better=None)
# Always summarised. It differs from run to run, so no check of the results looks at it.
SECONDS = Measure("seconds", title="Seconds", better=LOWER)
# The built-in measures that came after version 1.0.0. A project may have a custom measure of such a
# name, which then replaces ours.
REPLACEABLE_MEASURES = ("mcr_all", "mean_error", "covariance_error", "k_correct")
# The measures that stored rows may lack.
ADDED_MEASURES = (N_CLUSTERS.name, *REPLACEABLE_MEASURES)
