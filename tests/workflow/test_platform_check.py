import runpy
from pathlib import Path

import pytest

CHECK = runpy.run_path(Path(__file__).parents[2] / "scripts/platform_check.py")
complaint, missing_tool = CHECK["complaint"], CHECK["missing_tool"]


@pytest.mark.parametrize(
    ("python", "kind", "release", "expected"),
    [
        ((3, 11), ("Linux", "x86_64"), "2.28", ""),
        ((3, 13), ("Darwin", "arm64"), "15.1.1", ""),
        ((3, 10), ("Linux", "x86_64"), "2.36", "This is Python 3.10"),
        ((3, 14), ("Linux", "aarch64"), "2.36", ""),
        ((3, 15), ("Linux", "aarch64"), "2.36", "This is Python 3.15"),
        ((3, 12), ("Linux", "x86_64"), "2.17", "This is Linux on x86_64 (2.17)."),
        ((3, 12), ("Linux", "x86_64"), "", "This is Linux on x86_64 (no glibc)."),
        ((3, 12), ("Darwin", "x86_64"), "14.2", "This is Darwin on x86_64 (14.2)."),
    ],
)
def test_a_machine_without_wheels_is_named(python, kind, release, expected):
    assert complaint(python, kind, release).partition(":")[0] == expected


def test_a_missing_compiler_is_named_only_where_one_is_needed(monkeypatch):
    monkeypatch.setenv("CC", "no-such-cc -O2")
    assert missing_tool((3, 13)) == ""
    assert "the C compiler no-such-cc is missing" in missing_tool((3, 14))
