"""Reproduce R's default random number generator, from the published algorithms."""

import functools
import itertools
import math
import statistics
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import special

from rmbc._kernels.jit import Floats

_STATE_WORDS = 624
# R fills the state from 675 steps of x -> 69069 x + 1. After each, x is linear in the seed.
_MULTIPLIERS = np.full(675, 69069).cumprod(dtype=np.uint32)
_INCREMENTS = np.append(1, _MULTIPLIERS[:-1]).cumsum(dtype=np.uint32)
_LEAST_UNIFORM = 0.5 / (2**32 - 1)
_REFILL = 2048
_LOG_2 = math.log(2)
_EXPONENTIAL_STEPS = list(
    itertools.accumulate(_LOG_2**power / math.factorial(power) for power in range(1, 17))
)
_normal_quantile = statistics.NormalDist().inv_cdf


def _log_binomial(count: int, n: int, p: float) -> float:
    """Return the log probability of a count, up to a constant."""
    return count * math.log(p / (1 - p)) - math.lgamma(count + 1) - math.lgamma(n - count + 1)


def _gamma_quotient(t: float) -> float:
    return 0.0397207708 - t + t * t / 4 + 2 * math.log1p(t / 2)


@functools.cache
def _conditional_probabilities(weights: tuple[float, ...]) -> list[float]:
    """Return each weight but the last, as a fraction of itself and those after it."""
    *_, total = itertools.accumulate(weights)  # sum() rounds differently from Python 3.12 on
    # R's extended precision decides on which side of 1/2 a ratio of equal weights falls.
    exact = [Fraction(weight / total) for weight in weights]
    return [float(weight / (sum(exact[k:]) or 1)) for k, weight in enumerate(exact[:-1])]


