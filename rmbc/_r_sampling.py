"""Random subsets drawn as R draws them, so that its uniforms give its starts."""

from typing import Any, Protocol

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.selection import draw_by_rejection

# From a longer list than this, R joins two uniforms for each candidate.
_ONE_DIGIT = 2**15


class Uniforms(Protocol):
    """A source of uniform numbers, such as a NumPy generator."""

    def random(self, size: int) -> Floats:
        """Give the next `size` numbers, from 0 to below 1."""


def check_stream(stream: Any) -> None:
    """Refuse a `start_stream` that gives no uniforms."""
    if stream is not None and not callable(getattr(stream, "random", None)):
        raise TypeError(
            "start_stream must be None or have a method random(size), as a NumPy generator does, "
            f"not {stream!r:.60}. A seed belongs in random_state."
        )


def _digits(stream: Uniforms, count: int) -> Integers:
    return (2**16 * stream.random(count)).astype(np.int64)


def sample(stream: Uniforms, n: int, size: int) -> Integers:
    """Draw `size` distinct numbers below n, by rejection from 16 bits of each uniform."""
    pool, left = np.arange(n), n
    while left > n - size:
        # Each number takes at least one candidate, so none is drawn that R would not draw.
        wanted = left - (n - size)
        if left > _ONE_DIGIT:
            high, low = _digits(stream, 2 * min(wanted, left - _ONE_DIGIT)).reshape(-1, 2).T
            left = draw_by_rejection(high << 16 | low, pool, left)
        else:
            left = draw_by_rejection(_digits(stream, wanted), pool, left)
    return pool[left:][::-1]
