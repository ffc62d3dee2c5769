"""The part of a user's file that one of its functions or classes needs.

A method, a generator and a measure may share a file, and an edit to one must not refit the others.
Whatever cannot be shown to be unneeded stays in.
"""

import ast
import re
from collections.abc import Iterable

# With any of these, code can reach a definition without naming it.
_REFLECTING_NAMES = {"globals", "locals", "vars", "eval", "exec"}
_REFLECTING_ATTRIBUTES = {
    *("modules", "getmodule", "f_globals", "__globals__", "__dict__", "__subclasses__"),
}
# Other decorators, bases and calls may register a definition where other code finds it.
_HARMLESS = re.compile(
    r"object|numba\.n?jit|functools\.(lru_)?cache|dataclasses\.(dataclass|field)|typing\.NamedTuple"
    r"|sklearn\.base\.(BaseEstimator|\w+Mixin)"
)


def _origins(tree: ast.Module) -> dict[str, str]:
    """Return the full name behind each name that only an import binds, and "?" for the others."""
    origins: dict[str, str] = {}
    for node in ast.walk(tree):
        bound = {}
        if isinstance(node, ast.Import):
            bound = {_bound_name(a): a.name if a.asname else _bound_name(a) for a in node.names}
        elif isinstance(node, ast.ImportFrom):
            bound = {
                _bound_name(a): f"{'.' * node.level}{node.module}.{a.name}" for a in node.names
            }
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            bound = {node.name: "?"}
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            bound = {node.id: "?"}
        for name, origin in bound.items():
            origins[name] = origin if origins.get(name, origin) == origin else "?"
    return origins


def _is_harmless(hook: ast.expr, origins: dict[str, str]) -> bool:
    first, dot, rest = ast.unparse(hook.func if isinstance(hook, ast.Call) else hook).partition(".")
    return bool(_HARMLESS.fullmatch(origins.get(first, first) + dot + rest))


def _is_plain_definition(node: ast.stmt, origins: dict[str, str]) -> bool:
    """Return whether this defines a function or class without registering it anywhere."""
    if not isinstance(node, ast.FunctionDef | ast.ClassDef) or getattr(node, "keywords", None):
        return False
    hooks = [*node.decorator_list, *getattr(node, "bases", [])]
    # A function's defaults and a class's body are run when it is defined.
    run_at_once: list[ast.AST] = [node.args] if isinstance(node, ast.FunctionDef) else []
    for member in node.body if isinstance(node, ast.ClassDef) else []:
        run_at_once.append(member.args if isinstance(member, ast.FunctionDef) else member)
        hooks += [each for each in getattr(member, "decorator_list", []) if not _is_builtin(each)]
    for part in (each for root in run_at_once for each in ast.walk(root)):
        if isinstance(part, ast.Subscript | ast.Attribute) and isinstance(part.ctx, ast.Store):
            return False
        hooks += [part] if isinstance(part, ast.Call) else []
    return all(_is_harmless(hook, origins) for hook in hooks)


def _is_builtin(decorator: ast.expr) -> bool:
    return ast.unparse(decorator) in ("property", "staticmethod", "classmethod")


def _is_main_block(node: ast.stmt) -> bool:
    guard = isinstance(node, ast.If) and not node.orelse and ast.unparse(node.test)
    return guard == "__name__ == '__main__'"


def _constant_name(node: ast.stmt) -> str | None:
    """Return NAME if the statement is `NAME = literal`."""
    if not (isinstance(node, ast.Assign) and len(node.targets) == 1):
        return None
    try:
        ast.literal_eval(node.value)
    except (ValueError, TypeError):
        return None
    return getattr(node.targets[0], "id", None)


def _bound_name(alias: ast.alias) -> str:
    return alias.asname or alias.name.partition(".")[0]


def _used_names(statements: Iterable[ast.stmt]) -> set[str]:
    """Return the names that code uses, and the words in its strings other than docstrings."""
    nodes = [node for statement in statements for node in ast.walk(statement)]
    docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    for node in nodes:
        if isinstance(node, ast.Constant) and id(node) not in docstrings:
            names.update(re.findall(r"\w+", str(node.value)))
    return names


def _uses_reflection(statements: list[ast.stmt]) -> bool:
    return any(
        getattr(node, "id", None) in _REFLECTING_NAMES
        or getattr(node, "attr", None) in _REFLECTING_ATTRIBUTES
        for statement in statements
        for node in ast.walk(statement)
    )


def needed_part(source: bytes, name: str) -> ast.Module:
    """Return the file's syntax tree without the definitions that `name` does not use.

    The imports and constants that only those definitions use are dropped too.
    """
    tree = ast.parse(source)
    origins = _origins(tree)
    unneeded = [n for n in tree.body if _is_plain_definition(n, origins) or _is_main_block(n)]
    code = [node for node in tree.body if node not in unneeded and not _constant_name(node)]
    used = {name, "__getattr__"} | _used_names(code)
    while newly_used := [node for node in unneeded if getattr(node, "name", None) in used]:
        unneeded = [node for node in unneeded if node not in newly_used]
        code, used = code + newly_used, used | _used_names(newly_used)
    if _uses_reflection(code):
        return tree
    unused_names = _used_names(unneeded) - used
    kept: list[ast.stmt] = []
    for node in tree.body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            node.names = [alias for alias in node.names if _bound_name(alias) not in unused_names]
            kept += [node] if node.names else []
        elif node not in unneeded and _constant_name(node) not in unused_names:
            kept.append(node)
    return ast.Module(kept, [])
