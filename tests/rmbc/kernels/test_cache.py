import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

from rmbc._kernels import cache

# Two signatures of one kernel, in either order: unlocked writers could swap their files.
PROGRAM = """
import sys, numpy as np
from rmbc._kernels.loss import OPTIMAL, squared_m_scale
for dtype in sys.argv[1:]:
    ones = np.ones(9, dtype)
    assert abs(squared_m_scale(ones, ones, OPTIMAL, 1.0) - 18 / 6.5) < 1e-9
print(sum(squared_m_scale.stats.cache_hits.values()))
"""


def start(folder, *dtypes, **variables):
    environment = {**os.environ, "RMBC_CACHE_DIR": str(folder), **variables}
    command = [sys.executable, "-P", "-c", PROGRAM, *dtypes]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


@pytest.mark.slow
def test_a_cold_start_of_16_processes_leaves_a_sound_cache(tmp_path):
    processes = [start(tmp_path, *["f8", "f4"][:: (-1) ** i]) for i in range(16)]
    outputs = [process.communicate()[0] for process in processes]
    assert [process.returncode for process in processes] == [0] * 16, outputs
    assert start(tmp_path, "f8", "f4").communicate()[0] == "2\n"


def test_another_processor_gets_its_own_folder(tmp_path):
    for name in ("generic", ""):
        assert start(tmp_path, "f8", NUMBA_CPU_NAME=name).communicate()[0] == "0\n"
    assert len(list(tmp_path.iterdir())) == 2


def test_an_unwritable_cache_only_warns(tmp_path):
    (tmp_path / "file").touch()
    output = start(tmp_path / "file" / "cache", "f8").communicate()[0]
    assert "RMBC_CACHE_DIR" in output
    assert output.endswith("\n0\n")


def test_an_edit_to_any_kernel_file_changes_the_key(tmp_path):
    keys = set()
    for text in ("x = 1", "x = 2"):
        (tmp_path / "callee.py").write_text(text)
        keys.add(cache.source_key.__wrapped__(tmp_path))
    assert len(keys) == 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda code: b"",
        lambda code: code[: len(code) // 2],
        lambda code: code.replace(b"ELF", b"elf"),
    ],
    ids=["empty", "truncated", "altered"],
)
@pytest.mark.slow
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, damage):
    start(tmp_path, "f8").communicate()
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(damage(path.read_bytes()))
    assert [start(tmp_path, "f8").communicate()[0] for _ in range(2)] == ["0\n", "1\n"]


@pytest.mark.slow
def test_earlier_sources_are_pruned_and_nothing_else_is(tmp_path):
    folder, copy = tmp_path / "cache", tmp_path / "copy"
    shutil.copytree(ROOT / "rmbc", copy / "rmbc")

    def compiled(**variables):
        before = set(folder.glob("*/*"))
        assert start(folder, "f8", **variables).communicate()[0] == "0\n"
        return set(folder.glob("*/*")) - before

    (folder / "0123456789abcdef" / "another program's").mkdir(parents=True)
    compiled()
    compiled(PYTHONPATH=str(copy), NUMBA_CPU_NAME="generic")
    others = set(folder.glob("*/*"))
    earlier = compiled(PYTHONPATH=str(copy))
    with (copy / "rmbc/_kernels/loss.py").open("a") as source:
        source.write("EDITED = True\n")
    later = compiled(PYTHONPATH=str(copy))
    assert earlier != later
    assert set(folder.glob("*/*")) == others | later
