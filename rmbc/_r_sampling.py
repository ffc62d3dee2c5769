"""R's `sample` without replacement, so that R's uniform numbers give R's starts."""

from typing import Any, Protocol

import numpy as np

from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.selection import draw_by_rejection

# To draw from more items than this, R combines two uniforms into each candidate.
_MAX_FOR_ONE_UNIFORM = 2**15


class Uniforms(Protocol):
    """A source of uniform numbers, such as a NumPy generator."""

    def random(self, size: int) -> Floats:
        """Return the next `size` numbers in [0, 1)."""


def check_stream(stream: Any) -> None:
    """Raise an error unless `start_stream` is None or a source of uniform numbers."""
    if stream is not None and not callable(getattr(stream, "random", None)):
        raise TypeError(
            "start_stream must be None or have a method random(size), as a NumPy generator does, "
            f"not {stream!r:.60}. A seed belongs in random_state."
        )


def _draw_16_bits(stream: Uniforms, count: int) -> Integers:
    return (2**16 * stream.random(count)).astype(np.int64)


def sample(stream: Uniforms, n: int, size: int) -> Integers:
    """Draw `size` distinct indices below n, by rejection sampling on 16 bits of each uniform."""
    pool, left = np.arange(n), n
    while left > n - size:
        # Each index needs at least one candidate, so this never uses more uniforms than R does.
        wanted = left - (n - size)
        if left > _MAX_FOR_ONE_UNIFORM:
            high, low = (
                _draw_16_bits(stream, 2 * min(wanted, left - _MAX_FOR_ONE_UNIFORM)).reshape(-1, 2).T
            )
            left = draw_by_rejection(high << 16 | low, pool, left)
        else:
            left = draw_by_rejection(_draw_16_bits(stream, wanted), pool, left)
    return pool[left:][::-1]
