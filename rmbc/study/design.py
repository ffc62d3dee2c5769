"""The checked `Study`, where its frozen runs are, and how it is split into jobs."""

import functools
import json
import os
import shlex
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from rmbc.io.files import SHIPPED
from rmbc.study.published import designs
from rmbc.study.setting import Setting
from rmbc.study.types import (
    BUILTIN_MEASURES,
    CELL_MEASURES,
    DEFAULT_BATCH_SIZE,
    HEADLINE_MEASURES,
    N_CLUSTERS,
    SECONDS,
    TUNED,
    CustomFigure,
    Measure,
    Method,
    base_name_of,
)

# The checked study, which the jobs read.
STUDY_FILE = ".study.json"
FROZEN_FOLDER = "results/reference"
CHECKED_REPLICATIONS = 10
# `seed: authors` selects the authors' data sets. Anything else is then drawn with FALLBACK_SEED.
AUTHORS, FALLBACK_SEED = "authors", 2021
_SHIPPED_BY_SEED = {AUTHORS: FROZEN_FOLDER, FALLBACK_SEED: f"{FROZEN_FOLDER}-{FALLBACK_SEED}"}


def numeric_seed(seed: int | str) -> int:
    """Return the seed for everything that is not drawn from the authors' random stream."""
    return seed if isinstance(seed, int) else FALLBACK_SEED


def tuned_variants(configuration: dict[str, Any], names: list[str]) -> dict[str, list[str]]:
    """Return those of these names that each tuned method chooses among."""
    return {
        f"{base_name}@{TUNED}": [name for name in names if base_name_of(name) == base_name]
        for base_name, entry in configuration["methods"].items()
        if "tune" in entry
    }


def with_tuned_names(configuration: dict[str, Any], names: list[str]) -> list[str]:
    """Put the name of each tuned method before those of its variants."""
    before = {each[0]: [name] for name, each in tuned_variants(configuration, names).items()}
    return [each for name in names for each in (*before.get(name, []), name)]


