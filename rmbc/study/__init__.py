"""The simulation study, stage by stage: design, fitting, analysis, report.

Public are `generate`, `score` and `compare`, for a script or a notebook.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rmbc.study.api import compare, generate, score

__all__ = ["compare", "generate", "score"]


def __getattr__(name: str) -> Any:
    # On first use, since each of the workflow's jobs pays for every import.
    if name not in __all__:
        raise AttributeError(f"module 'rmbc.study' has no attribute {name!r}")
    return getattr(importlib.import_module("rmbc.study.api"), name)


def __dir__() -> list[str]:
    return __all__
