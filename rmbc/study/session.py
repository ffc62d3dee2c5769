"""What a Snakefile needs: the checked study, its files, and what happens around a run.

This is the only module that uses Snakemake's undocumented `workflow` object, and pyproject.toml
caps Snakemake's version for its sake. It needs the object for three things:

- to learn the Snakefiles, the configuration files, the targets, the cores and the forced jobs of
  this call;
- to use all cores where the user names none;
- to wrap `workflow.execute`, so that the output folder is locked and prepared before Snakemake
  looks at it. A hook would not do: it runs later, and `--no-hooks`, a user's own hook or a `module`
  statement turns it off.
"""

import contextlib
import copy
import functools
import itertools
import logging
import os
import re
import shlex
import sys
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from snakemake.common.configfile import load_configfile
from snakemake.exceptions import WorkflowError
from snakemake.logging import logger
from snakemake.shell import shell
from snakemake.utils import available_cpu_count, update_config

from rmbc.io.files import SHIPPED, UserError, write_text
from rmbc.study import outputs, processes, progress, standby, status, user_code
from rmbc.study.analysis import earlier
from rmbc.study.cache import hashes, journal
from rmbc.study.cache.fingerprint import file_state
from rmbc.study.config import sweeps
from rmbc.study.config.load import EXTRA, default_project, load_with_extra
from rmbc.study.config.yaml_io import overlay, read_settings, read_yaml
from rmbc.study.design import STUDY_FILE, batches
from rmbc.study.locking import holding
from rmbc.study.recheck import recheck
from rmbc.study.types import TRUTH, digest

RULES = str(SHIPPED / "workflow" / "study.smk")

# The targets that do not run the study's fits, and what each says instead of their number.
_NOT_THE_STUDY = {
    outputs.REGRESSION: "Refitting the first replications.",
    outputs.DATASETS: "Writing the data sets.",
    outputs.PHYTOPLANKTON: "Fitting the methods to the phytoplankton data.",
}
_SCHEDULER = "snakemake.scheduling.job_scheduler"
_EXPECTED_WARNING = r"output files of rule \w*(report|datasets|phytoplankton) were not present"


class StudyError(WorkflowError):
    """A fault of the user's, which Snakemake prints without a traceback."""

    def __init__(self, error: UserError) -> None:
        super().__init__(str(error))
        progress.send("error", f"Error: {error}")


def _as_written(workflow: Any, config: Mapping[str, Any]) -> dict[str, Any]:
    """Read the configuration files and --config again, and merge them by our own rules.

    A key that a Snakefile has set or changed keeps the value that it has there.
    """
    from snakemake.cli import parse_config  # noqa: PLC0415 (which loads all plugins)

    settings, layers = workflow.config_settings, []
    count = len(settings.configfiles)  # these come first, but override those that a Snakefile names
    for file in (*workflow.configfiles[count:], *workflow.configfiles[:count]):
        layers.append((read_yaml(Path(os.path.relpath(file)), True), load_configfile(file)))
    words = [word for word in settings.config_args if word.partition("=")[0] in config]
    layers += [(read_settings([word]), parse_config([word])) for word in words]
    ours, theirs = dict[str, Any](), dict[str, Any]()
    for written, parsed in layers:
        ours = overlay(ours, written or copy.deepcopy(parsed), keep_nulls=True)
        update_config(theirs, parsed)
    return {k: ours[k] if k in ours and theirs.get(k) == x else x for k, x in config.items()}


@contextlib.contextmanager
def _jobs_guarded() -> Iterator[None]:
    """End the jobs if Snakemake dies or fails. They take their environment from ours."""
    with processes.guarded() as mark:
        os.environ.update(mark)
        try:
            yield
        finally:
            for name in mark:
                del os.environ[name]


def _cancel_timers() -> None:
    """Spare the second for which Python would wait, at its exit, for the finished scheduler."""
    for thread in threading.enumerate():
        if (
            isinstance(thread, threading.Timer)
            and getattr(thread.function, "__module__", "") == _SCHEDULER
        ):
            thread.cancel()


def _is_of_use(record: logging.LogRecord) -> bool:
    """Pass on Snakemake's errors, and drop its surprise that outputs exist (see report.smk)."""
    if record.levelno >= logging.ERROR:
        progress.send("Snakemake's error", record.getMessage().strip())
    return not re.search(_EXPECTED_WARNING, record.getMessage())


