"""The SIMD operations in NumPy, for kernels that run uncompiled."""

import numpy as np

from rmbc._kernels.jit import Floats

WIDTH = 8
Index = int | tuple[int, int]


class _Value(np.ndarray):
    """An array that `+=` replaces and does not change, like a float."""

    def _declined(self, other: object) -> object:
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = _declined  # type: ignore[assignment]


def _run(array: Floats, index: Index) -> Floats:
    row, start = (array[index[0]], index[1]) if isinstance(index, tuple) else (array, index)
    return row[start : start + WIDTH]


def broadcast(value: float | Floats) -> Floats:
    """Put one float in every lane."""
    return np.full(WIDTH, value, float).view(_Value)


def load_whole(array: Floats, index: Index) -> Floats:
    """Read eight values that are known to lie inside the row."""
    return broadcast(_run(array, index).reshape(WIDTH))


def store_whole(array: Floats, index: Index, values: Floats) -> None:
    """Write eight values that are known to lie inside the row."""
    _run(array, index)[:] = values


def load(array: Floats, index: Index, fill: float) -> Floats:
    """Read eight values, with `fill` past the end of the row."""
    lanes, run = broadcast(fill), _run(array, index)
    lanes[: len(run)] = run
    return lanes


def store(array: Floats, index: Index, values: Floats) -> None:
    """Write eight values, or as many as the row has room for."""
    run = _run(array, index)
    run[:] = values[: len(run)]


def where_less(left: Floats, right: Floats, then: Floats, otherwise: Floats) -> Floats:
    """Return `then if left < right else otherwise`, lane by lane."""
    return broadcast(np.where(left < right, then, otherwise))


def any_less(left: Floats, right: Floats) -> bool:
    """Tell whether `left < right` in some lane."""
    return bool(np.any(left < right))


def horizontal_sum(values: Floats) -> float:
    """Add the lanes up."""
    return np.asarray(values).sum()


def sqrt(values: Floats) -> Floats:
    """Take square roots."""
    return np.sqrt(values)


def low_bits_as_exponent(values: Floats) -> Floats:
    """Return 2^(k - 1023), where k is the integer in the lowest bits of each lane."""
    return (values.view(np.int64) << 52).view(np.float64)


def binary_exponent(values: Floats) -> Floats:
    """Return floor(log2 x) of positive normal floats."""
    return broadcast(np.frexp(values)[1] - 1)


def significand(values: Floats) -> Floats:
    """Return x / 2^floor(log2 x) of positive normal floats."""
    return broadcast(2 * np.frexp(values)[0])