class RStream:
    """The Mersenne twister after R's `set.seed(seed)`."""

    def __init__(self, seed: int) -> None:
        words = (_MULTIPLIERS * np.uint32(seed) + _INCREMENTS)[-_STATE_WORDS:].tolist()
        self._state = {"bit_generator": "MT19937", "state": {"key": words, "pos": _STATE_WORDS}}
        self._ready, self._used = np.empty(0), 0

    @functools.cached_property
    def _twister(self) -> Any:
        """Made on first use, which is slow, since most copies of a stream are never drawn from."""
        twister: Any = np.random.MT19937(0)
        twister.state = self._state
        return twister

    def __getstate__(self) -> dict[str, Any]:
        # Leave out the used numbers, which can take nearly as much space as the data set.
        state = self._twister.state if "_twister" in vars(self) else self._state
        return {"_state": state, "_ready": self._ready[self._used :], "_used": 0}

    def _prepare(self, size: int) -> None:
        if self._used + size > len(self._ready):
            fresh = self._twister.random_raw(size + _REFILL).view(np.int64) * 2.0**-32
            np.maximum(fresh, _LEAST_UNIFORM, out=fresh)
            self._ready, self._used = np.concatenate([self._ready[self._used :], fresh]), 0

    def random(self, size: int) -> Floats:
        """Return the next `size` uniforms."""
        self._prepare(size)
        self._used += size
        return self._ready[self._used - size : self._used]

    def uniform(self) -> float:
        """Return the next uniform."""
        if self._used == len(self._ready):
            self._prepare(1)
        self._used += 1
        return self._ready.item(self._used - 1)

    def normals(self, n_rows: int, n_columns: int) -> Floats:
        """Fill a matrix with standard normals, row by row."""
        coarse, fine = self.random(2 * n_rows * n_columns).reshape(-1, 2).T
        return special.ndtri((np.floor(2**27 * coarse) + fine) / 2**27).reshape(n_rows, n_columns)

    def binomial(self, n: int, probability: float) -> int:
        """Draw a binomial count."""
        if probability in (0, 1):
            return n * int(probability)
        p = min(probability, 1 - probability)
        count = self._binomial_by_inversion(n, p) if n * p < 30 else self._binomial_by_btpe(n, p)
        return n - count if probability > 0.5 else count

    def _binomial_by_inversion(self, n: int, p: float) -> int:
        count, mass, rest = 0, (1 - p) ** n, self.uniform()
        while rest >= mass and count < n:
            count, rest = count + 1, rest - mass
            mass *= (n - count + 1) / count * p / (1 - p)
        return count

    def _binomial_by_btpe(self, n: int, p: float) -> int:
        """Reject from a triangle, two parallelograms and two tails (Kachitvichyanukul, 1988)."""
        q, peak = 1 - p, n * p + p
        mode, variance = int(peak), n * p * q
        triangle = math.floor(2.195 * math.sqrt(variance) - 4.6 * q) + 0.5
        middle = mode + 0.5
        left, right, height = middle - triangle, middle + triangle, 0.134 + 20.5 / (15.3 + mode)
        slopes = (peak - left) / (peak - left * p), (right - peak) / (right * q)
        left_rate, right_rate = (slope * (1 + slope / 2) for slope in slopes)
        body = triangle * (1 + 2 * height)
        with_left_tail = body + height / left_rate
        while True:
            u, v = (with_left_tail + height / right_rate) * self.uniform(), self.uniform()
            if u <= triangle:
                return int(middle - triangle * v + u)
            if u <= body:
                x = left + (u - triangle) / height
                count, v = int(x), v * height + 1 - abs(middle - x) / triangle
            elif u <= with_left_tail:
                count, v = int(left + math.log(v) / left_rate), v * (u - body) * left_rate
            else:
                count = int(right - math.log(v) / right_rate)
                v *= (u - with_left_tail) * right_rate
            if 0 < v <= 1 and 0 <= count <= n:
                bound = _log_binomial(count, n, p) - _log_binomial(mode, n, p)
                if 20 < abs(count - mode) < variance / 2 - 1:
                    # An error in the published Stirling terms, which R keeps.
                    bound += 1 / (6 * (count + 1)) + 1 / (6 * (n - count + 1))
                if math.log(v) <= bound:
                    return count

    def multinomial(self, n: int, weights: Sequence[float]) -> list[int]:
        """Split n among the weights, by one binomial after another."""
        counts: list[int] = []
        for probability in _conditional_probabilities(tuple(weights)):
            left = n - sum(counts)
            counts.append(self.binomial(left, probability) if left else 0)
        return [*counts, n - sum(counts)]

    def exponential(self) -> float:
        """Draw a standard exponential (Ahrens and Dieter, 1972)."""
        whole_part, u = 0.0, 2 * self.uniform()
        while u <= 1:
            whole_part, u = whole_part + _LOG_2, 2 * u
        if u - 1 <= _LOG_2:
            return whole_part + u - 1
        count = 1 + sum(u - 1 > step for step in _EXPONENTIAL_STEPS)
        return whole_part + float(self.random(count).min()) * _LOG_2

    def gamma_three_halves(self) -> float:
        """Draw a gamma of shape 3/2 (Ahrens and Dieter, 1982)."""
        t = _normal_quantile((int(2**27 * self.uniform()) + self.uniform()) / 2**27)
        accepted = t >= 0
        if not accepted:
            u = self.uniform()
            accepted = -6.343146 * u <= t**3 or (t > -2 and math.log(1 - u) <= _gamma_quotient(t))
        while not accepted:
            e, u = self.exponential(), 2 * self.uniform() - 1
            t = 1.641 + math.copysign(1.235 * e, u)
            if t >= -0.71874483771719 and (quotient := _gamma_quotient(t)) > 0:
                accepted = 0.276 * abs(u) <= math.expm1(quotient) * math.exp(e - t * t / 2)
        return (1 + t / 2) ** 2

    def skip_gammas(self, count: int) -> None:
        """Use up the uniforms of `count` calls of `gamma_three_halves`, several times as fast."""
        while count:
            # How many uniforms a draw takes from each place, or 0 if its first tests refuse it.
            self._prepare(4 * count + 2)
            first, u = self._used, self._ready[self._used : self._used + 4 * count + 2]
            t = special.ndtri((np.floor(2**27 * u[:-2]) + u[1:-1]) / 2**27)
            lengths = np.select([t >= 0, -6.343146 * u[2:] <= t * t * t], [2, 3]).tolist()
            ready, place = self._ready, 0
            while count and place < len(lengths) and self._ready is ready:
                count -= 1
                if lengths[place]:
                    place += lengths[place]
                    self._used = first + place
                else:
                    self.gamma_three_halves()
                    place = self._used - first