class Session:
    """One call of Snakemake. A fault in the configuration raises StudyError."""

    def __init__(self, workflow: Any, config: dict[str, Any]) -> None:
        if workflow.is_main_process:
            standby.start("fit")
        snakefiles = [Path(str(file)) for file in workflow.included_stack]
        try:
            for snakefile in snakefiles:  # whose folders Snakemake has put first on sys.path
                user_code.check_hides_nothing(snakefile.parent)
                user_code.search(snakefile.parent)
            overrides = _as_written(workflow, config)
            project = default_project(snakefiles[::-1])
            study, extra = load_with_extra(project, overrides, workflow.configfiles)
            self.study = replace(study, config_words=list(workflow.config_settings.config_args))
        except UserError as error:
            raise StudyError(error) from None
        if extra is not None:  # Snakemake has not read the project's files, or that of `study`
            update_config(
                merged := {EXTRA: extra}, {EXTRA: config[EXTRA]} if EXTRA in config else {}
            )
            config.update(merged)
        folder = self.study.folder
        self.study_file = str(folder / STUDY_FILE)
        self.message_file = folder / ".message"  # the closing message, kept for the next run
        self.concluded_file = folder / "logs" / "concluded"
        self._events_file = folder / "logs" / "events.jsonl"
        # The output of a `fit` job. The fits themselves are in the journals.
        self.batch_stamp = str(folder / ".batches" / "{first}-{last}")
        self._workflow = workflow
        self._stamp_files: dict[str, list[Path]] = {}  # what else each step's stamp depends on
        self._outdated: set[str] = set()  # stamps that a dry run would have renewed
        # Passed in a variable, so that moving the interpreter does not change the rules' commands.
        os.environ["RMBC_PYTHON"] = sys.executable
        if workflow.is_main_process:
            logger.addFilter(_is_of_use)
            workflow.execute = self._around(workflow.execute)
            # A default profile could do this too, but would also cap the cores on a cluster.
            limits = workflow.resource_settings
            if limits.cores is None and limits.nodes is None:
                # The scheduler reads the second, which Snakemake has already copied from the first.
                limits.cores = workflow.global_resources["_cores"] = available_cpu_count()

    @property
    def targets(self) -> set[str]:
        """The rules and files that were asked for."""
        return set(self._workflow.dag_settings.targets)

    def _around(self, execute: Callable[..., Any]) -> Callable[..., Any]:
        def run(**options: Any) -> Any:
            try:
                if options["executor_plugin"].common_settings.dryrun_exec:
                    standby.dismiss()
                    self._check_groups()
                    self._outdated = self._find_outdated(missing := self._count_missing())
                    self._show_plan(missing)
                    return execute(**options)
                with holding(self.study.folder), _jobs_guarded():
                    self._prepare()
                    before = file_state(self.message_file)
                    try:
                        return execute(**options)
                    finally:
                        standby.dismiss()
                        _cancel_timers()
                        # A rule of the user's may have had the report written, with its notes.
                        is_new = file_state(self.message_file) not in (before, ())
                        if self.concluded_file.exists() or (is_new and not self._is_freeze):
                            self._close()
            except UserError as error:
                raise StudyError(error) from None

        return run

    def _close(self) -> None:
        """Print the closing message. If this run wrote the report, it opens with what changed."""
        changes = dict(progress.events_in(self._events_file)).get("changes", "")
        text = f"\n{changes}{self.message_file.read_text(encoding='utf-8')}"
        print(text, flush=True)
        progress.send("closing", text)

    def _stamp_of(self, batch: range) -> str:
        return self.batch_stamp.replace("{first}-{last}", f"{batch[0]}-{batch[-1]}")

    def _is_file_forced(self, file: str) -> bool:
        """Return whether --forceall, --forcerun or --force covers the job that makes a file."""
        settings = self._workflow.dag_settings
        named = {*settings.forcerun, *(settings.targets if settings.forcetargets else ())}
        # A `module` statement may have renamed the rule, so it is found by its output.
        rules = {rule.name for rule in self._workflow.rules if named and rule.is_producer(file)}
        is_named = bool(rules & named) or os.path.abspath(file) in set(map(os.path.abspath, named))
        return settings.forceall or is_named

    def _is_forced(self, batch: range) -> bool:
        return self._is_file_forced(self._stamp_of(batch))

    @functools.cached_property
    def _groups(self) -> set[str]:
        """The groups of files that the targets ask for."""
        folder, rules = self.study.folder, {rule.name: rule for rule in self._workflow.rules}

        def group_of(target: str) -> str:
            for group in _NOT_THE_STUDY:
                paths = [str(folder / name) for name in outputs.always(self.study, group)]
                if target in rules and rules[target].is_producer(paths[0]):
                    return group
                if os.path.abspath(target) in map(os.path.abspath, paths):
                    return group
            return outputs.REPORT  # a user's own rule may need it

        return set(map(group_of, self.targets)) or {outputs.REPORT}

    @property
    def _is_freeze(self) -> bool:
        return any(name.endswith("freeze") for name in self.targets)

    def _check_groups(self) -> None:
        for group in sorted(self._groups):
            outputs.check_free(self.study, group)

    def _count_missing(self) -> dict[tuple[range, str], int]:
        """Count the fits that are not stored or are forced, by batch and method.

        Under refit=failed a dry run still finds the failed fits stored, and counts them too.
        """
        study, counts = self.study, {}
        for batch, method in itertools.product(batches(study), study.fitted_methods):
            stored, failed = journal.count_fits(study, method, batch)
            kept = 0 if self._is_forced(batch) else stored - (failed if study.refit_failed else 0)
            counts[batch, method.name] = len(study.datasets(batch)) - kept
        return counts

    def _show_plan(self, missing: dict[tuple[range, str], int]) -> None:
        """Say what a dry run would fit, also to `rmbc run`."""
        if outputs.REPORT not in self._groups:
            return
        counts: Counter[str] = Counter()
        for (_, method), count in missing.items():
            counts[method] += count
        is_forced = any(map(self._is_forced, batches(self.study)))
        progress.tell(status.plan(self.study, counts, is_forced), "plan")

    def _find_outdated(self, missing: dict[tuple[range, str], int]) -> set[str]:
        """Return the stamps of the batches that lack fits, and of the groups to write again."""
        study, stamps = self.study, {self._stamp_of(b) for (b, _), n in missing.items() if n}
        # What the user's code gives may have changed unseen, and no stored fit can show that here.
        is_due = {
            outputs.REPORT: bool(stamps) or (self._is_freeze and bool(study.custom_measures)),
            outputs.DATASETS: any(setting.has_custom_generator for setting in study.settings),
            outputs.PHYTOPLANKTON: bool(study.custom_methods),
        }
        for group in self._stamp_files:
            files = (str(study.folder / name) for name in outputs.always(study, group))
            is_forced = any(map(self._is_file_forced, files))
            if is_due[group] or is_forced or not outputs.is_whole(study, group):
                stamps.add(str(self._stamp_path(group)))
        return stamps

    def _recheck(self) -> None:
        """Take out of use what the user's code no longer gives."""
        if not all(map(self._is_forced, batches(self.study))):
            self.study = recheck(self.study, self._local_cores(), self._is_freeze)
        if self.study.custom_measures and self._stamp_path(outputs.REPORT).exists():
            from rmbc.study.analysis.collect import measures_have_changed  # noqa: PLC0415 (slow)

            if measures_have_changed(self.study):
                outputs.outdate(self.study, outputs.REPORT)

    def _local_cores(self) -> int:
        limits, most = self._workflow.resource_settings, available_cpu_count()
        return min((limits.cores if self._workflow.local_exec else limits.local_cores) or 2, most)

    def _prepare(self) -> None:
        """Hand the study to the jobs, and leave files that show Snakemake what is out of date."""
        folder = self.study.folder
        if self._is_freeze:
            from rmbc.study.analysis.freezing import check_can_freeze  # noqa: PLC0415 (slow)

            check_can_freeze(self.study)
        try:
            self._check_groups()
            outputs.claim_logs(self.study)
            self.concluded_file.unlink(missing_ok=True)  # so that `conclude` runs every time
            progress.move_events(self._events_file)
            progress.send("folder", str(folder.resolve()))
            progress.tell(self._announcement, "announcement")
            if self.study.refit_failed:
                journal.forget_failures(self.study)
            if outputs.REPORT in self._groups:
                earlier.keep_results(folder)
                self._recheck()
            missing = self._count_missing()
            forced = [batch[0] for batch in batches(self.study) if self._is_forced(batch)]
            handed = replace(self.study, forced_batches=forced, shows_findings=not self._is_freeze)
            write_text(Path(self.study_file), handed.to_json())
            for outdated in self._find_outdated(missing):
                Path(outdated).unlink(missing_ok=True)
            for group in self._stamp_files:
                if not (stamp := self._stamp_path(group)).exists():
                    outputs.outdate(self.study, group)
                    write_text(stamp, f"{uuid.uuid4()}\n")  # Snakemake compares contents too
            self._stand_by(any(missing.values()))
            self._notify(missing if outputs.REPORT in self._groups else {})
        except OSError as error:
            raise UserError(f"outdir: {error}. Fix that, or choose another.") from error

    def _stand_by(self, has_fits: bool) -> None:
        """Keep a standby for each step that will run here. A prefix may run it anywhere."""
        is_plain = self._workflow.local_exec and getattr(shell, "_process_prefix", "") is None
        if not (is_plain and has_fits and outputs.REPORT in self._groups):
            standby.dismiss()
        else:
            standby.start("report", self.study_file)

    @property
    def _announcement(self) -> str:
        other_work = _NOT_THE_STUDY.get(min(self._groups)) if len(self._groups) == 1 else None
        return other_work or f"The study has {sweeps.describe_size(self.study)}."

    def _notify(self, missing: dict[tuple[range, str], int]) -> None:
        """Tell `rmbc run` how many fits there are to do, and in which journals they will be."""
        study = self.study
        to_do = {key: count for key, count in missing.items() if count and key[1] != TRUTH}
        journals = [journal.journal_path(study, study.method(m), batch) for batch, m in to_do]
        sizes = {str(p.resolve()): p.stat().st_size if p.exists() else 0 for p in journals}
        progress.send("fits", [sum(to_do.values()), sizes])

    def fit_threads(self, wildcards: Any) -> int:
        """Return the threads of a `fit` job: all cores in a local run, and 8 on a cluster."""
        workflow, cores = self._workflow, self._workflow.resource_settings.cores
        return cores if cores and workflow.is_main_process and workflow.local_exec else 8

    def batch_stamps(self, wildcards: Any) -> list[str]:
        """Return the outputs of all `fit` jobs.

        A dry run must not delete an outdated stamp. To make Snakemake list that job all the same,
        it asks for NAME.0, which does not exist.
        """
        paths = map(self._stamp_of, batches(self.study))
        outdated = set(filter(os.path.exists, self._outdated))
        return [f"{path}.0" if path in outdated else path for path in paths]

    @functools.cached_property
    def _hash(self) -> str:
        return hashes.report_hash(self.study)

    def _stamp_path(self, step: str) -> Path:
        stamp = digest([self._hash, hashes.files_hash(self._stamp_files[step])])
        return outputs.stamps(self.study) / f"{step}-{stamp}"

    def stamp(self, step: str, files: Iterable[str] = ()) -> Callable[[Any], list[str]]:
        """Return an input function whose file is renewed when the study, code or `files` change.

        Snakemake does not see imported modules, so the stamp is named after a hash of them.
        """
        self._stamp_files[step] = list(map(Path, files))
        # Found once, since the files may be written during the run.
        path = functools.cache(lambda: str(self._stamp_path(step)))
        return lambda _: [path()] if os.path.exists(path()) and path() not in self._outdated else []

    def step(self, name: str, arguments: str = "") -> str:
        """Return the shell command of a rule, which runs a step of `rmbc.study.__main__`.

        The exit status must survive a user's `shell.prefix` and `shell.suffix`. So there is no
        pipe, and a failure ends the shell. With -P, no file of the user's can hide a module of
        ours. The rules have no `params`, for which Snakemake would import pandas.
        """
        study = shlex.quote(self.study_file).replace("{", "{{").replace("}", "}}")
        command = f'"$RMBC_PYTHON" -P -m rmbc.study {name} {study} {{log:q}}'
        return f"{command} {arguments} || exit 1; true"
