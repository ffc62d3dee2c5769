"""What a study has fitted and what it lacks: `rmbc status`, and the plan of a dry run."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path

from rmbc.study import locking
from rmbc.study.cache import journal
from rmbc.study.config import sweeps
from rmbc.study.design import STUDY_FILE, Study
from rmbc.study.types import TRUTH, Method, base_name_of
from rmbc.study.wording import aligned, at_most, counted, listed

_MAX_REASONS = 8


def _report_on_finished(study: Study, finished: Mapping[str, int]) -> str:
    """Return the command for a report that needs no new fit. `finished` counts replications."""
    ready = {name: count for name, count in finished.items() if count}
    if not ready:
        return "No method has a whole replication yet, so there is nothing to report on."
    count, keys = min(ready.values()), []
    if count < len(study.all_replications):
        keys.append(f"max_replications={count}")
    if len(ready) < len(finished):
        lacking = {base_name_of(name) for name in finished if name not in ready}
        names = (name if base_name_of(name) in lacking else base_name_of(name) for name in ready)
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
        finished[method.name] = min((number - 1 for _, number in missing), default=len(everything))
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


def _what_changed(old: Method, new: Method) -> str:
    """Name what gives a method a new folder of fits, or return "" if the two share theirs."""
    if old.definition != new.definition or old.time_limit != new.time_limit:
        return "its configuration changed"
    names = sorted({name for name, _ in old.dependencies.items() ^ new.dependencies.items()})
    places = []
    for kind, _, what in (name.partition(":") for name in names):
        file = what.rpartition(":")[0] if kind == "part" else what
        places.append("rmbc's code" if kind == "builtin" else os.path.normpath(file))
    if places:
        return f"{listed(places, 3)} changed"
    return "a file that it imports changed" if old.imports_hash != new.imports_hash else ""


def _reason(study: Study, method: Method, last: Study | None) -> str:
    """Say why a method lacks fits."""
    if not journal.journals(study, method):
        if not any(Path(study.outdir, "fits").glob(f"{journal.file_name(method.name)}-*/*.rows")):
            return "not fitted yet"
        was = last.method(method.name) if last and method.name in last.method_names else method
        return _what_changed(was, method) or "its code or configuration changed"
    missing = journal.missing_fits(study, method, study.all_replications)
    if not (missing and last):
        return "not fitted yet" if missing else "failed fits are tried again"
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
    size = f"The study has {sweeps.describe_size(study)}."
    return "\n".join([size, *at_most(_MAX_REASONS, lines, "'rmbc status'")])
