"""Read YAML files in the common encodings, merge configurations, and normalise their values."""

import contextlib
import json
import math
import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from rmbc.io.files import UserError, unicode_encoding

_SCIENTIFIC = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d{1,3}")
_SOURCE_KEYS = ("class", "function", "object", "generator", "file", "dataset")
_TEXT_KEYS = ("label", "outlier_label", "sheet", "columns", "exclude", "delimiter", "name")
# The top keys whose values are text, although YAML and Snakemake may take 2026_01_15 for a number.
_TOP_TEXT_KEYS = ("outdir", "title", "reference", "judge", "phytoplankton", "study")
_FRACTION = re.compile(r"(\d+)\s*/\s*([1-9]\d*)")


def _check_keys(node: yaml.Node | None, visited: set[int]) -> None:
    """Refuse a key that appears twice in a mapping, where YAML would silently drop the first."""
    if not isinstance(node, yaml.CollectionNode) or id(node) in visited:
        return
    visited.add(id(node))
    children = node.value
    if isinstance(node, yaml.MappingNode):
        children, seen = [value for _, value in node.value], set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    problem = f"the key {key.value!r} appears twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
    for child in children:
        _check_keys(child, visited)


def _top_texts(text: str) -> dict[str, str]:
    """Return the values of _TOP_TEXT_KEYS in a YAML text, letter for letter."""
    root = yaml.compose(text, yaml.SafeLoader)
    pairs = root.value if isinstance(root, yaml.MappingNode) else []
    return {
        key.value: value.value
        for key, value in pairs
        if key.value in _TOP_TEXT_KEYS
        and isinstance(value, yaml.ScalarNode)
        and not value.tag.endswith(":null")
    }


def _parse(path: Path, text: str) -> Any:
    """Return the value of a YAML text, or raise an error with the line number."""
    try:
        _check_keys(yaml.compose(text, yaml.SafeLoader), set())
        loaded = yaml.safe_load(text)
        return loaded | _top_texts(text) if isinstance(loaded, dict) else loaded
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        twice = str(error.problem).endswith("twice")
        remedy = "Merge the two." if twice else "Fix the YAML there; indent with spaces."
        raise UserError(f"{path}, line {line}: {error.problem}. {remedy}") from error
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise UserError(f"{path}, line {line}: {error.reason}. Save it as UTF-8 text.") from error
    except ValueError as error:  # such as the date 2021-13-01
        raise UserError(f"{path}: {error}. Put that value in quotes.") from error


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def _parse_mapping(path: Path, text: str) -> dict[str, Any]:
    loaded = _parse(path, text)
    if not isinstance(loaded, dict | None):
        raise UserError(f"{path} holds no keys. Write lines such as 'replications: 20'.")
    return loaded or {}


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a mapping from a file in UTF-8, UTF-16 or Windows-1252."""
    content = _content(path)
    encoding = unicode_encoding(content)
    if encoding is None:
        note = f"{path} is read as Windows-1252. If that is wrong, save it as UTF-8."
        print(note, file=sys.stderr)
    try:
        return _parse_mapping(path, content.decode(encoding or "cp1252"))
    except UnicodeError as error:
        raise UserError(f"{path} is not readable as YAML text. Save it as UTF-8.") from error


def check_configfile(path: Path) -> None:
    """Check a file that Snakemake reads itself.

    Snakemake's own errors have no line number, and it accepts a repeated key.
    """
    content = _content(path)
    if unicode_encoding(content) not in ("utf-8", "utf-8-sig"):
        raise UserError(
            f"{path} is not UTF-8. Save it as UTF-8, or pass it as --config study={path}."
        )
    text = content.decode("utf-8-sig", errors="replace")
    with contextlib.suppress(ValueError):
        json.loads(text)
        text = text.replace("\t", " ")  # JSON is valid YAML, except for tabs
    if "__use_yte__" not in text:  # a template, in which a condition may be repeated
        _parse_mapping(path, text)


def with_texts_as_written(
    overrides: Mapping[str, Any], configfiles: Iterable[Path], words: Iterable[str]
) -> dict[str, Any]:
    """Restore the texts that Snakemake took for numbers or dates, from its files and --config."""
    converted = [key for key in _TOP_TEXT_KEYS if not isinstance(overrides.get(key), str | None)]
    written: dict[str, Any] = {}
    if converted:
        for path in configfiles:
            with contextlib.suppress(yaml.YAMLError):  # JSON with tabs, whose texts have quotes
                written |= _top_texts(_content(path).decode("utf-8-sig"))
        written |= read_settings(words)
    return {**overrides, **{key: written[key] for key in converted if key in written}}


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Merge mappings key by key. A null removes its key, except among a method's params."""
    merged = dict(base)
    for key, value in changes.items():
        old = merged.get(key)
        old = old if isinstance(old, Mapping) else {}
        if value is None:
            merged.pop(key, None)
        elif not isinstance(value, Mapping):
            merged[key] = value
        elif key == "params":
            merged[key] = {**old, **value}
        else:
            # A new class or source replaces the whole entry, and a new sweep the whole sweep.
            sources = (kind for kind in _SOURCE_KEYS if isinstance(value.get(kind), str))
            replaced = "command" in value or any(value[kind] != old.get(kind) for kind in sources)
            merged[key] = overlay({} if replaced or key == "sweep" else old, value)
    return merged


def normalise_values(value: Any, path: tuple[str, ...] = ()) -> Any:
    """Convert each value to the plain JSON type that the user meant.

    YAML 1.1 reads `1e-3` as text; here it is a number, and in a scenario so is `1/11`. Names and
    paths become text. `path` is the sequence of keys that leads to `value`.
    """
    if hasattr(value, "tolist"):  # from NumPy, in a notebook
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): normalise_values(item, (*path, str(key))) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [normalise_values(item, path) for item in value]
    for_a_function = "params" in path or (
        path[0] == "methods" and bool({"sweep", "by_scenario"} & set(path))
    )
    is_text = len(path) == 3 and path[2] in _TEXT_KEYS and path[0] != "sweep"
    if is_text or path[0] in (*_TOP_TEXT_KEYS, "tables"):
        return str(value)
    if path[-1] == "command":
        return value
    if isinstance(value, str) and _SCIENTIFIC.fullmatch(value):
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
    return value if isinstance(value, str | int | float | None) else str(value)


def read_settings(pairs: Iterable[str]) -> dict[str, Any]:
    """Read KEY=VALUE words as Snakemake's --config does."""
    settings: dict[str, Any] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not equals:
            raise UserError(f"--config: {pair!r} has no value. Write KEY=VALUE.")
        settings[key] = value
        for convert in () if key in _TOP_TEXT_KEYS else (float, int):
            with contextlib.suppress(ValueError):
                settings[key] = convert(value)
    return settings
