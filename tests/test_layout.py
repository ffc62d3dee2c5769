"""Imports run one way, as docs/architecture.md says."""

import ast
import graphlib
import subprocess
import sys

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


def imports():
    """Give the modules of this project that each of its modules imports, at any depth."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for package in ("rmbc", "competitors")
        for path in (ROOT / package).rglob("*.py")
    }
    graph = {}
    for module, path in paths.items():
        nodes = [n for n in ast.walk(ast.parse(path.read_bytes())) if isinstance(n, ast.ImportFrom)]
        named = [
            (node.module, f"{node.module}.{each.name}") for node in nodes for each in node.names
        ]
        graph[module] = {full if full in paths else home for home, full in named} & set(paths)
    return graph


def test_there_is_no_cycle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 50


def test_the_estimators_know_nothing_of_the_study_and_the_study_nothing_of_the_methods():
    for module, imported in imports().items():
        if not module.startswith(("rmbc.study", "rmbc.cli")):
            assert not [name for name in imported if name.startswith("rmbc.study")], module
        if module.startswith("rmbc.study"):
            methods = "competitors", "rmbc._robust", "rmbc._rmbc", "rmbc._refined"
            assert not [name for name in imported if name.startswith(methods)], module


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
