"""The simulation study. Only `generate`, `score`, `compare` and `diff` are public.

One fit passes through the packages in this order:

1. `config.load.load_study` checks the YAML files and returns a `design.Study`, which lists the
   settings (a scenario under one condition) and the methods.
2. `run.jobs.run_batch` asks `cache.journal` which fits are missing, and hands them to the worker
   processes of `run.pool`.
3. `data.dataset.generate` draws the data set of one setting and replication.
4. `run.replication.run` builds the method (`run.methods`), fits it, reads its labels and mixture
   (`run.result_adapter`), and calls `run.measures.score`. The misclassification rate (MCR) and all
   other built-in measures are computed there.
5. The job appends the row of measures to the method's journal.
6. `analysis.collect` reads the journals, and adds frozen rows for the methods that were not fitted.
   `analysis.results` summarises the rows and compares the methods.
7. `report.html.write_report` writes the CSV files, the tables, the figures and report.html.

Snakemake drives these steps through `session` and `__main__`; `api` does so for a notebook.
`standby` starts a step ahead of its job, so that its imports overlap with earlier work.
`types`, `setting`, `design`, `published`, `faults`, `user_code`, `processes` and `wording` hold
what the packages share. `recheck` repeats some stored fits before a run uses them, and `outputs`
names the files that a run writes. `replay` shows one fit, `status` says what is fitted, `export`
writes the data sets, and `phytoplankton` is the paper's use of real data.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rmbc.study.api import compare, diff, generate, score

__all__ = ["compare", "diff", "generate", "score"]


def __getattr__(name: str) -> Any:
    # Import on first use, so that the workflow's jobs start quickly.
    if name not in __all__:
        raise AttributeError(f"module 'rmbc.study' has no attribute {name!r}")
    return getattr(importlib.import_module("rmbc.study.api"), name)


def __dir__() -> list[str]:
    return __all__
