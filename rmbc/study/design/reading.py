"""Read YAML as people save it, and lay one configuration over another."""

import contextlib
import math
import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from rmbc.io.decoding import unicode_encoding
from rmbc.io.files import UserError

_SCIENTIFIC = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d{1,3}")
_SOURCES = ("class", "function", "object", "generator", "file", "dataset")
_TEXTS = ("label", "outlier_label", "sheet", "columns", "exclude", "delimiter", "name")
_FRACTION = re.compile(r"(\d+)\s*/\s*([1-9]\d*)")


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    problem = f"the key {key.value!r} is there twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a mapping from a file in UTF-8, UTF-16 or Windows-1252."""
    try:
        content = path.read_bytes()
        encoding = unicode_encoding(content)
        if encoding is None:
            print(
                f"{path} is read as Windows-1252. If that is wrong, save it as UTF-8.",
                file=sys.stderr,
            )
        loaded = yaml.load(content.decode(encoding or "cp1252"), _Loader)
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise UserError(
            f"{path}, line {line}: {error.problem}. Mend the YAML there; indent with spaces."
        ) from error
    except (ValueError, yaml.YAMLError) as error:
        raise UserError(f"{path} is not readable as YAML text. Save it as UTF-8.") from error
    if not isinstance(loaded, dict | None):
        raise UserError(f"{path} holds no keys. Write lines such as 'replications: 20'.")
    return loaded or {}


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
            # Another class takes other parameters, and a sweep's factors belong together.
            sources = (kind for kind in _SOURCES if isinstance(value.get(kind), str))
            replaced = "command" in value or any(value[kind] != old.get(kind) for kind in sources)
            merged[key] = overlay({} if replaced or key == "sweep" else old, value)
    return merged


def as_intended(value: Any, path: tuple[str, ...] = ()) -> Any:
    """Read `1e-3` as a number, which YAML 1.1 does not, and in a scenario `1/11` too."""
    if hasattr(value, "tolist"):  # from NumPy, in a notebook
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_intended(item, (*path, str(key))) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_intended(item, path) for item in value]
    for_a_function = "params" in path or (path[0] == "methods" and "sweep" in path)
    is_text = len(path) == 3 and path[2] in _TEXTS and path[0] != "sweep"
    if is_text or path[0] in ("outdir", "title", "reference", "phytoplankton", "tables"):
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
        for convert in (float, int):
            with contextlib.suppress(ValueError):
                settings[key] = convert(value)
    return settings
