import runpy
from pathlib import Path

import pytest

complaint = runpy.run_path(Path(__file__).parents[2] / "scripts/platform_check.py")["complaint"]


@pytest.mark.parametrize(
    ("python", "kind", "release", "expected"),
    [
        ((3, 11), ("Linux", "x86_64"), "2.28", ""),
        ((3, 13), ("Darwin", "arm64"), "15.1.1", ""),
        ((3, 10), ("Linux", "x86_64"), "2.36", "This is Python 3.10"),
        ((3, 14), ("Linux", "aarch64"), "2.36", "This is Python 3.14"),
        ((3, 12), ("Linux", "x86_64"), "2.17", "This is Linux on x86_64 (2.17)."),
        ((3, 12), ("Linux", "x86_64"), "", "This is Linux on x86_64 (no glibc)."),
        ((3, 12), ("Darwin", "x86_64"), "14.2", "This is Darwin on x86_64 (14.2)."),
    ],
)
def test_a_machine_without_wheels_is_named(python, kind, release, expected):
    assert complaint(python, kind, release).partition(":")[0] == expected
