import signal

import numba
import numpy as np
import pytest
from llvmlite.binding import ExecutionEngine

from rmbc._kernels.centres import run_ktau
from rmbc._kernels.selection import draw_by_rejection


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


def test_ctrl_c_within_a_callback_of_llvm_is_not_lost(monkeypatch):
    find = ExecutionEngine._find_module_ptr

    def interrupted(engine, pointer):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)
        return find(engine, pointer)

    uncached, arguments = numba.njit(draw_by_rejection.__wrapped__), (np.arange(3), np.arange(9), 9)
    draw_by_rejection(*arguments)  # so that numba has set itself up
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(ExecutionEngine, "_find_module_ptr", interrupted)
    try:
        with pytest.raises(KeyboardInterrupt):
            uncached(*arguments)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)
    assert uncached(*arguments) == 6
