"""Runs of k-means and of K-Tau from given centres."""

import math

import numpy as np

from rmbc._kernels.distances import euclidean
from rmbc._kernels.interrupts import allow_interrupt
from rmbc._kernels.jit import Floats, Integers, helper, kernel
from rmbc._kernels.loss import OPTIMAL, ZERO_SCALE, rho, rho_slope, squared_m_scale


@kernel
def assign_nearest(points: Floats, centres: Floats, labels: Integers, nearest: Floats) -> None:
    """Fill each point's nearest centre, the first on ties, and its squared distance."""
    distances = np.empty(len(nearest))
    euclidean(points, centres[0], nearest)
    labels[:] = 0
    for k in range(1, len(centres)):
        euclidean(points, centres[k], distances)
        for i in range(len(nearest)):
            distance, least = distances[i], nearest[i]
            # Arithmetic, since a conditional store is slow on some processors.
            labels[i] = max(labels[i], k * (distance < least))
            nearest[i] = min(distance, least)


@helper
def _move_centres(
    points: Floats, labels: Integers, weights: Floats, nearest: Floats, centres: Floats
) -> float:
    """Move each centre to the weighted mean of its points; return the total squared move."""
    p, n = points.shape
    member_weights = np.empty(n)
    moved = 0.0
    for k in range(len(centres)):
        members, mass = 0, 0.0
        for i in range(n):
            member_weights[i] = weights[i] * (labels[i] == k)
            members += labels[i] == k
        for i in range(n):
            mass += member_weights[i]
        if members == 0:
            farthest = 0
            for i in range(n):
                if nearest[i] > nearest[farthest]:
                    farthest = i
            nearest[farthest] = 0.0
            member_weights[farthest] = mass = 1.0
        if mass > 0.0:
            for j in range(p):
                weighted = 0.0
                for i in range(n):
                    weighted += member_weights[i] * points[j, i]
                moved += (weighted / mass - centres[k, j]) ** 2
                centres[k, j] = weighted / mass
    return moved


@kernel
def run_kmeans(points: Floats, centres: Floats, max_iter: int) -> float:
    """Move `centres` by Lloyd's method; return the within sum of squares."""
    n = points.shape[1]
    labels, nearest, ones = np.empty(n, np.int64), np.empty(n), np.empty(n)
    ones[:] = 1.0
    within = 0.0
    for step in range(max_iter):
        allow_interrupt(step, points.size * len(centres))
        assign_nearest(points, centres, labels, nearest)
        within = 0.0
        for i in range(n):
            within += nearest[i]
        if _move_centres(points, labels, ones, nearest, centres) == 0.0:
            break
    return within


@helper
def _tau_weights(nearest: Floats, squared_scale: float, p: int, weights: Floats) -> float:
    """Fill the weights of a K-Tau step; return the objective tau."""
    n = len(nearest)
    inverse = 1.0 / squared_scale
    widening = (2.9987 * p**-0.4647) ** -2
    wide_loss = wide_slope = narrow_slope = 0.0
    for i in range(n):
        narrow, wide = min(nearest[i] * inverse, 1.0), min(nearest[i] * inverse * widening, 1.0)
        wide_loss += rho(wide, OPTIMAL)
        wide_slope += wide * rho_slope(wide, OPTIMAL)
        narrow_slope += narrow * rho_slope(narrow, OPTIMAL)
    narrow_factor, wide_factor = max(wide_loss - wide_slope, 0.0), narrow_slope * widening
    for i in range(n):
        narrow, wide = min(nearest[i] * inverse, 1.0), min(nearest[i] * inverse * widening, 1.0)
        weights[i] = narrow_factor * rho_slope(narrow, OPTIMAL)
        weights[i] += wide_factor * rho_slope(wide, OPTIMAL)
    return math.sqrt(squared_scale * wide_loss / n) / 3


@kernel
def run_ktau(points: Floats, centres: Floats, max_iter: int, tol: float) -> tuple[float, int, bool]:
    """Move `centres` by K-Tau steps; return tau, the number of steps, and whether they settled."""
    p, n = points.shape
    labels, nearest = np.empty(n, np.int64), np.empty(n)
    ones, weights = np.empty(n), np.empty(n)
    ones[:] = 1.0
    squared_scale, tau = 1.0, np.inf
    for step in range(max_iter):
        allow_interrupt(step, points.size * len(centres))
        assign_nearest(points, centres, labels, nearest)
        squared_scale = squared_m_scale(nearest, ones, OPTIMAL, squared_scale)
        if squared_scale <= ZERO_SCALE:
            return 0.0, step + 1, True
        tau = _tau_weights(nearest, squared_scale, p, weights)
        # The move is measured against the scale, so that the data's unit does not matter.
        if _move_centres(points, labels, weights, nearest, centres) <= tol**2 * squared_scale:
            return tau, step + 1, True
    return tau, max_iter, False
