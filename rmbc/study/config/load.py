"""From configuration files and command-line keys to a checked study."""

import contextlib
import copy
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from rmbc.io.files import SHIPPED, UserError
from rmbc.study import outputs, user_code
from rmbc.study.cache import journal, static_imports
from rmbc.study.cache.fingerprint import combined, fingerprints
from rmbc.study.cache.journal import with_current_imports
from rmbc.study.config import smoke_test, sweeps, validate
from rmbc.study.config.methods import (
    check_against_scenarios,
    figure_of,
    find_file,
    measure_of,
    methods_of,
    with_version,
)
from rmbc.study.config.scenarios import (
    check_factors,
    chosen_points,
    chosen_replications,
    replications_of,
    settings_of,
)
from rmbc.study.config.yaml_io import normalise_values, overlay, plain_values, read_yaml
from rmbc.study.design import FALLBACK_SEED, FROZEN_FOLDER, Study, tuned_variants, with_tuned_names
from rmbc.study.published import JUDGES
from rmbc.study.setting import Setting
from rmbc.study.types import (
    BUILTIN_ROOT,
    N_CLUSTERS,
    TRUTH,
    CustomFigure,
    Measure,
    Method,
    base_name_of,
)

EXTRA = "extra"  # the key for the settings of a user's own rules
_PROJECT_FILES = ("scenarios.yaml", "config.yaml")
_PAPER_TITLE, _CUSTOM_TITLE = "Robust Model-Based Clustering, reproduced", "A simulation study"
_NUMERICAL_LIBRARIES = ("numpy", "scipy", "scikit-learn", "numba", "llvmlite")
# The harness is the code that draws, fits and scores: replication.py and all that it imports.
_HARNESS = BUILTIN_ROOT / "rmbc" / "study" / "run" / "replication.py"
_Function = TypeVar("_Function", Measure, CustomFigure)


