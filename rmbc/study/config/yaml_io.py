"""Read YAML as it was written, merge configurations, and give each value the type that was meant.

YAML's own rules make False of `NO`, 64 of `1:4` and 21 of `025`. So values are read as text, and
`normalise_values` converts them once it is known which key they belong to.
"""

import contextlib
import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar

import yaml

from rmbc._findings import worded
from rmbc.io.files import UserError
from rmbc.io.source import decode
from rmbc.study.progress import tell

# Numbers that YAML takes for text.
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d{1,3}|[-+]\.\d+")
_FRACTION = re.compile(r"(\d+)\s*/\s*([1-9]\d*)")
_OCTAL = re.compile(r"[-+]?0\d+")
# Where any type will do, as in a sweep, these may be meant as text or as something else.
_AMBIGUOUS = re.compile(
    r"(?i:yes|no|on|off)|None|[-+]?(inf|0\d+|\d+(:[0-5]?\d)+(\.\d*)?|(?!\d{1,3}(_\d{3})+$)\d+_[\d_]+)"
)
_SOURCE_KEYS = ("class", "function", "object", "generator", "file", "dataset")
# The keys whose values are text: in a method, scenario or measure, and at the top.
_TEXT_KEYS = (
    *("file", "label", "outlier_label", "sheet", "columns", "exclude", "encoding", "delimiter"),
    *("name", "heading", "command", "version", "labels", "keep"),
)
_TOP_TEXT_KEYS = (
    *("outdir", "title", "reference", "judge", "phytoplankton", "study"),
    *("baseline", "only_methods", "only_scenarios", "tables"),
)


class _Unquoted(str):
    """A value as it was written, whose type is still open."""


class _Quoted(str):
    """A value that was written in quotes."""


class _Loader(yaml.SafeLoader):
    """Leaves values as text, and refuses a repeated key, where YAML would drop the first."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        first: [pair for pair in pairs if pair[0].endswith((":null", ":merge"))]
        for first, pairs in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node, seen = super().compose_mapping_node(anchor), set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    problem = f"the key {key.value!r} appears twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return node


_Loader.add_implicit_resolver("!unquoted", re.compile(""), None)
_Loader.add_constructor("!unquoted", lambda _, node: _Unquoted(node.value))
_Loader.add_constructor(_Loader.DEFAULT_SCALAR_TAG, lambda _, node: _Quoted(node.value))


def _parse(where: str | Path, text: str) -> Any:
    """Return the value of a YAML text, or raise an error with the line number."""
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        twice = str(error.problem).endswith("twice")
        remedy = "Merge the two." if twice else "Fix the YAML there; indent with spaces."
        raise UserError(f"{where}, line {line}: {error.problem}. {remedy}") from error
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise UserError(f"{where}, line {line}: {error.reason}. Save it as UTF-8 text.") from error


def read_yaml(path: Path, for_snakemake: bool = False) -> dict[str, Any] | Any:
    """Read a mapping. A file that Snakemake reads too must be UTF-8, and gives None if a template.

    Snakemake's own errors have no line number, and it accepts a repeated key.
    """
    notes: list[str] = []
    try:
        text = decode(str(path), path.read_bytes(), "utf-8" if for_snakemake else None, notes)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except UserError as error:
        other_way = f", or pass it as --config study={path}" if for_snakemake else ""
        raise UserError(f"{path} is not UTF-8. Save it as UTF-8{other_way}.") from error
    for note in notes:
        tell(f"{path}: {worded(note, {})} If that is wrong, save it as UTF-8.")
    if for_snakemake and "__use_yte__" in text:
        return None
    with contextlib.suppress(ValueError):
        json.loads(text)
        text = text.replace("\t", " ")  # JSON is valid YAML, except for tabs
    if not isinstance(loaded := _parse(path, text), dict | None):
        raise UserError(f"{path} holds no keys. Write lines such as 'replications: 20'.")
    return loaded or {}


def read_settings(pairs: Iterable[str]) -> dict[str, Any]:
    """Read --config's KEY=VALUE words. Only a value in brackets or quotes is read as YAML."""
    settings: dict[str, Any] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise UserError(
                f"--config: {pair!r} has no value. Write KEY=VALUE, in quotes if it has a space."
            )
        settings[key] = _Unquoted(value) if value else None
        if value.startswith(("[", "{", "'", '"')):
            with contextlib.suppress(UserError):
                settings[key] = _parse(key, value)
    return settings


