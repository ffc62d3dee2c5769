"""Try a user's generators and measures once, so that a mistake shows before the long run.

The numerical code is imported only if the study has any of them, since that takes a second.
"""
# ruff: noqa: PLC0415

import warnings
from dataclasses import replace
from typing import Any

from rmbc.io.files import UserError
from rmbc.study import user_code
from rmbc.study.faults import ContractError
from rmbc.study.setting import Setting
from rmbc.study.types import BAD_CELLS, Measure, Method

_GENERATOR = (
    "A generator is called as draw(rng, **params), and returns X (n, p) and n labels. The true "
    "mixture or None may follow, and then a dict."
)
_MEASURE = "A measure is called as f(dataset, result), and returns one number."
# A generator's rare outliers may be missing from its first data set.
_REPLICATIONS_TRIED = 3


def load(where: str, name: str) -> Any:
    """Import a configured function."""
    try:
        return user_code.load(name)
    except (ContractError, SystemExit) as error:
        raise UserError(f"{where}: {error}. Fix the file, or the name.") from error


def _draw(setting: Setting, replication: int) -> Any:
    from rmbc.study.data.dataset import generate

    where = f"scenarios.{setting.scenario}"
    try:
        with warnings.catch_warnings(action="ignore"):
            return generate(setting, replication)
    except ContractError as error:
        if "file" in setting.definition:
            cause = error.__cause__ or str(error).partition(" ")[2]
            raise UserError(f"{where}: {setting.definition['file']}: {cause}") from error
        raise UserError(f"{where}: {error}. {_GENERATOR}") from error
    except ValueError as error:
        raise UserError(f"{where}: {error}.") from error


def labels_have_outliers(settings: list[Setting]) -> bool:
    """Return whether a custom scenario labels some of its own rows as outliers.

    This draws from each of its settings, and also refuses a generator that is not reproducible.
    """
    found = False
    for setting in filter(lambda each: each.has_generator, settings):
        if _draw(setting, 1).checksum != _draw(setting, 1).checksum:
            raise UserError(
                f"scenarios.{setting.scenario}: {setting.definition['generator']} returns "
                "different data each time, so the methods would not be compared on the same data. "
                "Draw only from its argument rng."
            )
        clean, tried = replace(setting, condition="clean"), range(1, _REPLICATIONS_TRIED + 1)
        found = found or any(_draw(clean, number).labels.min() < 0 for number in tried)
    return found


def repeating_settings(settings: list[Setting]) -> list[str]:
    """Name the settings whose generator returns the same rows, and to which we add nothing."""
    found = []
    for setting in settings:
        if setting.has_custom_generator and not setting.contamination:
            rows = (_draw(setting, n).X.tobytes() for n in range(1, _REPLICATIONS_TRIED + 1))
            first = next(rows)
            if all(other == first for other in rows):
                found.append(f"{setting.scenario} {setting.condition}")
    return found


def has_bad_cells(settings: list[Setting]) -> bool:
    """Return whether a scenario has the key bad_cells, or a generator returns their mask."""
    return any(
        BAD_CELLS in each.definition or (each.has_custom_generator and _draw(each, 1).is_cellwise)
        for each in settings
    )


def try_measure(measure: Measure, settings: list[Setting], methods: list[Method]) -> None:
    """Call a measure on the truth of each setting in turn. Raise if it fails on all of them."""
    from rmbc.study.data.custom import class_moments
    from rmbc.study.run import measures
    from rmbc.study.run.replication import true_result

    where, faults = f"measures.{measure.name}", []
    function = load(where, str(measure.function))
    kept = {name for method in methods for name in method.definition.get("keep", [])}
    for setting in {(each.base_name, each.condition): each for each in settings}.values():
        dataset = _draw(setting, 1)
        result = true_result(dataset)
        result = replace(result, mixture=result.mixture or class_moments(dataset.X, dataset.labels))
        try:
            measures.evaluate(function, dataset, result, kept)
        except ContractError as error:
            faults.append(error)
        else:
            return
    raise UserError(f"{where}: {measure.function} {faults[0]}. {_MEASURE}")
