"""Refuse a wrong configuration before any work, naming the key and the remedy."""

import difflib
import functools
from collections.abc import Iterable
from typing import Any

import jsonschema
import numpy as np
import yaml

from rmbc.io.files import SHIPPED, UserError
from rmbc.study.published import designs
from rmbc.study.setting import Setting
from rmbc.study.types import digest

MAX_FEATURES = 1000
MAX_VALUES = 100_000_000


def unknown(where: str, kind: str, name: str, known: Iterable[str]) -> UserError:
    """Return the error for an unknown name, suggesting the closest known one."""
    by_lower_case = {option.lower(): option for option in known}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    options = ", ".join(by_lower_case.values())
    remedy = f"Did you mean {by_lower_case[close[0]]!r}?" if close else f"Use one of {options}."
    return UserError(f"{where}: unknown {kind} {name!r}. {remedy}")


def find_setting(where: str, settings: list[Setting], scenario: str, condition: str) -> Setting:
    """Find a setting by its two names."""
    by_condition = {each.condition: each for each in settings if each.scenario == scenario}
    if not by_condition:
        raise unknown(where, "scenario", scenario, [each.scenario for each in settings])
    if condition not in by_condition:
        raise unknown(where, "condition", condition, by_condition)
    return by_condition[condition]


@functools.cache
def _schema() -> dict[str, Any]:
    return yaml.safe_load((SHIPPED / "workflow" / "schemas" / "config.schema.yaml").read_bytes())


def scenario_keys(entry: dict[str, Any]) -> list[str]:
    """Return the keys that describe the data in a scenario of this kind."""
    kinds = {"generator": "generated", "file": "table", "dataset": "packaged"}
    kind = next((kinds[key] for key in kinds if key in entry), "normal")
    keys = _schema()["$defs"][kind]["properties"]
    return [key for key in keys if key not in (*kinds, "replications")]


def _remedy(schema: dict[str, Any], error: jsonschema.ValidationError) -> str:
    """Return the schema's description that is nearest to the rule that failed."""
    node, description = schema, schema["description"]
    for step in error.absolute_schema_path:
        while isinstance(node, dict) and step not in node and "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
            description = node.get("description", description)
        node = node[step]  # type: ignore[index]
        if isinstance(node, dict):
            description = node.get("description", description)
    return description


def check_schema(configuration: dict[str, Any], partial: bool = False) -> None:
    """Check keys, types and ranges. A `partial` configuration may lack the required top keys."""
    schema = {**_schema(), "required": []} if partial else _schema()
    errors = jsonschema.Draft202012Validator(schema).iter_errors(configuration)
    # A misspelt key also shows as a missing one, which is the less useful message.
    error = min(errors, key=lambda error: error.validator != "additionalProperties", default=None)
    if error is None:
        return
    where = ".".join(map(str, error.absolute_path)) or "configuration"
    if error.validator == "additionalProperties":
        known = error.schema["properties"]
        fault = unknown(
            where, "key", next(key for key in error.instance if key not in known), known
        )
        raise fault if error.absolute_path else UserError(f"{fault} Put your own keys under extra.")
    problem = (
        error.message if error.validator == "required" else f"{error.instance!r:.60} is not valid"
    )
    raise UserError(f"{where}: {problem}. Give {_remedy(schema, error)}.")


def check_swept(name: str, entry: dict[str, Any]) -> None:
    """Check a scenario's keys, types and ranges at one point of the sweep."""
    try:
        check_schema({"scenarios": {name: entry}}, partial=True)
    except UserError as error:
        raise UserError(f"sweep: for {str(error).removeprefix('scenarios.')}") from error


def _check_covariances(where: str, covariances: list[Any], p: int) -> None:
    for k, covariance in enumerate(covariances, start=1):
        if isinstance(covariance, list) and [len(row) for row in covariance] != [p] * p:
            raise UserError(
                f"{where}.covariances: number {k} does not match the {p} features of the means. "
                f"Give {p} rows of {p} numbers."
            )
        matrix = np.atleast_2d(np.array(covariance, float))
        spread = np.sqrt(np.abs(matrix.diagonal()))
        if (
            not np.array_equal(matrix, matrix.T)
            or spread.min() == 0
            or np.linalg.eigvalsh(matrix / np.outer(spread, spread))[0] < 1e-14
        ):
            raise UserError(
                f"{where}.covariances: number {k} is not symmetric and positive definite. "
                "Give positive variances, and smaller values off the diagonal."
            )


def _check_outliers(where: str, definition: dict[str, Any], p: int) -> None:
    if "outliers" not in definition:
        if definition.get("contamination"):
            raise UserError(
                f"{where}: contamination needs a region. Add outliers: {{box: doubled}}."
            )
        return
    box = definition["outliers"]["box"]
    if box != "doubled" and ([len(side) for side in box] != [2] * p or any(a > b for a, b in box)):
        raise UserError(
            f"{where}.outliers.box: it does not match the {p} features of the means. "
            f"Give {p} pairs [low, high], with low first."
        )
    if not definition["outliers"].get("redraw") or digest(definition) in designs().values():
        return
    from rmbc.study.data.synthetic import has_room_for_outliers  # noqa: PLC0415 (slow to import)

    if not has_room_for_outliers(definition):
        raise UserError(
            f"{where}.outliers.box: it lies inside the clusters, so redrawing would never end. "
            "Widen the box, or set redraw: false."
        )


def check_scenario(name: str, definition: dict[str, Any]) -> None:
    """Check what a schema cannot: sizes, sums and definiteness."""
    where, means = f"scenarios.{name}", definition["means"]
    n_components, p = len(means), len(means[0])
    if any(len(mean) != p for mean in means):
        raise UserError(f"{where}.means: their lengths differ. Give each cluster {p} numbers.")
    n, n_features = definition["n"], p + definition.get("noise_features", 0)
    if n_features > MAX_FEATURES or n * n_features > MAX_VALUES:
        raise UserError(
            f"{where}: n = {n:,} with p = {n_features:,} is beyond the limits. "
            f"Keep p at most {MAX_FEATURES:,}, and n times p at most {MAX_VALUES:,}."
        )
    if definition.get("missing", 0) > 1 - 1 / n_features:
        raise UserError(
            f"{where}.missing: each row keeps one of its {n_features} cells. Give a share of at "
            f"most {1 - 1 / n_features:.3g}."
        )
    if n < n_components:
        raise UserError(f"{where}.n: {n} rows cannot hold {n_components} clusters. Raise n.")
    for key in ("weights", "covariances"):
        if isinstance(definition[key], list) and len(definition[key]) != n_components:
            raise UserError(
                f"{where}.{key}: there are {len(definition[key])}, but {n_components} means. "
                "Give one for each cluster."
            )
    if definition["weights"] != "equal" and abs(sum(definition["weights"]) - 1) > 1e-6:
        raise UserError(
            f"{where}.weights: they sum to {sum(definition['weights']):.7g}. "
            "Make them sum to 1; fractions such as 1/3 are allowed."
        )
    if definition["covariances"] != "random":
        _check_covariances(where, definition["covariances"], p)
    _check_outliers(where, definition, p)
