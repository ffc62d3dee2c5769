"""Imported by the fork server, so that all workers inherit the compiled code that scores a fit."""

import signal

from rmbc.study.design.model import TRUTH, Method
from rmbc.study.fitting import serving

# Ctrl-C is for the job. In a worker it would look like a failure of the method.
signal.signal(signal.SIGINT, signal.SIG_IGN)
serving.warm_up(Method(TRUTH, {}))
