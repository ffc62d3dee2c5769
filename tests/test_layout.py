"""Imports run one way, as docs/architecture.md says."""

import ast
import graphlib
import subprocess
import sys
from importlib.util import resolve_name

import pytest
from support import ROOT

# Each part of the study may import only those before it.
STUDY_LAYERS = [
    *(
        "types",
        "setting",
        "wording",
        "published",
        "design",
        "faults",
        "user_code",
        "locking",
        "processes",
        "progress",
    ),
    *("cache", "outputs", "data", "run", "config", "analysis"),
]


def named_in(nodes, package, modules):
    for node in (node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)):
        home = ""
        if isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), package)
        for alias in node.names:
            full = f"{home}.{alias.name}".lstrip(".")
            yield from [name for name in (full, home) if name in modules][:1]


@pytest.mark.parametrize(
    "line", ["import competitors", "import competitors as c", "from competitors import TClust"]
)
def test_each_form_of_import_is_seen(line):
    assert list(named_in(ast.parse(line).body, "rmbc", {"competitors"})) == ["competitors"]


def imports():
    """Give the modules of this project that each of its modules imports, at any depth."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for package in ("rmbc", "competitors")
        for path in (ROOT / package).rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        graph[module] = set(
            named_in(nodes, module if path.stem == "__init__" else module.rpartition(".")[0], paths)
        )
    return graph


def test_there_is_no_cycle():
    # The package imports its public names only when they are used.
    graph = {module: imported - {"rmbc"} for module, imported in imports().items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 50


def test_the_estimators_know_nothing_of_the_study_and_the_study_nothing_of_the_methods():
    for module, imported in imports().items():
        if not module.startswith(("rmbc.study", "rmbc.cli")):
            assert not [name for name in imported if name.startswith("rmbc.study")], module
        if module.startswith("rmbc.study"):
            methods = "competitors", "rmbc._robust", "rmbc._rmbc", "rmbc._refined"
            assert not [name for name in imported if name.startswith(methods)], module
    for path in (ROOT / "rmbc/study").rglob("*.py"):  # nor through the package's public names
        nodes = ast.walk(ast.parse(path.read_bytes()))
        names = {getattr(node, "attr", None) or getattr(node, "name", None) for node in nodes}
        assert not names & {"RMBC", "RefinedRMBC", "RobustMixture"}, path


def test_the_parts_of_the_study_import_only_those_below_them():
    def layer(module):
        part = module.removeprefix("rmbc.study.").partition(".")[0]
        return STUDY_LAYERS.index(part) if part in STUDY_LAYERS else len(STUDY_LAYERS)

    for module, imported in imports().items():
        above = [n for n in imported if n.startswith("rmbc.study.") and layer(n) > layer(module)]
        assert not above, module


def test_snakemake_reads_the_workflow_without_importing_the_slow_libraries():
    code = "import sys, rmbc.study.session; print(*{'numba', 'pandas', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
