import signal

import numpy as np
import pytest

from rmbc.numerics.centres import run_ktau


def test_a_kernel_that_would_never_end_raises_what_the_signals_handler_does():
    points = np.random.default_rng(0).normal(size=(2, 500))
    run_ktau(points, points.T[:3].copy(), 1, 0.0)
    usual = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.1)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_ktau(points, points.T[:3].copy(), 10**15, np.nan)
    finally:
        signal.signal(signal.SIGVTALRM, usual)
    assert run_ktau(points, points.T[:3].copy(), 5, np.nan)[1] == 5
