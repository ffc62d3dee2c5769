"""Fit again without storing anything, to see whether a result comes out the same."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rmbc.io.files import UserError, read_both_ends
from rmbc.study import processes
from rmbc.study.cache import journal
from rmbc.study.design import Study
from rmbc.study.types import MEASURES, TRUTH, Row

# Changes of the data by these fractions stand for the rounding of other processors.
NUDGES = tuple(sign * 10.0**-power for power in range(15, 10, -1) for sign in (1, -1))
_TOLERANCE = 1e-6
_NEGLIGIBLE = 1e-10  # in a built-in measure


class Request(NamedTuple):
    """Fits of one method to repeat. With `seconds`, those that take longer are left out."""

    method: str
    keys: list[journal.Key]
    seconds: float | None = None
    nudge: float = 0


# By method and data set, the rows in the order of the requests.
Answers = dict[str, dict[journal.Key, list[Row]]]


def call_step(study: Study, step: str, *arguments: object) -> None:
    """Run a step in a new process. Workers started from here would run the caller's script."""
    path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with (
        tempfile.TemporaryDirectory(prefix="rmbc-") as folder,
        tempfile.TemporaryFile() as errors,
        processes.guarded() as mark,
    ):
        (file := Path(folder, "study.json")).write_text(study.to_json(), encoding="utf-8")
        status = subprocess.call(
            [
                sys.executable,
                "-P",
                "-m",
                "rmbc.study",
                step,
                file,
                os.devnull,
                *map(str, arguments),
            ],
            env=os.environ | path | mark,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=errors,
        )
        if status:
            last = read_both_ends(errors).strip().rpartition("\n")[2].removeprefix("Error: ")
            raise UserError(last or f"The fits ended with the exit status {status}.")


def repeat(study: Study, requests: list[Request], cores: int) -> Answers:
    """Do these fits in new processes, which share no state with earlier ones."""
    answers: Answers = defaultdict(lambda: defaultdict(list))
    if requests := [request for request in requests if request.keys]:
        with tempfile.TemporaryDirectory(prefix="rmbc-") as folder:
            (file := Path(folder, "fits.json")).write_text(json.dumps(requests), encoding="ascii")
            call_step(study, "repeat", file, cores)
            for request, rows in zip(requests, json.loads(file.read_bytes()), strict=True):
                for key, row in zip(request.keys, rows, strict=False):
                    answers[request.method][key].append(row)
    return answers


def answer(study: Study, file: Path, cores: int) -> None:
    """Replace the requests in a file by their rows. This is the other end of `repeat`."""
    from rmbc.study.run.pool import Team, teams  # noqa: PLC0415 (the asking process needs none)

    requests = [Request(*each) for each in json.loads(file.read_bytes())]
    settings = {setting.key: setting for setting in study.settings}

    def fit(team: Team, request: Request, rows: list[Row]) -> None:
        method, deadline = study.method(request.method), np.inf
        for key, number in request.keys:
            [(_, _, _, row)] = team.fit([([method], settings[key], number)], request.nudge)
            rows.append({name: row[name] for name in row.keys() - {"imports", "data_imports"}})
            if request.seconds is not None:  # counted from the first fit, which loads the method
                deadline = min(deadline, time.monotonic() + request.seconds)
            if time.monotonic() >= deadline:
                return

    names = dict.fromkeys([TRUTH, *(request.method for request in requests)])
    found: list[list[Row]] = [[] for _ in requests]
    count = min(cores, len(requests), os.cpu_count() or 1)
    methods, fits = list(map(study.method, names)), journal.all_fits(study.outdir)
    with teams(methods, count, fits, is_brief=True) as run:
        run(fit, zip(requests, found, strict=True))
    file.write_text(json.dumps(found), encoding="ascii")


def _stored_numbers(row: Row) -> list[Any]:
    """Return a fit's parameters and kept attributes, sorted since clusters may change places."""
    from rmbc.study.run.replication import stored_arrays  # noqa: PLC0415 (slow, and rarely needed)

    return [np.sort(np.ravel(array).astype(float)) for array in stored_arrays(row)]


def is_same_fit(one: Row, other: Row, tolerance: float = _TOLERANCE) -> bool:
    """Return whether two rows of a journal have the same result, up to a relative tolerance."""
    if one["status"] != "ok" or other["status"] != "ok":
        return one["status"] == other["status"]
    measures = ([row[name] for name in (*MEASURES, "n_clusters")] for row in (one, other))
    if not np.allclose(next(measures), next(measures), tolerance, _NEGLIGIBLE, equal_nan=True):
        return False
    if all(one.get(name) == other.get(name) for name in ("mixture", "kept", "bad_cells")):
        return True
    then, now = _stored_numbers(one), _stored_numbers(other)
    return list(map(len, then)) == list(map(len, now)) and all(
        np.allclose(a, b, tolerance, tolerance**2 * np.abs(b[np.isfinite(b)]).max(initial=0), True)
        for a, b in zip(then, now, strict=True)
    )


def vary(rows: list[Row], tolerance: float = _TOLERANCE) -> bool:
    """Return whether some fits to one data set have different results."""
    return not all(is_same_fit(row, rows[0], tolerance) for row in rows[1:])
