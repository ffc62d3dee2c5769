"""The workflow's fitting job: all methods and settings, for one range of replications."""

import contextlib
import datetime
import importlib.metadata
import itertools
import os
import platform
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import joblib

import rmbc
from rmbc.io.files import UserError
from rmbc.study.cache import journal
from rmbc.study.cache.import_tracker import ImportRecord
from rmbc.study.design import Study
from rmbc.study.faults import MachineFault
from rmbc.study.progress import Meter, reminding, tell
from rmbc.study.run.pool import MAX_CUSTOM_WORKERS, Task, Team, teams
from rmbc.study.setting import small_setting
from rmbc.study.types import TRUTH, Method, Row, digest

_LIBRARIES = (
    *("numpy", "scipy", "pandas", "scikit-learn"),
    *("numba", "llvmlite", "joblib", "snakemake"),
)
_MAX_ROUNDS = 3
# With these, a library uses other instructions than it would choose.
_PROCESSOR_SETTINGS = (
    *("OPENBLAS_CORETYPE", "MKL_CBWR", "NPY_DISABLE_CPU_FEATURES"),
    *("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_DISABLE_JIT"),
)


def hardware() -> str:
    """Describe the machine."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = (
            next(line for line in lines if line.startswith("model name")).split(":")[1].strip()
        )
    return f"{processor}, {joblib.cpu_count()} cores, {platform.system()} {platform.machine()}"


def processor() -> str:
    """Name all that decides how this machine rounds. A virtual machine's name is too vague."""
    import llvmlite.binding  # noqa: PLC0415 (only a job with fits to do needs it)

    features = ""
    with contextlib.suppress(RuntimeError):
        features = llvmlite.binding.get_host_cpu_features().flatten()
    settings = {name: os.environ[name] for name in _PROCESSOR_SETTINGS if name in os.environ}
    details = digest([features, settings, platform.libc_ver()])
    return f"{llvmlite.binding.get_host_cpu_name()}-{details[:6]}"


def environment() -> dict[str, Any]:
    """Return today's date, the hardware and the versions."""
    versions = {"rmbc": rmbc.__version__, "python": platform.python_version()}
    versions.update({name: importlib.metadata.version(name) for name in _LIBRARIES})
    machine = {"hardware": hardware(), "processor": processor()}
    return {"date": datetime.date.today().isoformat(), **machine, "versions": versions}


def _setup_error(method: Method, cause: str) -> str:
    """Return the message for a method that is set up wrongly, with a hint for list values."""
    params = method.definition.get("params", {})
    listed = [name for name in params if isinstance(params[name], list) and name in cause]
    hint = f" For a row for each value, move {listed[0]} from params to sweep." if listed else ""
    return f"methods.{method.name}: {cause}{hint}"


