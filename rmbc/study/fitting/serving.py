"""What a worker process does: it checks its code, and answers each task with a row."""

import contextlib
from multiprocessing.connection import Connection

from rmbc.study.design.imports import Changed
from rmbc.study.design.model import Method, Setting
from rmbc.study.fitting import methods, replication
from rmbc.study.fitting.watch import Watch


def _warm_up(method: Method, small: Setting) -> None:
    """Import the method and load this project's compiled code, so that no fit pays for it."""
    if "class" in method.definition and method.is_own:
        replication.run(method, small, 1)
    elif "params" in method.definition:
        with contextlib.suppress(Exception, SystemExit):  # each fit reports it
            methods.target_of(method.definition)


def serve(connection: Connection, method: Method, setting: Setting) -> None:
    """Answer once when ready, and then each task, until the connection ends or the code changes."""
    small = replication.small_setting(setting)
    replication.run(Method("warm-up", {}), small, 1)
    try:
        watch = Watch(method)
        with watch.loading():
            _warm_up(method, small)
            connection.send({"imports": watch.new_imports()})
            while True:
                setting, number = connection.recv()
                watch.admit(setting)
                row = replication.run(method, setting, number)
                connection.send({**row, "imports": watch.new_imports()})
    except Changed as error:
        connection.send({"refusal": str(error)})
