"""tclust's starts: for each cluster p + 1 rows (starts, K, p + 1) and a size (starts, K)."""

import numpy as np

from rmbc._base import GivenStart
from rmbc._kernels.jit import Floats, Integers
from rmbc._kernels.selection import random_subsets
from rmbc._r_sampling import Uniforms

Shape = tuple[int, int, int]


def random_starts(
    rng: np.random.Generator, n: int, n_kept: int, shape: Shape
) -> tuple[Integers, Integers]:
    """Draw the rows uniformly, and the sizes from a multinomial with uniform shares."""
    rows = random_subsets(rng, n, shape[2], shape[0] * shape[1]).reshape(shape)
    proportions = rng.random(shape[:2])
    return rows, rng.multinomial(n_kept, proportions / proportions.sum(axis=1, keepdims=True))


def short_starts(rng: np.random.Generator, n: int, shape: Shape) -> tuple[Integers, Floats]:
    """Draw as tclust 2.x does: rows with replacement, and sizes in proportion to uniforms."""
    rows, proportions = rng.integers(n, size=shape), 1 - rng.random(shape[:2])
    return rows, n * proportions / proportions.sum(axis=1, keepdims=True)


def given_start(given: GivenStart, n_kept: int) -> tuple[Integers, Integers]:
    """Make one start, from equally many rows near each mean in place of p + 1."""
    groups = [given.members(k) for k in range(len(given.means))]
    sizes = np.array([len(rows) for rows in groups])
    count = max(sizes.min() // 2, given.means.shape[1] + 1)
    rows = np.array([np.resize(members, count) for members in groups])
    return rows[None], np.maximum(sizes * n_kept // sizes.sum(), 1)[None]


def starts_as_in_r(
    stream: Uniforms, n: int, n_kept: int, shape: Shape
) -> tuple[Integers, Integers]:
    """Draw from the same distribution, using up uniforms as the R package does."""
    n_starts, n_components, size = shape
    uniforms = stream.random(n_starts * (n_components * (size + 1) + n_kept)).reshape(n_starts, -1)
    for_rows, proportions, for_sizes = np.hsplit(
        uniforms, n_components * np.array([size, size + 1])
    )
    rows = (for_rows.reshape(shape) * (n - np.arange(size))).astype(np.int64)
    # These are places in a list whose last entry fills each gap. Undo the moves, latest first.
    for drawn in reversed(range(size - 1)):
        later = rows[..., drawn + 1 :]
        later[later == rows[..., [drawn]]] = n - 1 - drawn
    order = np.argsort(-proportions, axis=1, kind="stable")
    edges = np.take_along_axis(proportions, order, axis=1).cumsum(axis=1)
    up_to_edge = (for_sizes[:, None] <= (edges / edges[:, -1:])[..., None]).sum(axis=2)
    return rows, np.take_along_axis(np.diff(up_to_edge, prepend=0), order.argsort(axis=1), axis=1)
