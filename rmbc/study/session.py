"""What a Snakefile needs: the study, its files, and what happens around a run."""

import json
import os
import sys
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from snakemake.exceptions import WorkflowError
from snakemake_interface_scheduler_plugins.registry import SchedulerPluginRegistry

from rmbc.io.files import SHIPPED, UserError, write_text
from rmbc.study import notice
from rmbc.study.design import plan, sources, sweeps
from rmbc.study.design.frozen_folders import frozen_folders, frozen_imports
from rmbc.study.design.loading import default_project, load_study
from rmbc.study.design.model import TRUTH, digest
from rmbc.study.design.reading import check_configfile
from rmbc.study.fitting import store
from rmbc.study.locking import holding

RULES = str(SHIPPED / "workflow" / "study.smk")


class StudyError(WorkflowError):
    """A fault of the user's, which Snakemake prints without a traceback."""


class Session:
    """One call of Snakemake. A fault in the configuration raises StudyError."""

    def __init__(self, workflow: Any, overrides: Mapping[str, Any]) -> None:
        snakefiles = [Path(str(file)) for file in workflow.included_stack]
        try:
            for file in workflow.configfiles:
                check_configfile(Path(os.path.relpath(file)))
            project = default_project(snakefiles[::-1])
            self.study = load_study(project, overrides, workflow.configfiles)
        except UserError as error:
            raise StudyError(str(error)) from None
        self.batches = plan.batches(self.study)
        self.study_file = str(self.study.folder / plan.STUDY_FILE)
        self.closing_file = self.study.folder / "logs" / "closing.txt"
        self.concluded_file = self.closing_file.with_name("concluded")
        self._workflow = workflow
        self._stamps: dict[str, str] = {}
        # In the environment, a moved interpreter changes no rule, and so causes no refit.
        os.environ["RMBC_PYTHON"] = sys.executable
        if workflow.is_main_process:
            # Not hooks, which a flag, a user's own hook or loading us as a module would turn off.
            workflow.execute = self._around(workflow.execute)

    def _around(self, execute: Callable[..., Any]) -> Callable[..., Any]:
        def run(**options: Any) -> Any:
            options = _without_solver(options)
            if options["executor_plugin"].common_settings.dryrun_exec:
                return execute(**options)
            try:
                with holding(self.study.folder):
                    self._prepare()
                    self._announce()
                    outcome = execute(**options)
                    if self.closing_file.exists():
                        print("\n" + self.closing_file.read_text(encoding="utf-8"), flush=True)
                    return outcome
            except UserError as error:
                raise StudyError(str(error)) from None

        return run

    def _announce(self) -> None:
        """Say how much work the run is, and tell `rmbc run` where to follow it."""
        study, settings = self.study, len(self.study.settings)
        size = sweeps.describe_size(len(study.fitted) - 1, settings, study.replications)
        checking = set(self._workflow.dag_settings.targets) == {"regression"}
        line = "Refitting the first replications." if checking else f"The study has {size}."
        print(line, file=sys.stderr, flush=True)
        if path := os.environ.pop(notice.VARIABLE, None):
            folder, closing = study.folder.resolve(), self.closing_file.resolve()
            batches = {
                str(batch.path.resolve()): (
                    batch.method.name,
                    (batch.last - batch.first + 1) * settings,
                )
                for batch in self.batches
                if batch.method.name != TRUTH and not checking
            }
            frozen = [
                str((each / "replications.csv.gz").resolve()) for each in frozen_folders(study)
            ]
            log = str(closing.with_name("snakemake.log"))
            told = notice.Notice(line, str(folder), str(closing), log, batches, frozen)
            write_text(Path(path), json.dumps(asdict(told)))

    def _heal(self) -> None:
        """Set damaged batches aside, so that Snakemake makes them again."""
        for batch in self.batches:
            store.set_aside_if_damaged(batch.path)

    def _prepare(self) -> None:
        """Hand the study to the jobs, and renew the stamps of the steps that are out of date."""
        try:
            if self.study.refit_failed:
                for folder in {batch.path.parent for batch in self.batches}:
                    store.forget_failures(folder)
            self._heal()
            write_text(Path(self.study_file), self.study.to_json())
            self.closing_file.unlink(missing_ok=True)
            self.concluded_file.unlink(missing_ok=True)  # so that every run ends with its message
            # Snakemake would not make a missing batch for a summary that exists.
            unfinished = not all(batch.path.exists() for batch in self.batches)
            for step, stamp in self._stamps.items():
                path = self._stamp_path(step)
                current = path.exists() and path.read_bytes().startswith(stamp.encode())
                if not current or (unfinished and step == "summarise"):
                    write_text(path, f"{stamp} {uuid.uuid4()}\n")
        except OSError as error:
            raise UserError(f"outdir: {error}. Mend that, or choose another.") from error

    def fit_threads(self, wildcards: Any) -> int:
        """Give the threads of a batch's job."""
        workflow, cores = self._workflow, self._workflow.resource_settings.cores
        if not (cores and workflow.is_main_process and workflow.local_exec):
            return plan.USUAL_THREADS
        first, last = plan.replication_range(Path(wildcards.batch))
        # Only our own methods are known to be quick enough to share the cores evenly.
        quick = {plan.method_key(method) for method in self.study.methods if method.is_own}
        sharers = len(self.study.fitted) - 1 if wildcards.method in quick else 1
        return plan.threads_for((last - first + 1) * len(self.study.settings), cores, sharers)

    def _stamp_path(self, step: str) -> Path:
        return self.study.folder / ".stamps" / step

    def stamp(self, step: str, *modules: str, files: Iterable[Path] = ()) -> str:
        """Hash the study, the frozen and published figures, these modules and these files."""
        data = [*(SHIPPED / "config" / "published").glob("*.csv"), *files]
        data += [file for folder in frozen_folders(self.study) for file in folder.iterdir()]
        if step != "summarise":
            data += (Path(__file__).parent / "report" / "templates").iterdir()
        code = [sources.of_module(f"rmbc.study{module}") for module in modules]
        study = asdict(replace(self.study, refit_failed=False))
        self._stamps[step] = digest(
            [study, code, sources.files_hash(sorted(data)), frozen_imports(self.study)]
        )
        return self._stamps[step]

    def stamp_file(self, step: str) -> Callable[[Any], list[str]]:
        """Give a step's stamp as an input too, for a run that looks only at the files' times."""
        path = self._stamp_path(step)
        return lambda wildcards: [str(path)] if path.exists() else []


def _without_solver(options: dict[str, Any]) -> dict[str, Any]:
    """Replace the default scheduler, whose solver some machines lack, by the greedy one."""
    if options["scheduler_plugin"].name != "ilp":
        return options
    return options | {
        "scheduler_plugin": SchedulerPluginRegistry().get_plugin("greedy"),
        "scheduler_settings": options["greedy_scheduler_settings"],
    }


def step(name: str, arguments: str = "") -> str:
    """Give the shell command of a rule, which runs a step of `rmbc.study.__main__`.

    The exit status must survive a user's `shell.prefix` and `shell.suffix`. So there is no pipe,
    and a failure ends the shell. With -P, no file of the user's can hide a module of ours.
    """
    command = f'"$RMBC_PYTHON" -P -m rmbc.study {name} {{params.study:q}} {{log:q}} {arguments}'
    return f"{command} || exit 1; true"
