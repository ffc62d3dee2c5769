"""A checked study, as plain values that pass between processes as JSON."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from rmbc.study.design.model import Method, Setting

FROZEN_FOLDER = "results/reference"
# The `seed` that stands for the authors' own data sets, and the seed of all that they lack.
AUTHORS, FALLBACK_SEED = "authors", 2021


def own_seed(seed: int | str) -> int:
    """Give the number that seeds what is not drawn from the authors' stream."""
    return seed if isinstance(seed, int) else FALLBACK_SEED


@dataclass(frozen=True)
class Study:
    """All that a run needs. Of `methods`, those named in `fitted` are computed."""

    title: str
    seed: int | str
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
    project: str = "."
    # The words after `snakemake` that select this study's files.
    arguments: list[str] = field(default_factory=list)
    refit_failed: bool = False

    @property
    def folder(self) -> Path:
        """The output folder."""
        return Path(self.outdir)

    @property
    def fitted_methods(self) -> list[Method]:
        """The methods that this run computes."""
        return [method for method in self.methods if method.name in self.fitted]

    def with_all_fitted(self) -> "Study":
        """Give the study in which only `only_methods` keeps a method from being computed."""
        if "only_methods" in self.configuration:
            return self
        return replace(self, fitted=[method.name for method in self.methods])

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
