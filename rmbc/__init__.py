"""Robust model-based clustering."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rmbc._ktau import KTau
    from rmbc._refined import RefinedRMBC
    from rmbc._rmbc import RMBC
    from rmbc._robust.estimator import RobustMixture
    from rmbc._s_estimator import SEstimator
    from rmbc.core.scoring import robust_score
    from rmbc.plotting.model import plot_clusters

__all__ = [
    "RMBC",
    "KTau",
    "RefinedRMBC",
    "RobustMixture",
    "SEstimator",
    "plot_clusters",
    "robust_score",
]
__version__ = "1.0.0"

# Imported on first use: most of the workflow's processes need no scikit-learn.
_HOMES = {
    "KTau": "_ktau",
    "RefinedRMBC": "_refined",
    "RMBC": "_rmbc",
    "RobustMixture": "_robust.estimator",
    "SEstimator": "_s_estimator",
    "plot_clusters": "plotting.model",
    "robust_score": "core.scoring",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rmbc' has no attribute {name!r}")
    return getattr(importlib.import_module(f"rmbc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
