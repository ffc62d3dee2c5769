"""Find the generators whose data depend on how the processor rounds.

If a covariance has equal eigenvalues, rounding decides which eigenvectors a decomposition returns.
NumPy's `multivariate_normal` draws with those by default, so another processor gets other rows.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from unittest import mock

import numpy as np

from rmbc.study.data.dataset import generate
from rmbc.study.faults import ContractError
from rmbc.study.setting import Setting
from rmbc.study.wording import listed

_REPLICATIONS_TRIED = 3
_NOISE = 1e-14


def _rounding_otherwise(decompose: Callable[..., Any], seed: int) -> Callable[..., Any]:
    def nudged(matrix: Any, *arguments: Any, **options: Any) -> Any:
        given = np.asarray(matrix)
        if given.ndim > 1 and given.shape[-1] == given.shape[-2]:
            # Not on the diagonal, since a diagonal matrix is decomposed without any rounding.
            noise = np.triu(np.random.default_rng(seed).normal(0, _NOISE, given.shape[-2:]), 1)
            matrix = given * (1 + noise + noise.T)
        return decompose(matrix, *arguments, **options)

    return nudged


@contextlib.contextmanager
def _on_another_processor(seed: int) -> Iterator[None]:
    nudged: dict[str, Any] = {
        name: _rounding_otherwise(getattr(np.linalg, name), seed) for name in ("svd", "eigh", "eig")
    }
    with mock.patch.multiple(np.linalg, **nudged):
        yield


def _is_unstable(setting: Setting, replication: int) -> bool:
    with contextlib.suppress(ContractError, ValueError), warnings.catch_warnings(action="ignore"):
        usual = generate(setting, replication).X
        with _on_another_processor(replication):
            other = generate(setting, replication).X
        scale = np.nanstd(usual)
        return usual.shape != other.shape or not np.allclose(usual, other, 1e-6, 1e-6 * scale, True)
    return False


def processor_dependence(settings: Iterable[Setting]) -> str:
    """Return the cause and the remedy if any of these settings' data depend on the processor."""
    tried = range(1, _REPLICATIONS_TRIED + 1)
    generated = (each for each in settings if each.has_custom_generator)
    names = [each.base_name for each in generated if any(_is_unstable(each, r) for r in tried)]
    if not names:
        return ""
    return (
        f"The data of {listed(names, 3)} depend on the processor: the generator decomposes a "
        "covariance with equal eigenvalues, as rng.multivariate_normal does by default. Draw with "
        'rng.multivariate_normal(..., method="cholesky").'
    )