class _Job:
    """The missing fits of one batch. Several threads call its methods at once."""

    def __init__(self, study: Study, batch: range) -> None:
        self.study, self.batch = study, batch
        self.missing = {m.name: journal.missing_fits(study, m, batch) for m in study.fitted_methods}
        # The truth is stored first, since no other fit counts without it.
        ordered = sorted(study.fitted_methods, key=lambda method: method.name != TRUTH)
        self.methods = [method for method in ordered if self.missing[method.name]]
        self._checksums = journal.checksums(study, batch)
        self.changed_data: set[journal.Key] = set()
        self._journals = {m.name: journal.journal_path(study, m, batch) for m in self.methods}
        self._environment = environment()
        self._imports = {
            method.name: ImportRecord(journal.fits_folder(study.outdir, method), method.name)
            for method in (study.method(TRUTH), *self.methods)
        }
        self._lock = threading.Lock()
        fits = sum(len(keys) for name, keys in self.missing.items() if name != TRUTH)
        self.meter = Meter(fits, lines_in_a_log=10)

    def _before_storing(self, method: Method, row: Row) -> None:
        """Raise if the machine stopped the fit, and otherwise record what the fit imported."""
        if row.pop("machine_fault", False):
            raise MachineFault(method.name, row["message"].removeprefix("ContractError: "))
        with self._lock:
            self._imports[method.name].add(row.pop("imports"))
            # If these change, all data are drawn again, and their checksums show what to refit.
            self._imports[TRUTH].add(row.pop("data_imports"))

    def trial(self, team: Team, method: Method) -> None:
        """Try a method on a small data set. Stop if it is set up wrongly."""
        first = self.study.settings[0]  # a method for the user's own data may refuse any other
        setting = first if first.has_generator else small_setting(first)
        hint = "If it hangs, stop the run and try it with 'rmbc replay', or give it a time_limit."
        with reminding(f"the trial fit of {method.name}", hint):
            [(_, _, _, row)] = team.fit([([method], setting, 1)])
        self._before_storing(method, row)
        if row.get("setup"):
            raise UserError(_setup_error(method, row["message"].removeprefix("ContractError: ")))
        if row["status"] != "ok":
            tell(f"Warning: {method.name} failed its trial: {row['message']}")

    def open_journals(self) -> None:
        """Start a new line in each journal, in case a killed job left its last line unfinished."""
        for path in self._journals.values():
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a") as file:
                file.write("\n")

    def tasks(self, cores: int) -> Iterator[list[Task]]:
        """Yield the data sets, a few at a time, with the methods that still need them.

        A team keeps only a few custom workers alive, so the methods are split into groups of that
        size, and the data sets are gone through once for each group.
        """
        custom, size = [m for m in self.methods if not m.is_builtin], MAX_CUSTOM_WORKERS
        groups = [custom[first : first + size] for first in range(0, len(custom), size)] or [[]]
        groups[0][:0] = [method for method in self.methods if method.is_builtin]
        per_core = len(set().union(*self.missing.values())) // cores
        if per_core < 2:  # too few data sets to keep all cores busy
            groups = [[method] for method in self.methods]
        at_once = min(per_core // 20, 12) or 1  # few enough that the cores finish together
        for group in groups:
            tasks = (
                (lacking, setting, number)
                for setting, number in self.study.datasets(self.batch)
                if (lacking := [m for m in group if (setting.key, number) in self.missing[m.name]])
            )
            while chunk := list(itertools.islice(tasks, at_once)):
                yield chunk

    def fit(self, team: Team, tasks: list[Task]) -> None:
        """Fit methods to data sets, and store each fit as it finishes."""
        for method, setting, replication, row in team.fit(tasks):
            self._before_storing(method, row)
            key, checksum = (setting.key, replication), row.get("data_checksum")
            if self._checksums.setdefault(key, checksum) != checksum:
                self.changed_data.add(key)
            line = journal.encode(key, row | {"environment": self._environment})
            with self._lock, self._journals[method.name].open("a", encoding="utf-8") as file:
                file.write(line)
                self.meter.add(method.name != TRUTH)


def _fit_missing(study: Study, batch: range, threads: int) -> set[journal.Key]:
    """Compute and store the missing fits. Return the data sets that turned out to have changed."""
    job, size = _Job(study, batch), len(study.datasets(batch))
    for name, keys in job.missing.items():
        print(f"{name} {batch[0]}-{batch[-1]}: {len(keys)} fits to do, {size - len(keys)} kept")
    if not job.methods:
        return set()
    cores = min(threads, joblib.cpu_count())  # --cores may exceed the machine's cores
    others = [method for method in job.methods if method.name != TRUTH]
    pool = teams([study.method(TRUTH), *others], cores, journal.all_fits(study.outdir))
    with pool as run, contextlib.closing(job.meter):
        run(job.trial, [(method,) for method in others if not journal.journals(study, method)])
        job.open_journals()
        run(job.fit, ((tasks,) for tasks in job.tasks(cores)))
    return job.changed_data


def run_batch(study: Study, batch: range, threads: int) -> None:
    """Compute and store the missing fits of these replications, and those whose data changed."""
    if batch[0] in study.forced_batches:
        journal.forget_fits(study, batch)
    for _ in range(_MAX_ROUNDS):
        if not (changed := _fit_missing(study, batch, threads)):
            return
        journal.forget_checksums(study, changed)
    setting = next(each for each in study.settings if each.key == min(changed)[0])
    raise UserError(
        f"scenarios.{setting.scenario}: replication {min(changed)[1]} has other data each time "
        "that it is drawn. Draw only from the argument rng."
    )
