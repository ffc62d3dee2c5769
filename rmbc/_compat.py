"""The old names of modules, classes and attributes, which files of earlier versions still use.

A pickle names the module and the class of each object, and a results folder the function that reads
a scenario's table. Each old module below is a stand-in that imports its successor on first use.
"""

import importlib
import sys
import types
from typing import Any

# By old module and old name: where it is now. Never remove an entry; tests/released/ needs them.
_MOVED = {
    "rmbc._frame": {"Frame": "rmbc._standardize:Standardizer"},
    "rmbc._robust.frame": {"ColumnFrame": "rmbc._robust.preprocessing:ColumnStandardizer"},
    "rmbc.core.frame": {"Frame": "rmbc._standardize:Standardizer"},
    "rmbc.study.fitting.real_data": {"draw": "rmbc.study.data.tables:draw_packaged"},
    "rmbc.study.fitting.table_data": {"draw": "rmbc.study.data.tables:draw_from_file"},
}
_RENAMED_ATTRIBUTES = {"_frame": "_standardizer"}


class _StandIn(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, attribute = _MOVED[self.__name__][name].partition(":")
        return getattr(importlib.import_module(module), attribute)


def install() -> None:
    """Make the old modules importable."""
    for name in _MOVED:
        sys.modules.setdefault(name, _StandIn(name))


class LoadsOldPickles:
    """A mixin for the estimators, which updates the state in an earlier version's pickle."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Parameters that were added since get their defaults.
        for parent in reversed(type(self).__mro__):
            vars(self).update(getattr(vars(parent).get("__init__"), "__kwdefaults__", None) or {})
        renamed = {_RENAMED_ATTRIBUTES.get(name, name): value for name, value in state.items()}
        super().__setstate__(renamed)  # type: ignore[misc]
