"""The measures that a study reports: the built-in ones, and the user's."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rmbc.io.files import UserError
from rmbc.study.cache.fingerprint import combined
from rmbc.study.design.locating import find_code
from rmbc.study.types import Fingerprints, digest

LOWER, HIGHER = "lower", "higher"
# The other columns of a fit's row, and those that the analysis adds to it.
_TAKEN = {
    *("scenario", "condition", "method", "replication", "status", "message", "seconds"),
    *("kld_underflow", "converged", "outliers_by", "density_by", "data_checksum", "source"),
    *("stale", "bad", "size", "metric", "setting", "labels", "mixture", "environment"),
    *("n_warnings", "warning_message"),
}


@dataclass(frozen=True)
class Measure:
    """A column of the rows. `better` is LOWER, HIGHER, or None where neither is."""

    name: str
    title: str
    better: str | None
    function: str | None = None
    dependencies: Fingerprints = field(default_factory=dict)

    @property
    def source_hash(self) -> str:
        """A hash of a user's measure's code."""
        return digest([combined(self.dependencies), str(self.function).rpartition(":")[2]])

    def was_frozen_as(self, frozen_hash: str) -> bool:
        """Tell whether a frozen run's hash is that of this code. Version 1.0.0 hashed no names."""
        unnamed = digest(sorted(self.dependencies.values()))
        earlier = digest([unnamed, str(self.function).rpartition(":")[2]])
        return frozen_hash in (self.source_hash, earlier)


BUILT_IN = (
    Measure("mcr", "MCR %", LOWER),
    Measure("kld", "KLD", LOWER),
    Measure("sensitivity", "Sensitivity %", HIGHER),
    Measure("specificity", "Specificity %", HIGHER),
    Measure("mcr_ellipsoid", "MCR by ellipsoids %", LOWER),
    Measure("emcr", "EMCR %", LOWER),
    Measure("ari", "ARI", HIGHER),
)
# Recorded for each fit, and summarised if the tables show it.
N_CLUSTERS = Measure("n_clusters", "Clusters found", None)


def measure_of(name: str, configuration: dict[str, Any], folders: Sequence[Path]) -> Measure:
    """Give a user's measure, and put its path as it was found into the configuration."""
    where, entry = f"measures.{name}", configuration["measures"][name]
    taken = name in _TAKEN or name in [measure.name for measure in (*BUILT_IN, N_CLUSTERS)]
    if taken or name.endswith(("_baseline", "_frozen")):
        raise UserError(f"{where}: the results have a column of this name. Choose another.")
    entry["function"], code = find_code(where, entry["function"], folders)
    return Measure(name, entry.get("name", name), entry.get("better"), entry["function"], code)
