"""What a study has fitted and what it lacks: `rmbc status`, and the plan of a dry run."""

import contextlib
import itertools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from rmbc.study import locking
from rmbc.study.cache import import_tracker, journal
from rmbc.study.config import sweeps
from rmbc.study.design import STUDY_FILE, Study
from rmbc.study.types import TRUTH, Method, base_name_of
from rmbc.study.wording import aligned, at_most, counted, listed

_MAX_REASONS = 8


def _as_ranges(numbers: Iterable[int]) -> str:
    """Return numbers as `only_replications` takes them, such as "1-20,23"."""
    runs = itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0])
    ends = ([number for _, number in run] for _, run in runs)
    return ",".join(f"{each[0]}-{each[-1]}" if each[1:] else str(each[0]) for each in ends)


def _report_on_finished(study: Study, finished: Mapping[str, set[int]]) -> str:
    """Return the command for a report that needs no new fit, from the whole replications."""
    ready: list[str] = []
    shared = {number for _, number in study.datasets(study.all_replications)}
    everything = set(shared)
    for name in sorted(finished, key=lambda name: -len(finished[name])):
        if shared & finished[name]:
            ready, shared = [*ready, name], shared & finished[name]
    if not ready:
        return "No method has a whole replication yet, so there is nothing to report on."
    keys = []
    if shared != everything:  # batches run in any order, so these need not be the first ones
        is_prefix = max(shared) == len(shared)
        keys = [
            f"max_replications={len(shared)}"
            if is_prefix
            else f"only_replications={_as_ranges(shared)}"
        ]
    if len(ready) < len(finished):
        lacking = {base_name_of(name) for name in finished if name not in ready}
        names = (
            n if base_name_of(n) in lacking else base_name_of(n) for n in finished if n in ready
        )
        keys.append(f"only_methods={','.join(dict.fromkeys(names))}")
    return f"For a report on what is finished: {study.command_again(*keys)}"


def status(study: Study) -> str:
    """Return how many fits each method has and lacks, and what to do next."""
    everything, rows, finished = study.all_replications, [("", "done", "failed", "to do")], {}
    total, n_missing = len(study.datasets(everything)), 0
    for method in (each for each in study.fitted_methods if each.name != TRUTH):
        done, failed = journal.count_fits(study, method, everything)
        rows.append((method.name, f"{done:,}", f"{failed:,}", f"{total - done:,}"))
        missing = journal.missing_fits(study, method, everything)
        finished[method.name] = set(everything) - {number for _, number in missing}
        n_missing += len(missing)
    is_running, report = locking.is_held(study.folder), study.folder / "report.html"
    state = "stopped" if n_missing else "fitted"
    if is_running:
        state = "running"
    lines = [f"The study in {study.outdir} is {state}. It has {sweeps.describe_size(study)}."]
    lines += aligned(rows)
    if is_running and n_missing:
        lines.append("To look at it now, first stop it with Ctrl-C. That loses no finished fit.")
    if n_missing:
        lines += [_report_on_finished(study, finished), f"To go on: {study.command_again()}"]
    elif (study.folder / "logs" / "concluded").exists() and report.exists():
        lines.append(f"Open {report}.")
    elif not is_running:
        lines.append(f"To write the report: {study.command_again()}")
    return "\n".join(lines)


def _last_study(study: Study) -> Study | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return Study.read(study.folder / STUDY_FILE)
    return None


def _what_changed(study: Study, old: Method, new: Method) -> str:
    """Name what gives a method a new folder of fits, or return "" if the two share theirs."""
    if old.definition != new.definition or old.time_limit != new.time_limit:
        return "its configuration changed"
    if old.version != new.version:
        return "its program's version changed"
    names = sorted({name for name, _ in old.dependencies.items() ^ new.dependencies.items()})
    if not names and old.imports_hash != new.imports_hash:
        names = sorted(import_tracker.changed_since(journal.fits_folder(study.outdir, old)))
    places = []
    for kind, _, what in (name.partition(":") for name in names):
        file = what.rpartition(":")[0] if kind == "part" else what
        places.append("rmbc's code" if kind == "builtin" else os.path.normpath(file))
    return f"{listed(places, 3)} changed" if places else ""


def _reason(study: Study, method: Method, last: Study | None) -> str:
    """Say why a method lacks fits."""
    if not journal.journals(study, method):
        if not any(Path(study.outdir, "fits").glob(f"{journal.file_name(method.name)}-*/*.rows")):
            return "not fitted yet"
        was = last.method(method.name) if last and method.name in last.method_names else method
        return _what_changed(study, was, method) or "its code or configuration changed"
    missing = journal.missing_fits(study, method, study.all_replications)
    if not (missing and last):
        return "not fitted yet" if missing else "failed fits are tried again"
    if cause := _what_changed(study, last.method(TRUTH), study.method(TRUTH)):
        return f"{cause}, so the data are drawn again, and fitted if they differ"
    earlier = {(each.scenario, each.condition): each.key for each in last.settings}
    by_key, reasons = {each.key: each for each in study.settings}, []
    for key, number in sorted(missing):
        setting = by_key[key]
        if (setting.scenario, setting.condition) not in earlier:
            reasons.append("new settings")
        elif earlier[setting.scenario, setting.condition] != key:
            reasons.append(f"the data of {setting.base_name} changed")
        elif number > last.replications_of(setting.scenario):
            reasons.append("more replications")
        else:
            reasons.append("left over from earlier runs")
    return listed(reasons, 3)


def plan(study: Study, missing: Mapping[str, int], is_forced: bool) -> str:
    """Return what a run would fit, and why. `missing` counts each method's fits."""
    last, groups = _last_study(study), dict[str, list[str]]()
    for method in (m for m in study.fitted_methods if m.name != TRUTH and missing[m.name]):
        reason = "you asked to refit" if is_forced else _reason(study, method, last)
        groups.setdefault(reason, []).append(method.name)
    lines = [
        f"{counted(sum(missing[name] for name in names), 'fit')} of {listed(names)}: {reason}."
        for reason, names in groups.items()
    ]
    lines = [f"Would do {line}" for line in lines] or ["Nothing would be fitted."]
    if any(journal.journals(study, m) for m in study.fitted_methods if not m.is_builtin):
        lines.insert(0, "A run first repeats some stored fits, and does more if they have changed.")
    size = f"The study has {sweeps.describe_size(study)}."
    return "\n".join([size, *at_most(_MAX_REASONS, lines, "'rmbc status'")])
