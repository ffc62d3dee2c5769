"""What a worker process does: it checks its code, and then draws data sets or fits methods."""

import contextlib
import pickle
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from rmbc.study import faults
from rmbc.study.cache.import_tracker import CodeChanged, ImportTracker
from rmbc.study.data.dataset import generate
from rmbc.study.data.r_stream import RStream
from rmbc.study.run import compiling, methods, replication
from rmbc.study.setting import Setting, small_setting
from rmbc.study.types import TRUTH, Method, Row


def warm_up(method: Method) -> None:
    """Import a method, and load its compiled code if it is built in, outside any fit's time."""
    if method.is_builtin:
        # With a stream, the method also loads what it needs for the authors' data.
        replication.run(method, replace(generate(small_setting(None), 1), stream=RStream(1)))
    elif "params" in method.definition:
        with contextlib.suppress(Exception, SystemExit):  # each fit reports it
            methods.target_of(method.definition)


def _draw(setting: Setting, number: int, truth: Method | None, nudge: float) -> Row:
    """Return the truth's row and the data set, pickled so that each fit gets a separate copy."""
    try:
        dataset = generate(setting, number)
    except (Exception, SystemExit) as error:
        return faults.failure(error)
    row: Row = {"status": "ok", "data_checksum": dataset.checksum}
    if nudge:  # one factor for each column, so that equal values stay equal
        dataset = replace(
            dataset, X=dataset.X * np.linspace(1 + nudge, 1, dataset.X.shape[1], False)
        )
    row["truth"] = replication.run(truth, dataset) if truth else None
    return {**row, "dataset": pickle.dumps(dataset, pickle.HIGHEST_PROTOCOL)}


def _put(row: Row, shelf: int, offset: int) -> Row:
    """Move a row's data set into the team's file, and leave its length and offset in the row."""
    if (pickled := row.get("dataset")) is None:
        return row
    try:
        with open(shelf, "wb", closefd=False) as file:
            file.seek(offset)
            file.write(pickled)
    except OSError as error:
        return {"status": "failed", "message": f"{error} (in TMPDIR)", "machine_fault": True}
    return row | {"dataset": (len(pickled), offset)}


def _take(shelf: int, length: int, offset: int) -> bytes:
    with open(shelf, "rb", closefd=False) as file:
        file.seek(offset)
        return file.read(length)


def _compile(connection: Connection, method: Method) -> Row:
    """Load a built-in method, unless it needs a kernel that another worker is compiling."""

    def claim(kernel: str) -> bool:
        connection.send({"claim": kernel})
        return connection.recv()

    try:
        with compiling.claiming(claim):
            warm_up(method)
    except compiling.Claimed:
        return {"must_wait": True}
    return {}


def serve(connection: Connection, served: dict[str, Method], fits: Path, shelf: int) -> None:
    """Answer requests until told to exit, or until code is found to have changed.

    `shelf` is the descriptor of the file through which a team's data sets pass.
    """
    try:
        tracker = ImportTracker(list(served.values()), fits)
        with tracker.loading():
            while True:
                row: Row = {}
                match connection.recv():
                    case ("exit",):
                        return
                    case "load", name:
                        with tracker.reading():
                            warm_up(served[name])
                    case "compile", name:
                        row = _compile(connection, served[name])
                    case "draw", setting, number, with_truth, nudge, offset:
                        tracker.add_setting(setting)
                        with tracker.reading():
                            row = _draw(
                                setting, number, served[TRUTH] if with_truth else None, nudge
                            )
                        row = _put(row, shelf, offset)
                    case "fit", name, place:
                        dataset = _take(shelf, *place)
                        with tracker.reading():
                            row = replication.run(served[name], pickle.loads(dataset))
                connection.send({**row, "imports": tracker.new_imports()})
    except CodeChanged as error:
        connection.send({"code_changed": str(error)})
