"""From squared distances to densities and posterior probabilities."""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from rmbc._kernels.jit import Floats, helper, kernel
from rmbc._kernels.simd import (
    WIDTH,
    Vector,
    binary_exponent,
    broadcast,
    horizontal_sum,
    load,
    low_bits_as_exponent,
    significand,
    store,
    where_less,
)

LOG_2PI = math.log(2 * math.pi)
LOG2_E = 1 / math.log(2)

# Adding this rounds to an integer, and leaves that integer + 1023 in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_SERIES = tuple(
    Chebyshev.interpolate(np.exp2, 10, (-0.5, 0.5)).convert(kind=Polynomial).coef.tolist()
)


@helper
def exp2(power: Vector) -> Vector:
    """Return 2^x to 2e-15 for x below 1023, and 0 below -1021. The C library's is scalar."""
    rounded = power + _ROUNDER
    rest = power - (rounded - _ROUNDER)
    square = rest * rest
    fourth = square * square
    # Estrin's scheme has short chains, which the processor overlaps.
    low = (rest * _SERIES[3] + _SERIES[2]) * square + (rest * _SERIES[1] + 1.0)
    middle = (rest * _SERIES[7] + _SERIES[6]) * square + (rest * _SERIES[5] + _SERIES[4])
    high = square * _SERIES[10] + (rest * _SERIES[9] + _SERIES[8])
    series = (high * fourth + middle) * fourth + low
    return where_less(power, -1021.0, 0.0, series * low_bits_as_exponent(rounded))


@kernel
def sum_of_logs(values: Floats) -> float:
    """Return the sum of the logarithms of positive normal floats, by way of their product."""
    exponents, product = broadcast(0.0), broadcast(1.0)
    for start in range(0, len(values), WIDTH):
        run = load(values, start, 1.0)
        product *= significand(run)
        exponents += binary_exponent(run)
        if start % (512 * WIDTH) == 0:
            exponents, product = exponents + binary_exponent(product), significand(product)
    factors, logs = np.empty(WIDTH), horizontal_sum(exponents) * math.log(2.0)
    store(factors, 0, product)
    for lane in range(WIDTH):
        logs += math.log(factors[lane])
    return logs


@kernel
def posteriors(terms: Floats, slope: float, intercepts: Floats, out: Floats) -> float:
    """Fill `out` (K, n) with probabilities proportional to exp(slope terms + intercepts).

    Returns the log likelihood: the sum over the points of the log of their normaliser.
    """
    n_components, n = terms.shape
    largest, normalisers = np.empty(n), np.empty(n)
    for start in range(0, n, WIDTH):
        top = broadcast(-np.inf)
        for k in range(n_components):
            term = load(terms, (k, start), 0.0) * slope + intercepts[k]
            top = where_less(top, term, term, top)
        store(largest, start, top)
    for start in range(0, n, WIDTH):
        top, normaliser = load(largest, start, 0.0), broadcast(0.0)
        for k in range(n_components):
            density = exp2((load(terms, (k, start), 0.0) * slope + intercepts[k] - top) * LOG2_E)
            store(out, (k, start), density)
            normaliser += density
        store(normalisers, start, normaliser)
    log_likelihood = sum_of_logs(normalisers)
    for i in range(n):
        log_likelihood += largest[i]
    for i in range(n):
        normalisers[i] = 1.0 / normalisers[i]
    for k in range(n_components):
        for i in range(n):
            out[k, i] *= normalisers[i]
    return log_likelihood
