"""Code that works in plain Python works in a study, and afterwards."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest
from support import run_study, write_study

from rmbc.io.files import UserError
from rmbc.study import user_code
from rmbc.study.cache import fingerprint

pytestmark = pytest.mark.usefixtures("in_tmp")

POOL = """
import multiprocessing, joblib
def above(X, at):
    return X[:, 0] > at
def cut(X, how):
    if how == "joblib":
        return joblib.Parallel(2)(joblib.delayed(above)(X, at) for at in (2, 3))[0]
    with multiprocessing.get_context(how).Pool(1) as pool:
        return pool.starmap(above, [(X, 2)])[0]
"""
COMPILED = """
import numba
@numba.njit(cache=True)
def above(x):
    return x > 2
def cut(X):
    return above(X[:, 0].copy())
"""


def fitted(file, code, **entry):
    write_study("", {"mine": {"function": f"{file}:cut", "time_limit": 60, **entry}})
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text(code)
    rows = run_study("out", study="s.yaml", only_scenarios="Two", replications=1)[1]
    assert set(rows["status"]) == {"ok"}
    return rows.query("method != 'truth'")


@pytest.mark.parametrize(
    ("file", "kinds"),
    [
        ("mine.py", [None, "spawn", "joblib"]),
        ("methods/statistics.py", ["spawn"]),
        ("a b/v1.2.py", ["spawn"]),
    ],
)
def test_a_method_may_use_a_process_pool(file, kinds):
    assert (fitted(file, POOL, sweep={"how": kinds})["mcr"] < 10).all()


@pytest.mark.parametrize("module", ["mine", "package.inner"])
def test_numbas_cache_still_works_after_a_study(module):
    Path("package").mkdir()
    Path("package/__init__.py").touch()
    fitted(module.replace(".", "/") + ".py", COMPILED)
    use = f"import numpy, {module} as m; print(m.cut(numpy.eye(2)), len(m.above.stats.cache_hits))"
    assert subprocess.check_output([sys.executable, "-c", use], text=True) == "[False False] 1\n"


@pytest.mark.parametrize("init", [None, "", "from .inner import cut"])
def test_a_file_in_a_package_may_import_its_neighbours(init):
    Path("tools").mkdir()
    Path("tools/limits.py").write_text("AT = 2")
    if init is not None:
        Path("tools/__init__.py").write_text(init)
    fitted("tools/inner.py", "from .limits import AT\ndef cut(X):\n    return X[:, 0] > AT\n")


def test_two_files_of_one_name_stay_apart_and_are_read_again():
    for value in (1, 2):
        user_code.forget()
        for folder in ("a", "b"):
            Path(folder).mkdir(exist_ok=True)
            Path(folder, "twin.py").write_text(f"def f():\n    return {folder!r}, {value}")
        assert [user_code.load(f"{x}/twin.py:f")() for x in "ab"] == [("a", value), ("b", value)]


@pytest.mark.parametrize("file", ["statistics.py", "code/__init__.py"])
def test_a_file_that_would_hide_a_module_of_pythons_is_named(file):
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).touch()
    with pytest.raises(UserError, match=f"{Path(file).parts[0]} hides a module"):
        fitted("mine.py", POOL, params={"how": None})


@pytest.mark.parametrize("default", [0, False, -1, "plain"])
def test_a_field_that_a_later_python_adds_changes_no_hash(monkeypatch, default):
    source = b"import os\nfrom a import b\ndef f(x=0):\n    return f'{x!r:>3}', [y for y in x]\n"
    usual = ast.iter_fields
    monkeypatch.setattr(fingerprint, "MEMO", {})
    monkeypatch.setattr(ast, "iter_fields", lambda node: [*usual(node), ("later", default)])
    # The hash that version 1.2.0 gave on Python 3.11.
    assert fingerprint.code_fingerprint(source) == "dde2413d65b115c6"


@pytest.mark.skipif(sys.version_info < (3, 12), reason="needs type parameters")
def test_later_syntax_counts_as_code():
    sources = b"def f(): ...", b"def f[T](): ...", b"def f[T: int](): ..."
    assert len(set(map(fingerprint.code_fingerprint, sources))) == 3


def test_cached_fingerprints_follow_the_code_and_survive_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("RMBC_CACHE_DIR", str(tmp_path))

    def in_a_new_process(source):
        monkeypatch.setattr(fingerprint, "MEMO", {})
        return fingerprint.code_fingerprint(source, builtin=True)

    plain = fingerprint.code_fingerprint(b"x = 1")
    assert in_a_new_process(b"x = 1") == in_a_new_process(b"x = 1") == plain
    [file] = tmp_path.glob("fingerprints/*")
    file.write_bytes(file.read_bytes()[:5])
    assert in_a_new_process(b"x = 1") == plain != in_a_new_process(b"x = 2")
