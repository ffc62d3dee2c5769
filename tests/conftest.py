import os
import signal

import pytest

# The suite runs in several processes, whose thread pools would only fight.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.pop("GITHUB_STEP_SUMMARY", None)  # many tests make the regression check fail
# A script's background job ignores Ctrl-C, and so would the runs that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """Start the long tests of whole runs first, so that no process waits for one at the end."""
    items.sort(key=lambda item: not item.nodeid.startswith(("tests/workflow", "tests/released")))


@pytest.fixture
def in_tmp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path