@dataclass(frozen=True)
class Study:
    """Everything that a run needs, as plain values that pass between processes as JSON.

    Of `methods`, those named in `fitted` are computed, and the others are taken from a frozen run.
    `judge` names the published figures to compare with. If it is a user's file, `printed` holds its
    cells: the names of each, its `value` as text, and its `sd` and `replications` or None.

    `swept` is a sweep's first factor, and `reference` is the folder of the project's frozen run.
    `project` is the folder whose config/ was read. `cache/__init__.py` defines `harness_hash`.
    """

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
    # The words after `rmbc run` that select this study's files.
    arguments: list[str] = field(default_factory=list)
    refit_failed: bool = False
    has_bad_cells: bool = False
    # The first replication of each batch that Snakemake was told to run again, as by --forceall.
    forced_batches: list[int] = field(default_factory=list)
    shows_findings: bool = True  # a freeze does not, since it has an outcome of its own
    custom_measures: list[Measure] = field(default_factory=list)
    custom_figures: list[CustomFigure] = field(default_factory=list)
    printed: list[dict[str, Any]] = field(default_factory=list)
    # The KEY=VALUE words of the command line that choose among the scenarios and conditions.
    selection: list[str] = field(default_factory=list)
    # The settings, as "SCENARIO CONDITION", in which all replications have the same rows.
    repeating: list[str] = field(default_factory=list)
    # The points of a sweep that `only_scenarios` leaves out while it names others.
    other_points: list[str] = field(default_factory=list)
    # The scenarios that have another number of replications than `replications`.
    own_replications: dict[str, int] = field(default_factory=dict)
    # With `only_replications`, their numbers. A scenario with R replications has the first R.
    numbers: list[int] = field(default_factory=list)
    # The methods that are not fitted, but whose stored fits the custom measures can score.
    stored: list[str] = field(default_factory=list)
    # The unfitted methods that no longer give their frozen rows, for a reason that no hash shows.
    moved_since_freeze: list[str] = field(default_factory=list)
    # All KEY=VALUE words of the command line. They are known only once a run has begun.
    config_words: list[str] = field(default_factory=list)
    # In the names of this run's journals, so that those of two runs can share a folder.
    token: str = field(default_factory=lambda: os.urandom(4).hex(), compare=False)

    @property
    def folder(self) -> Path:
        """The output folder."""
        return Path(self.outdir)

    def replications_of(self, scenario: str) -> int:
        """Return the number of replications of a scenario, or of one point of its sweep."""
        return self.own_replications.get(scenario, self.replications)

    @property
    def all_replications(self) -> range:
        """The numbers of the replications, up to the last that any setting has."""
        return range(
            1, self._last_of(max([self.replications, *self.own_replications.values()])) + 1
        )

    def _last_of(self, count: int) -> int:
        return self.numbers[count - 1] if self.numbers and count else count

    def datasets(self, replications: range) -> list[tuple[Setting, int]]:
        """List the settings and numbers of the data sets among these replications."""
        chosen = sorted(set(replications) & set(self.numbers)) if self.numbers else replications
        ends = [self._last_of(self.replications_of(each.scenario)) for each in self.settings]
        return [
            (setting, number)
            for number in chosen
            for setting, last in zip(self.settings, ends, strict=True)
            if number <= last
        ]

    @property
    def checked_replications(self) -> int:
        """The most replications that the regression check refits."""
        return self.configuration.get("regression", {}).get("replications", CHECKED_REPLICATIONS)

    def allowance_of(self, method: str) -> float | None:
        """Return the share of a method's fits that may move in that check, if the user set one."""
        given = self.configuration.get("regression", {}).get("allowance", {})
        if isinstance(given, dict):
            return given.get(method, given.get(base_name_of(method)))
        return given

    @property
    def bad_by(self) -> str:
        """The misclassification rate by which a fit is bad."""
        return self.configuration.get("bad_by", "mcr")

    @property
    def has_sweep(self) -> bool:
        """Whether a scenario or a method is swept."""
        return any(part.factors for parts in (self.settings, self.methods) for part in parts)

    @property
    def method_names(self) -> list[str]:
        """The names of all configured methods, fitted or not, with the truth last."""
        return [method.name for method in self.methods]

    @functools.cached_property
    def tuned(self) -> dict[str, list[str]]:
        """The variants of each tuned method, by its name NAME@tuned."""
        return tuned_variants(self.configuration, self.method_names)

    @property
    def result_names(self) -> list[str]:
        """The names that the results may have: `method_names`, and the tuned methods."""
        return with_tuned_names(self.configuration, self.method_names)

    def is_fitted(self, name: str) -> bool:
        """Return whether this run fits a method or, if it is tuned, one of its variants."""
        return any(each in self.fitted for each in self.tuned.get(name, [name]))

    @property
    def scenario_names(self) -> list[str]:
        """The names of all configured scenarios, and of the points of those that are run."""
        points = (setting.scenario for setting in self.settings)
        return list(dict.fromkeys([*points, *self.other_points, *self.configuration["scenarios"]]))

    def leaves_out(self, scenario: str) -> bool:
        """Return whether a scenario or a point of its sweep is configured, but not run."""
        base_name, run = base_name_of(scenario), {setting.base_name for setting in self.settings}
        is_unused = base_name in self.configuration["scenarios"] and base_name not in run
        return is_unused or scenario in self.other_points

    @property
    def fitted_methods(self) -> list[Method]:
        """The methods that this run computes."""
        return [method for method in self.methods if method.name in self.fitted]

    @property
    def unrequested(self) -> list[str]:
        """The names of the `on_request` methods that this run does not fit."""
        entries = self.configuration["methods"]
        unfitted = (name for name in self.method_names if name not in self.fitted)
        return [name for name in unfitted if entries[base_name_of(name)].get("on_request")]

    @functools.cached_property
    def custom_methods(self) -> list[str]:
        """The names of the methods that are not in the package's own configuration."""
        custom = {base_name_of(method.name) for method in self.methods if method.is_custom}
        return [name for name in self.result_names if base_name_of(name) in custom]

    @functools.cached_property
    def is_users_own(self) -> bool:
        """Whether it is about the user's methods or data, and not about published values."""
        published = {scenario for _, scenario in designs()}
        has_own_data = any(s.scenario not in published or s.has_generator for s in self.settings)
        return not self.printed and (bool(self.custom_methods) or has_own_data)

    def heading(self, method: str) -> str:
        """Return the heading under which the tables show a method, if it has one."""
        return self.configuration["methods"].get(base_name_of(method), {}).get("heading", "")

    @property
    def measures(self) -> list[Measure]:
        """The measures that are summarised."""
        shown = self.configuration.get("tables", {}).get("measures", [])
        asked = N_CLUSTERS.name in [*shown, *self.printed_metrics]
        builtin = [each for each in BUILTIN_MEASURES if each.name not in self.custom_metrics]
        builtin += [each for each in CELL_MEASURES if each.name in self.cell_metrics]
        return [*builtin, *([N_CLUSTERS] if asked else []), *self.custom_measures, SECONDS]

    @property
    def cell_metrics(self) -> list[str]:
        """The names of the measures of bad cells, if the study has such cells or shows those."""
        shown = self.configuration.get("tables", {}).get("measures", [])
        names = (each.name for each in CELL_MEASURES if self.has_bad_cells or each.name in shown)
        return [name for name in names if name not in self.custom_metrics]

    @property
    def further_metrics(self) -> list[str]:
        """The names of the measures that the rows have beyond those of every study."""
        return [*self.cell_metrics, *self.custom_metrics]

    @property
    def custom_metrics(self) -> list[str]:
        """The names of `custom_measures`."""
        return [measure.name for measure in self.custom_measures]

    @functools.cached_property
    def printed_metrics(self) -> list[str]:
        """The names of the measures in the user's file of published values."""
        return list(dict.fromkeys(cell["metric"] for cell in self.printed))

    @property
    def shown_measures(self) -> list[Measure]:
        """The measures of the tables and figures, in their order."""
        by_name = {measure.name: measure for measure in self.measures}
        usual = dict.fromkeys([*self.printed_metrics, *HEADLINE_MEASURES, *self.further_metrics])
        chosen = self.configuration.get("tables", {}).get("measures", usual)
        chosen = dict.fromkeys([*chosen, *self.printed_metrics])  # no verdict may be hidden
        return [replace(by_name[n], title=self.names.get(n, by_name[n].title)) for n in chosen]

    @property
    def shown_metrics(self) -> list[str]:
        """The names of `shown_measures`."""
        return [measure.name for measure in self.shown_measures]

    @property
    def names(self) -> dict[str, str]:
        """The display names that the user gives to methods, scenarios, measures and factors."""
        return self.configuration.get("tables", {}).get("names", {})

    def with_all_fitted(self) -> "Study":
        """Return the study with every method fitted, unless `only_methods` selects some."""
        if "only_methods" in self.configuration:
            return self
        return replace(self, fitted=self.method_names)

    def method(self, name: str) -> Method:
        """Find a method by its name."""
        return next(method for method in self.methods if method.name == name)

    def command(self, target: str, *keys: str) -> str:
        """Return the shell command that runs a target of this study, with more KEY=VALUE words."""
        words = ["rmbc", "run", target, *self.arguments, *keys]
        return shlex.join(words[:-1] if words[-1] == "--config" else words)

    def command_again(self, *keys: str) -> str:
        """Return the shell command that began this run, with these KEY=VALUE words in it."""
        files = self.arguments[: self.arguments.index("--config")] if self.arguments else []
        by_key = {word.partition("=")[0]: word for word in [*self.config_words, *keys]}
        config = ["--config", *by_key.values()] if by_key else []
        return shlex.join(["rmbc", "run", *files, *config])

    def to_json(self) -> str:
        """Return the study as JSON."""
        return json.dumps(asdict(self))

    @classmethod
    def read(cls, path: Path) -> "Study":
        """Read the JSON that `to_json` wrote. Another version's raises TypeError or KeyError."""
        fields = json.loads(path.read_text(encoding="utf-8"))
        fields["settings"] = [Setting(**setting) for setting in fields["settings"]]
        fields["methods"] = [Method(**method) for method in fields["methods"]]
        fields["custom_measures"] = [Measure(**each) for each in fields["custom_measures"]]
        fields["custom_figures"] = [CustomFigure(**each) for each in fields["custom_figures"]]
        return cls(**fields)