def _apply_changes(configuration: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Merge changes into a configuration. A changed method is no longer `on_request`."""
    entries = changes.get("methods")
    if isinstance(entries, Mapping):
        requested = {
            name: {"on_request": None, **entry} if isinstance(entry, Mapping) else entry
            for name, entry in entries.items()
        }
        changes = {**changes, "methods": requested}
    return overlay(configuration, changes)


def _merged(project: Path, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Merge the project's files, the `study` file and the overrides."""
    configuration: dict[str, Any] = {}
    for name in _PROJECT_FILES:
        configuration = overlay(configuration, read_yaml(project / "config" / name))
    overrides = dict(overrides)
    if "study" in overrides:
        configuration = _apply_changes(configuration, read_yaml(Path(str(overrides.pop("study")))))
    return _apply_changes(configuration, overrides)


def _checked(merged: dict[str, Any]) -> dict[str, Any]:
    """Give the values their types and check them. `extra` is the user's, and is not recorded."""
    configuration = normalise_values({key: x for key, x in merged.items() if key != EXTRA})
    _expand_short_forms(configuration)
    validate.check_schema(configuration)
    sweeps.check_grids(configuration)
    return configuration


def _expand_short_forms(configuration: dict[str, Any]) -> None:
    """Expand "a,b" into a list, and a bare name of a function or a measure into a mapping."""

    def entries(key: str) -> dict[str, Any]:
        return configuration[key] if isinstance(configuration.get(key), dict) else {}

    lists = [(configuration, key) for key in ("only_methods", "only_scenarios", "conditions")]
    lists += [(entries("tables"), key) for key in ("measures", "methods")]
    methods = [entry for entry in entries("methods").values() if isinstance(entry, dict)]
    lists += [(entry, key) for entry in methods for key in ("own", "keep")]
    for holder, key in lists:
        if isinstance(holder.get(key), str):
            # A sweep's value may have commas too, but a name starts with a letter.
            comma = r",(?=\s*[A-Za-z])" if "@" in holder[key] else ","
            holder[key] = [name.strip() for name in re.split(comma, holder[key])]
    for entry in (entry for entry in methods if isinstance(entry.get("tune"), str)):
        entry["tune"] = {"measure": entry["tune"]}
    for holder in (entries("measures"), entries("figures")):
        holder |= {
            name: {"function": each} for name, each in holder.items() if isinstance(each, str)
        }


def _select(where: str, kind: str, chosen: Sequence[str], known: Sequence[str]) -> list[str]:
    """Return the `known` names that are `chosen`, by full name or base name. Refuse others."""
    base_names = [base_name_of(name) for name in known]
    for name in chosen:
        if name not in known and name not in base_names:
            raise validate.unknown(where, kind, name, [*base_names, *known])
    return [name for name in known if name in chosen or base_name_of(name) in chosen]


def _scenario_names(configuration: dict[str, Any]) -> list[str]:
    known = list(configuration["scenarios"])
    chosen = [base_name_of(name) for name in configuration.get("only_scenarios", known)]
    return _select("only_scenarios", "scenario", chosen, known)


def _methods_named(configuration: dict[str, Any], names: list[str], key: str) -> list[str]:
    """Return the methods that a key names. A tuned one stands for all of its variants."""
    given, tuned = configuration.get(key, []), tuned_variants(configuration, names)
    chosen = [given] if isinstance(given, str) else given
    chosen = [base_name_of(name) if name in tuned else name for name in chosen]
    return _select(key, "method", chosen, [*names, TRUTH] if key == "baseline" else names)


def _fitted(configuration: dict[str, Any], names: list[str]) -> list[str]:
    if "only_methods" in configuration:
        return _methods_named(configuration, names, "only_methods")
    entries, baselines = configuration["methods"], _methods_named(configuration, names, "baseline")
    is_tuned = bool(baselines) and "tune" in entries.get(base_name_of(baselines[0]), {})
    wanted = baselines if is_tuned else baselines[:1]
    fitted = [n for n in names if n in wanted or not entries[base_name_of(n)].get("on_request")]
    if not fitted:
        raise UserError(
            "methods: all are on_request, so none is fitted. Name some in only_methods."
        )
    return fitted


def _baseline(configuration: dict[str, Any], names: list[str], fitted: list[str]) -> str:
    """Return the baseline. Without RMBC, it is a method that the study asks for in any case."""
    entries = configuration["methods"]
    usual = [name for name, entry in entries.items() if not entry.get("on_request")]
    default = "RMBC" if "RMBC" in entries else [*usual, base_name_of(fitted[0])][0]
    known = [*with_tuned_names(configuration, names), TRUTH]
    return _select("baseline", "method", [configuration.get("baseline", default)], known)[0]


def _check_tuning(study: Study) -> None:
    directed = [measure.name for measure in study.measures if measure.better]
    for name in map(base_name_of, study.tuned):
        measure = study.configuration["methods"][name]["tune"]["measure"]
        if measure in study.custom_metrics and measure not in directed:
            raise UserError(f"methods.{name}.tune: give measures.{measure} the key better.")
        _select(f"methods.{name}.tune", "measure", [measure], directed)


def _check_tables(study: Study) -> None:
    tables, methods = study.configuration.get("tables", {}), study.result_names
    measures = [measure.name for measure in (N_CLUSTERS, *study.measures)]
    _select("tables.measures", "measure", tables.get("measures", []), measures)
    _select("tables.methods", "method", tables.get("methods", []), methods)
    swept = [
        key for each in study.configuration["methods"].values() for key in each.get("sweep", {})
    ]
    if "rows" in tables and not swept:
        raise UserError("tables.rows: no method has a sweep. Add one, or leave this key out.")
    _select("tables.rows", "swept parameter", [tables["rows"]] if "rows" in tables else [], swept)
    others = [*study.configuration["scenarios"], *study.configuration.get("sweep", {}), *swept]
    _select("tables.names", "name", list(study.names), [*methods, *measures, *others])


def _outdir(configuration: dict[str, Any], reference: str) -> str:
    outdir = os.path.normpath(os.path.expanduser(configuration["outdir"]))
    frozen = reference, FROZEN_FOLDER, f"{FROZEN_FOLDER}-{FALLBACK_SEED}"
    if any(Path(outdir).resolve().is_relative_to(Path(folder).resolve()) for folder in frozen):
        raise UserError("outdir: only the freeze target writes to the frozen run. Choose another.")
    if os.path.isfile(outdir):
        raise UserError(f"outdir: {outdir} is a file. Choose a folder.")
    return outdir


def _methods(configuration: dict[str, Any], folders: Sequence[Path]) -> list[Method]:
    entries = configuration["methods"]
    return [method for name in entries for method in methods_of(name, configuration, folders)]


def _search_folders(
    project: Path, overrides: Mapping[str, Any], configfiles: Sequence[str | Path] = ()
) -> list[Path]:
    """Return the folders in which to look for a user's files, after the working folder."""
    folders = [Path(str(file)).parent for file in [*configfiles, overrides.get("study", ".")]]
    return [*folders, project] if (project / "Snakefile").is_file() else folders


def _keys_from_command_line(
    overrides: Mapping[str, Any], configfiles: Sequence[str | Path], keys: Sequence[str]
) -> list[str]:
    """Return KEY=VALUE for those keys that no file gives, which a suggested command must repeat."""
    in_files: dict[str, Any] = {}
    for file in configfiles:
        with contextlib.suppress(UserError):  # a template, which only Snakemake can read
            in_files |= read_yaml(Path(file))
    ours, theirs = (
        normalise_values({key: each[key] for key in keys if each.get(key) is not None})
        for each in (overrides, in_files)
    )
    given = {key: value for key, value in ours.items() if value != theirs.get(key)}
    return [
        f"{key}={','.join(value) if isinstance(value, list) else value}"
        for key, value in given.items()
    ]


def _arguments(overrides: Mapping[str, Any], configfiles: Sequence[str | Path]) -> list[str]:
    """Return the arguments that select this study, for commands that are suggested."""
    files = [os.path.relpath(file) for file in dict.fromkeys(configfiles)]
    keys = _keys_from_command_line(overrides, configfiles, ("study", "seed", "reference"))
    return [*(["--configfile", *files] if files else []), "--config", *keys]


def _with_current_imports(outdir: str, function: _Function) -> _Function:
    current = with_current_imports(outdir, function.as_method())
    return replace(function, imports_hash=current.imports_hash)


def load_with_extra(
    project: Path, overrides: Mapping[str, Any], configfiles: Sequence[str | Path] = ()
) -> tuple[Study, Any]:
    """Merge `overrides` into the files in `project`/config; return the checked study and `extra`.

    The key `study` names one more file, which overrides the project's and is overridden by the
    other keys. The path of a user's file may be relative to that file or to one of `configfiles`.
    """
    merged = _merged(project, overrides)
    study = _study_of(_checked(merged), project, overrides, configfiles)
    return study, plain_values(merged.get(EXTRA))


def load_study(
    project: Path, overrides: Mapping[str, Any], configfiles: Sequence[str | Path] = ()
) -> Study:
    """Return only the study of `load_with_extra`."""
    return load_with_extra(project, overrides, configfiles)[0]


def load_recorded(configuration: dict[str, Any], outdir: str) -> Study:
    """Return the study whose configuration a run.json records."""
    configuration = configuration | {"outdir": outdir, "judge": "none"}
    return _study_of(configuration, default_project(), {}, ())


def _study_of(
    configuration: dict[str, Any],
    project: Path,
    overrides: Mapping[str, Any],
    configfiles: Sequence[str | Path],
) -> Study:
    refit_failed = configuration.pop("refit", None) == "failed"
    folders = _search_folders(project, overrides, configfiles)
    user_code.forget()
    static_imports.forget()
    methods = _methods(configuration, folders)
    names = [method.name for method in methods]
    fitted = _fitted(configuration, names)
    baseline = _baseline(configuration, names, fitted)
    reference = configuration.get("reference", FROZEN_FOLDER)
    outdir = _outdir(configuration, reference)
    all_points = settings_of(_scenario_names(configuration), configuration, folders)
    check_factors(configuration, all_points)
    settings = chosen_points(configuration, all_points)
    replications, own_replications = replications_of(configuration, settings, all_points)
    custom_measures = [
        measure_of(name, configuration, folders) for name in configuration.get("measures", {})
    ]
    for measure in custom_measures:
        smoke_test.try_measure(measure, settings, methods)
    figures = [figure_of(name, configuration, folders) for name in configuration.get("figures", {})]
    for figure in figures:
        smoke_test.load(f"figures.{figure.name}", figure.function)
    methods = [with_version(each, configuration, each.name in fitted) for each in methods]
    harness = static_imports.of_file(_HARNESS)
    shared = harness | fingerprints(f"library:{name}" for name in _NUMERICAL_LIBRARIES)
    methods.append(Method(TRUTH, {}))
    methods = [replace(method, dependencies=shared | method.dependencies) for method in methods]
    judge = configuration.get("judge", "none")
    has_file = judge not in (*JUDGES, "none")
    study = Study(
        title=configuration.get("title", _CUSTOM_TITLE),
        seed=configuration["seed"],
        replications=replications,
        outdir=outdir,
        settings=settings,
        methods=[with_current_imports(outdir, method) for method in methods],
        fitted=[*fitted, TRUTH],
        baseline=baseline,
        judge=judge,
        swept=next(iter(configuration.get("sweep", {})), None),
        reference=reference,
        phytoplankton=configuration.get("phytoplankton"),
        harness_hash=combined(harness),
        configuration=configuration,
        project=os.path.relpath(project),
        arguments=_arguments(overrides, configfiles),
        refit_failed=refit_failed,
        custom_measures=[_with_current_imports(outdir, each) for each in custom_measures],
        custom_figures=[_with_current_imports(outdir, each) for each in figures],
        other_points=sorted({s.scenario for s in all_points} - {s.scenario for s in settings}),
        selection=_keys_from_command_line(overrides, configfiles, ("only_scenarios", "conditions")),
        has_bad_cells=smoke_test.has_bad_cells(settings),
        repeating=smoke_test.repeating_settings(settings),
        own_replications=own_replications,
        numbers=chosen_replications(configuration),
    )
    sweeps.check_size(study)
    study = journal.with_stored_fits(study)
    if has_file:
        from rmbc.study.config.printed import read_printed  # noqa: PLC0415 (rarely needed)

        path = configuration["judge"] = find_file(os.path.expanduser(judge), folders)
        study = replace(study, judge=path, printed=read_printed(path, study))
    if "title" not in configuration and not study.is_users_own and not has_file:
        study = replace(study, title=_PAPER_TITLE)
    check_against_scenarios(study)
    _check_tables(study)
    _check_tuning(study)
    outputs.check_custom_figures(study)
    if isinstance(allowance := configuration.get("regression", {}).get("allowance"), dict):
        _select("regression.allowance", "method", list(allowance), names)
    return study


def load_settings(project: Path, overrides: Mapping[str, Any]) -> list[Setting]:
    """Return only a study's settings, which avoids the slow hashing of its methods."""
    configuration = _checked(_merged(project, overrides))
    user_code.forget()
    return settings_of(
        _scenario_names(configuration), configuration, _search_folders(project, overrides)
    )


def with_seed(study: Study, seed: int | str) -> Study:
    """Return the same study under another seed."""
    configuration = {**copy.deepcopy(study.configuration), "seed": seed}
    definitions = {method.name: method.definition for method in _methods(configuration, [])}
    methods = [replace(each, definition=definitions.get(each.name, {})) for each in study.methods]
    all_points = settings_of(_scenario_names(configuration), configuration, [])
    settings = chosen_points(configuration, all_points)
    return replace(
        study, seed=seed, settings=settings, methods=methods, configuration=configuration
    )


def is_project(folder: Path) -> bool:
    """Return whether a folder has all the configuration files of a project."""
    return all((folder / "config" / name).is_file() for name in _PROJECT_FILES)


def default_project(snakefiles: Sequence[Path] = ()) -> Path:
    """Return the folder whose config/ is read: the working one, a Snakefile's, or rmbc's."""
    homes = [
        path.parents[1] if path.match("workflow/Snakefile") else path.parent for path in snakefiles
    ]
    for folder in (Path(), *homes):
        if is_project(folder):
            return folder
    # If only one of the files is there, choose this folder, so that the other is reported missing.
    return Path() if Path("config/config.yaml").is_file() else SHIPPED