def overlay(
    base: Mapping[str, Any], changes: Mapping[str, Any], keep_nulls: bool = False
) -> dict[str, Any]:
    """Merge mappings key by key. A null removes its key, unless it is a param or `keep_nulls`."""
    merged = dict(base)
    for key, value in changes.items():
        old = merged.get(key)
        old = old if isinstance(old, Mapping) else {}
        if value is None and not keep_nulls:
            merged.pop(key, None)
        elif not isinstance(value, Mapping):
            merged[key] = value
        elif key == "params":
            merged[key] = {**old, **value}
        else:
            # A new class or source replaces the whole entry, and these keys are never merged.
            sources = (kind for kind in _SOURCE_KEYS if isinstance(value.get(kind), str))
            replaced = "command" in value or any(value[kind] != old.get(kind) for kind in sources)
            merged[key] = overlay(
                {} if replaced or key in ("sweep", "bad_values") else old, value, keep_nulls
            )
    return merged


def _by_yaml(text: str) -> Any:
    tag = yaml.resolver.Resolver().resolve(yaml.ScalarNode, text, (True, False))
    return yaml.safe_load(text) if tag.endswith((":int", ":float", ":bool")) else text


def _typed(text: str, path: tuple[str, ...], is_free: bool) -> Any:
    """Return what YAML makes of an unquoted value, unless its author may have meant another."""
    value = _by_yaml(text)
    is_ambiguous = _AMBIGUOUS.fullmatch(text) or (
        path[0] == "methods" and _FRACTION.fullmatch(text)
    )
    if (is_free and is_ambiguous) or (_OCTAL.fullmatch(text) and value != int(text)):
        raise UserError(
            f"{'.'.join(path)}: {text} is ambiguous in YAML. If it is text, put it in quotes. "
            "Otherwise write true, false, null, .inf or a decimal number with no leading zero."
        )
    return value


def plain_values(value: Any) -> Any:
    """Convert each value by YAML's own rules."""
    if isinstance(value, Mapping):
        return {plain_values(key): plain_values(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(plain_values, value))
    if isinstance(value, _Unquoted):
        return _by_yaml(str(value))
    return str(value) if isinstance(value, _Quoted) else value


def normalise_values(value: Any, path: tuple[str, ...] = ()) -> Any:
    """Convert each value to the plain JSON type that the user meant.

    Names and paths are text. `1e-3` is a number, and in a scenario so is `1/11`. `path` is the
    sequence of keys that leads to `value`.
    """
    if hasattr(value, "tolist"):  # from NumPy, in a notebook
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): normalise_values(item, (*path, str(key))) for key, item in value.items()}
    if isinstance(value, list | tuple):
        are_codes = len(path) == 3 and path[::2] == ("scenarios", "missing")
        return [str(item) if are_codes else normalise_values(item, path) for item in value]
    for_a_function = "params" in path or (
        path[0] == "methods" and bool({"sweep", "by_scenario"} & set(path))
    )
    is_free = for_a_function or path[0] == "sweep"
    is_text = len(path) == 3 and path[2] in _TEXT_KEYS and not is_free
    if is_text or path[0] in _TOP_TEXT_KEYS or (is_free and isinstance(value, _Quoted)):
        return str(value)
    if isinstance(value, _Unquoted):
        value = _typed(str(value), path, is_free)
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        number = float(value)
        value = int(number) if number.is_integer() and abs(number) < 1e15 else number
    elif (
        isinstance(value, str)
        and path[0] in ("scenarios", "sweep")
        and (match := _FRACTION.fullmatch(value))
    ):
        value = int(match[1]) / int(match[2])
    if isinstance(value, float) and not for_a_function:
        if not math.isfinite(value):
            raise UserError(f"{'.'.join(path)}: {value} is not finite. Give an ordinary number.")
        # 2 and 2.0 must give the same digest.
        return int(value) if value.is_integer() else value
    return value if isinstance(value, int | float | None) else str(value)
