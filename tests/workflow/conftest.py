import pytest

from rmbc.cli import main


@pytest.fixture
def blank(tmp_path, monkeypatch):
    """A folder made by `rmbc init`, as the working one."""
    folder = tmp_path / "a study"
    assert main(["init", str(folder)]) == 0
    monkeypatch.chdir(folder)
    return folder
