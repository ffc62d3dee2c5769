"""A SIMD vector of eight doubles, for the loops that the compiler vectorises badly.

Vectors add, subtract, multiply and divide with each other and with floats. Arrays must be
C-contiguous float64; an index is an integer or a tuple, and names the first of eight neighbours
along the last axis. Each of the eight values is called a lane. `simd_numpy` shows what each
operation does, and `simd_llvm` compiles it.
"""

from typing import Any

from rmbc._kernels import simd_llvm, simd_numpy
from rmbc._kernels.jit import INTERPRETED

WIDTH = simd_numpy.WIDTH
Vector = Any

_operations: Any = simd_numpy if INTERPRETED else simd_llvm
load, load_whole = _operations.load, _operations.load_whole
store, store_whole = _operations.store, _operations.store_whole
broadcast, horizontal_sum = _operations.broadcast, _operations.horizontal_sum
where_less, any_less = _operations.where_less, _operations.any_less
sqrt, low_bits_as_exponent = _operations.sqrt, _operations.low_bits_as_exponent
binary_exponent, significand = _operations.binary_exponent, _operations.significand
