"""A checked study, as plain values that pass between processes as JSON."""

import hashlib
import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rmbc._files import SHIPPED

FROZEN_FOLDER = "results/reference"
CONDITIONS = ("clean", "contaminated")
HEADLINE_MEASURES = ("mcr", "kld", "sensitivity")
MEASURES = (*HEADLINE_MEASURES, "specificity", "mcr_ellipsoid", "emcr", "ari")
# The true parameters, scored like a fit.
TRUTH = "truth"
PLACEHOLDERS = ("$K", "$contamination", "$seed")

Row = dict[str, Any]


def digest(value: Any) -> str:
    """Hash a JSON value, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def placeholders_in(value: Any) -> list[str]:
    """List the values, at any depth, that look like placeholders."""
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return [found for item in items for found in placeholders_in(item)]
    return [value] if isinstance(value, str) and re.fullmatch(r"\$\w+", value) else []


@dataclass(frozen=True)
class Setting:
    """A scenario under one condition: with a replication's number, it fixes a data set.

    `family` is the scenario's name without a sweep's value. It seeds the draws, so that the
    points of a curve share their random numbers.
    """

    scenario: str
    family: str
    condition: str
    definition: dict[str, Any]
    seed: int

    @property
    def contamination(self) -> float:
        """The nominal share of outliers."""
        return self.definition.get("contamination", 0.0) if self.condition != "clean" else 0.0

    @property
    def key(self) -> str:
        """A hash of all that the data depend on."""
        return digest(asdict(self))


@dataclass(frozen=True)
class Method:
    """A configured method. `definition` has `class` and `params`, or `command`; TRUTH has none."""

    name: str
    definition: dict[str, Any]
    source_hash: str = ""
    time_limit: float | None = None
    batch_size: int = 500


@dataclass(frozen=True)
class Study:
    """All that a run needs. Of `methods`, those named in `fitted` are computed."""

    title: str
    seed: int
    replications: int
    outdir: str
    settings: list[Setting]
    methods: list[Method]
    fitted: list[str]
    baseline: str
    judge: str
    swept: str | None
    reference: str
    phytoplankton: str | None
    harness_hash: str
    configuration: dict[str, Any]

    @property
    def folder(self) -> Path:
        """The output folder."""
        return Path(self.outdir)

    @property
    def frozen_folder(self) -> Path:
        """The frozen run to read: the project's own, or else the shipped one."""
        own = Path(self.reference)
        return SHIPPED / own if self.reference == FROZEN_FOLDER and not own.exists() else own

    @property
    def fitted_methods(self) -> list[Method]:
        """The methods that this run computes."""
        return [method for method in self.methods if method.name in self.fitted]

    def method(self, name: str) -> Method:
        """Find a method by its name."""
        return next(method for method in self.methods if method.name == name)

    def to_json(self) -> str:
        """Give the study as JSON."""
        return json.dumps(asdict(self))

    @classmethod
    def read(cls, path: Path) -> "Study":
        """Read what `to_json` gave."""
        fields = json.loads(path.read_text(encoding="utf-8"))
        fields["settings"] = [Setting(**setting) for setting in fields["settings"]]
        fields["methods"] = [Method(**method) for method in fields["methods"]]
        return cls(**fields)
