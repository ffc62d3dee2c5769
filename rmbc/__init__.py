"""Robust model-based clustering."""

import importlib
from typing import TYPE_CHECKING, Any

from rmbc import _compat

if TYPE_CHECKING:
    from rmbc._explain.clusters import describe_clusters as describe_clusters
    from rmbc._explain.outliers import explain_outliers as explain_outliers
    from rmbc._ktau import KTau as KTau
    from rmbc._plotting import plot_clusters as plot_clusters
    from rmbc._refined import RefinedRMBC as RefinedRMBC
    from rmbc._rmbc import RMBC as RMBC
    from rmbc._robust.estimator import RobustMixture as RobustMixture
    from rmbc._s_estimator import SEstimator as SEstimator
    from rmbc._scoring import robust_score as robust_score

__version__ = "1.4.0"

_compat.install()

# Each name is imported on first use, because most workflow processes do not need scikit-learn.
_MODULE_OF = {
    "KTau": "_ktau",
    "RefinedRMBC": "_refined",
    "RMBC": "_rmbc",
    "RobustMixture": "_robust.estimator",
    "SEstimator": "_s_estimator",
    "describe_clusters": "_explain.clusters",
    "explain_outliers": "_explain.outliers",
    "plot_clusters": "_plotting",
    "robust_score": "_scoring",
}
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'rmbc' has no attribute {name!r}")
    return getattr(importlib.import_module(f"rmbc.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
