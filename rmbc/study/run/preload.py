"""Imported by the fork server, so that all workers inherit the compiled code that scores a fit."""

import contextlib
import signal
import sys

from rmbc.study.run import compiling, worker
from rmbc.study.types import TRUTH, Method

# Tools such as pytest import every module, and must keep their Ctrl-C.
if "multiprocessing.forkserver" in " ".join(sys.orig_argv):
    # Ctrl-C is for the job. In a worker it would look like a failure of the method.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # What is not in the cache is left to the workers, which compile side by side.
    with contextlib.suppress(compiling.Claimed), compiling.claiming(lambda kernel: False):
        worker.warm_up(Method(TRUTH, {}))