def project_frozen_folder(study: Study, within: str = ".") -> Path:
    """Return the folder that `freeze` writes to. It need not exist."""
    for_seed = Path(within, f"{study.reference}-{study.seed}")
    return for_seed if for_seed.is_dir() else Path(within, study.reference)


def frozen_folders(study: Study) -> list[Path]:
    """List the frozen runs that exist: the project's, then the package's for this seed."""
    shipped = [SHIPPED / _SHIPPED_BY_SEED[study.seed]] if study.seed in _SHIPPED_BY_SEED else []
    folders: dict[Path, Path] = {}
    project = [project_frozen_folder(study, within) for within in (".", study.project)]
    for folder in [*project, *shipped]:
        if folder.is_dir() and any(folder.iterdir()):
            folders.setdefault(folder.resolve(), folder)
    return list(folders.values())


def batches(study: Study, size: int | None = None) -> list[range]:
    """Split the replications into ranges. One job fits all methods and settings for a range."""
    sizes = [method.batch_size for method in study.fitted_methods if method.definition]
    size = size or min(sizes, default=DEFAULT_BATCH_SIZE)
    everything = study.all_replications
    ranges = (everything[first : first + size] for first in range(0, len(everything), size))
    return [each for each in ranges if not study.numbers or study.datasets(each)]
