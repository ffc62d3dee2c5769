"""From configuration files and command-line keys to a checked study."""

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rmbc.io.files import SHIPPED, UserError
from rmbc.study.design import checks, sources
from rmbc.study.design.authors import authors_study
from rmbc.study.design.dependencies import combined, fingerprints
from rmbc.study.design.model import (
    CONDITIONS,
    PLACEHOLDERS,
    STREAM,
    TRUTH,
    Method,
    Setting,
    placeholders_in,
)
from rmbc.study.design.plan import with_current_imports
from rmbc.study.design.reading import as_intended, overlay, read_yaml
from rmbc.study.design.study import AUTHORS, FALLBACK_SEED, FROZEN_FOLDER, Study, own_seed

DEFAULT_BATCH_SIZE = 250
_PROJECT_FILES = ("scenarios.yaml", "config.yaml")
NUMERICAL_LIBRARIES = ("numpy", "scipy", "scikit-learn", "numba", "llvmlite")


def _changed(configuration: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Lay changes over a configuration. To change a method is to request it."""
    entries = changes.get("methods")
    if isinstance(entries, Mapping):
        requested = {
            name: {"on_request": None, **entry} if isinstance(entry, Mapping) else entry
            for name, entry in entries.items()
        }
        changes = {**changes, "methods": requested}
    return overlay(configuration, changes)


def _gather(project: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    configuration: dict[str, Any] = {}
    for name in _PROJECT_FILES:
        configuration = overlay(configuration, read_yaml(project / "config" / name))
    overrides = dict(overrides)
    if "study" in overrides:
        configuration = _changed(configuration, read_yaml(Path(str(overrides.pop("study")))))
    configuration = as_intended(_changed(configuration, overrides))
    for key in ("only_methods", "only_scenarios", "conditions"):
        if isinstance(configuration.get(key), str):
            configuration[key] = [name.strip() for name in configuration[key].split(",")]
    checks.check_schema(configuration)
    return configuration


def _select(configuration: dict[str, Any], kind: str) -> list[str]:
    known = list(configuration[f"{kind}s"])
    chosen = configuration.get(f"only_{kind}s", known)
    for name in chosen:
        if name not in known:
            raise checks.unknown(f"only_{kind}s", kind, name, known)
    return [name for name in known if name in chosen]


def _fitted(configuration: dict[str, Any], baseline: str) -> list[str]:
    chosen, entries = _select(configuration, "method"), configuration["methods"]
    if "only_methods" in configuration:
        return chosen
    return [name for name in chosen if name == baseline or not entries[name].get("on_request")]


def _settings(configuration: dict[str, Any]) -> list[Setting]:
    sweep = configuration.get("sweep", {})
    variants = [(f"@{key}={value}", {key: value}) for key in sweep for value in sorted(sweep[key])]
    # On clean data, a sweep over the contamination would repeat one setting.
    default = ["contaminated"] if "contamination" in sweep else CONDITIONS
    conditions = [name for name in CONDITIONS if name in configuration.get("conditions", default)]
    settings, seed = [], configuration["seed"]
    for family in _select(configuration, "scenario"):
        for suffix, change in variants or [("", {})]:
            definition = {**configuration["scenarios"][family], **change}
            checks.check_scenario(family, definition)
            theirs = authors_study(family + suffix, definition) if seed == AUTHORS else None
            settings += [
                Setting(family + suffix, family, condition, definition, own_seed(seed), theirs)
                for condition in conditions
                if condition == "clean" or "outliers" in definition
            ]
    if not settings:
        raise UserError("conditions: no scenario has outliers. Add some, or run the clean one.")
    return settings


def _find(name: str, folders: Sequence[Path]) -> str:
    """Look for a file in the working folder, then beside the configuration files."""
    paths = (folder / name for folder in folders)
    found = None if os.path.isfile(name) else next(filter(os.path.isfile, paths), None)
    return name if found is None else os.path.relpath(found)


def _command(where: str, command: str | list[Any], folders: Sequence[Path]) -> list[str]:
    try:
        words = shlex.split(command) if isinstance(command, str) else map(str, command)
    except ValueError as error:
        raise UserError(f"{where}.command: {error}. Give it as a list of words.") from error
    return [_find(word, folders) for word in words]


def _params(where: str, entry: dict[str, Any], seed: int | str) -> dict[str, Any]:
    params, known = entry.get("params", {}), [*PLACEHOLDERS, STREAM]
    for placeholder in placeholders_in(params):
        if placeholder not in known:
            raise checks.unknown(f"{where}.params", "placeholder", placeholder, known)
    # With no stream the method is the one without that parameter, and pairs with its frozen rows.
    return {key: value for key, value in params.items() if value != STREAM or seed == AUTHORS}


def _method(name: str, configuration: dict[str, Any], folders: Sequence[Path]) -> Method:
    where, entry = f"methods.{name}", configuration["methods"][name]
    if name == TRUTH:
        raise UserError(f"{where}: this name stands for the true parameters. Choose another.")
    if ("class" in entry) == ("command" in entry) or {"command", "params"} <= set(entry):
        raise UserError(f"{where}: give either class, with any params, or command alone.")
    definition: dict[str, Any]
    if "command" in entry:
        definition = {"command": _command(where, entry["command"], folders)}
        code = sources.of_command(definition["command"])
    else:
        file, colon, target = entry["class"].rpartition(":")
        located = _find(file, folders) + colon + target if colon else target
        definition = {"class": located, "params": _params(where, entry, configuration["seed"])}
        code = sources.of_class(located)
        if not code:
            raise UserError(
                f"{where}.class: cannot find {file or target.rpartition('.')[0]!r}. "
                "Check the spelling, and give the file's path or install the package."
            )
    time_limit = entry.get("time_limit", configuration.get("time_limit"))
    batch_size = configuration.get("batch_size", entry.get("batch_size", DEFAULT_BATCH_SIZE))
    return Method(name, definition, combined(code), time_limit, batch_size, code)


def _arguments(overrides: Mapping[str, Any], configfiles: Sequence[str | Path]) -> list[str]:
    files = [os.path.relpath(file) for file in dict.fromkeys(configfiles)]
    keys = [f"{key}={overrides[key]}" for key in ("study", "seed", "reference") if key in overrides]
    return [*(["--configfile", *files] if files else []), "--config", *keys]


def load_study(
    project: Path, overrides: Mapping[str, Any], configfiles: Sequence[str | Path] = ()
) -> Study:
    """Lay `overrides` over the files in `project`/config, and check the result.

    The key `study` names one more file, which comes between the two. A method's file may be
    given relative to it or to one of `configfiles`.
    """
    configuration = _gather(project, overrides)
    refit_failed = configuration.pop("refit", None) == "failed"
    folders = [Path(str(file)).parent for file in [*configfiles, overrides.get("study", ".")]]
    folders += [project] if (project / "Snakefile").is_file() else []
    methods = [_method(name, configuration, folders) for name in configuration["methods"]]
    names = [method.name for method in methods]
    baseline = configuration.get("baseline", "RMBC" if "RMBC" in names else names[0])
    if baseline not in [*names, TRUTH]:
        raise checks.unknown("baseline", "method", baseline, names)
    reference = configuration.get("reference", FROZEN_FOLDER)
    outdir = os.path.normpath(os.path.expanduser(configuration["outdir"]))
    frozen = reference, FROZEN_FOLDER, f"{FROZEN_FOLDER}-{FALLBACK_SEED}"
    if any(Path(outdir).resolve().is_relative_to(Path(folder).resolve()) for folder in frozen):
        raise UserError("outdir: only the freeze target writes to the frozen run. Choose another.")
    if os.path.isfile(outdir):
        raise UserError(f"outdir: {outdir} is a file. Choose a folder.")
    harness = sources.of_module("rmbc.study.fitting.replication")
    shared = harness | fingerprints(f"library:{name}" for name in NUMERICAL_LIBRARIES)
    methods.append(Method(TRUTH, {}, batch_size=configuration.get("batch_size", 500)))
    methods = [replace(method, dependencies=shared | method.dependencies) for method in methods]
    return Study(
        title=configuration.get("title", "Robust Model-Based Clustering, reproduced"),
        seed=configuration["seed"],
        replications=configuration["replications"],
        outdir=outdir,
        settings=_settings(configuration),
        methods=[with_current_imports(outdir, method) for method in methods],
        fitted=[*_fitted(configuration, baseline), TRUTH],
        baseline=baseline,
        judge=configuration.get("judge", "none"),
        swept=next(iter(configuration.get("sweep", {})), None),
        reference=reference,
        phytoplankton=configuration.get("phytoplankton"),
        harness_hash=combined(harness),
        configuration=configuration,
        project=os.path.relpath(project),
        arguments=_arguments(overrides, configfiles),
        refit_failed=refit_failed,
    )


def with_seed(study: Study, seed: int | str) -> Study:
    """Give the same study under another seed."""
    configuration, methods = {**study.configuration, "seed": seed}, []
    for method in study.methods:
        if "params" in method.definition:
            params = _params(method.name, configuration["methods"][method.name], seed)
            method = replace(method, definition={**method.definition, "params": params})
        methods.append(method)
    settings = _settings(configuration)
    return replace(
        study, seed=seed, settings=settings, methods=methods, configuration=configuration
    )


def default_project(snakefiles: Sequence[Path] = ()) -> Path:
    """Give the folder whose config/ is read: the working one, a Snakefile's, or the shipped one."""
    for folder in (Path(), *(snakefile.parent for snakefile in snakefiles)):
        if all((folder / "config" / name).is_file() for name in _PROJECT_FILES):
            return folder
    # Half a configuration is an error to be reported, and not one to be passed over.
    return Path() if Path("config/config.yaml").is_file() else SHIPPED
