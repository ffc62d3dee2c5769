"""From squared distances to densities and posterior probabilities."""

import math

import numpy as np

from rmbc.numerics.jit import Floats, inline, kernel
from rmbc.numerics.lanes import (
    WIDTH,
    Lanes,
    binary_exponent,
    if_less,
    load,
    low_bits_as_exponent,
    significand,
    splat,
    store,
    total,
)

LOG_2PI = math.log(2 * math.pi)

# Adding this rounds to an integer, and leaves that integer + 1023 in the lowest bits.
_ROUNDER = 1.5 * 2.0**52 + 1023
_LOG2_E = 1 / math.log(2)
_LOG_2_HIGH = 0.693145751953125
_LOG_2_LOW = 1.4286068203094173e-06
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13))


@inline
def exp(exponent: Lanes) -> Lanes:
    """Give e^x to 1e-15 for x below 709, and 0 below -708. The C library's exp is scalar."""
    rounded = exponent * _LOG2_E + _ROUNDER
    twos = rounded - _ROUNDER
    rest = exponent - twos * _LOG_2_HIGH - twos * _LOG_2_LOW
    square = rest * rest
    # Even and odd powers form two short chains, which the processor overlaps.
    even = (square * _TAYLOR[12] + _TAYLOR[10]) * square + _TAYLOR[8]
    even = ((even * square + _TAYLOR[6]) * square + _TAYLOR[4]) * square + _TAYLOR[2]
    odd = (square * _TAYLOR[11] + _TAYLOR[9]) * square + _TAYLOR[7]
    odd = (odd * square + _TAYLOR[5]) * square + _TAYLOR[3]
    series = (odd * rest + even) * square + rest + 1.0
    return if_less(exponent, -708.0, 0.0, series * low_bits_as_exponent(rounded))


@kernel
def sum_of_logs(values: Floats) -> float:
    """Give the sum of the logarithms of positive normal floats, by way of their product."""
    exponents, product = splat(0.0), splat(1.0)
    for start in range(0, len(values), WIDTH):
        run = load(values, start, 1.0)
        product *= significand(run)
        exponents += binary_exponent(run)
        if start % (512 * WIDTH) == 0:
            exponents, product = exponents + binary_exponent(product), significand(product)
    factors, logs = np.empty(WIDTH), total(exponents) * math.log(2.0)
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
        top = splat(-np.inf)
        for k in range(n_components):
            term = load(terms, (k, start), 0.0) * slope + intercepts[k]
            top = if_less(top, term, term, top)
        store(largest, start, top)
    for start in range(0, n, WIDTH):
        top, normaliser = load(largest, start, 0.0), splat(0.0)
        for k in range(n_components):
            share = exp(load(terms, (k, start), 0.0) * slope + intercepts[k] - top)
            store(out, (k, start), share)
            normaliser += share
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
