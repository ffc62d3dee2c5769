"""The workflow's two kinds of fitting job: a method's trial, and a batch of replications."""

import contextlib
import sys
import time
from collections.abc import Generator, Sequence
from pathlib import Path

import joblib
from tqdm import tqdm

from rmbc.io.files import UserError
from rmbc.study.design import imports
from rmbc.study.design.model import Fingerprints, Method, Row
from rmbc.study.design.plan import Batch, fits_folder
from rmbc.study.design.study import Study
from rmbc.study.fitting import provenance, store
from rmbc.study.fitting.faults import MachineFault
from rmbc.study.fitting.workers import Task, run_fits

_SECONDS_BETWEEN_REPORTS = 10


def _storable_fits(
    method: Method, folder: Path, tasks: Sequence[Task], n_workers: int
) -> Generator[tuple[Task, Row], None, None]:
    """Yield the fits, with their imports noted in `folder`. Stop at a fault of the machine."""
    environment = provenance.environment()
    noted: Fingerprints = {}
    with contextlib.closing(run_fits(method, tasks, n_workers)) as fits:
        for task, row in fits:
            if row.pop("machine", False):
                raise MachineFault(method.name, row["message"].removeprefix("ContractError: "))
            new = dict(row.pop("imports").items() - noted.items())
            imports.note(folder, method.name, new)
            noted |= new
            yield task, {**row, "environment": environment}


def _refusal(method: Method, cause: str) -> str:
    params = method.definition.get("params", {})
    listed = [name for name in params if isinstance(params[name], list) and name in cause]
    hint = f" For a row for each value, move {listed[0]} from params to sweep." if listed else ""
    return f"methods.{method.name}: {cause}{hint}"


def trial(study: Study, method: Method) -> None:
    """Try a method on one small data set, which also compiles it. Stop if it is set up wrongly."""
    from rmbc.study.fitting.replication import small_setting  # noqa: PLC0415 (slow to import)

    # A method that is made for the user's own data may refuse any other.
    first = study.settings[0]
    task = first if first.is_generated else small_setting(first), 1
    [(_, row)] = _storable_fits(method, fits_folder(study.outdir, method), [task], 1)
    if row.get("setup"):
        raise UserError(_refusal(method, row["message"].removeprefix("ContractError: ")))
    if row["status"] != "ok":
        print(f"Warning: {method.name} failed its trial: {row['message']}", file=sys.stderr)


def run_batch(study: Study, batch: Batch, threads: int) -> None:
    """Fit what earlier jobs have not, and write the batch's file."""
    keys = {(setting.scenario, setting.condition): setting.key for setting in study.settings}
    wanted = {
        (keys[setting.scenario, setting.condition], replication): (setting, replication)
        for replication in range(batch.first, batch.last + 1)
        for setting in study.settings
    }
    rows = store.finished_fits(batch)
    tasks = [task for key, task in wanted.items() if key not in rows]
    label = f"{batch.method.name} {batch.first}-{batch.last}"
    print(f"{label}: {len(tasks)} fits to do, {len(wanted) - len(tasks)} kept", flush=True)
    partial = batch.path.with_suffix(".partial")
    partial.parent.mkdir(parents=True, exist_ok=True)
    began = reported = time.monotonic()
    # Snakemake takes --cores at its word, even on a smaller machine.
    fits = _storable_fits(batch.method, batch.path.parent, tasks, min(threads, joblib.cpu_count()))
    with partial.open("a", buffering=1, encoding="utf-8") as journal, contextlib.closing(fits):
        journal.write("\n")  # after a line that a kill may have cut
        for done, ((setting, replication), row) in enumerate(fits, start=1):
            key = keys[setting.scenario, setting.condition]
            rows[key, replication] = {"setting": key, "replication": replication, **row}
            journal.write(store.encode(rows[key, replication]))
            if done == len(tasks) or time.monotonic() - reported > _SECONDS_BETWEEN_REPORTS:
                reported = time.monotonic()
                meter = tqdm.format_meter(done, len(tasks), reported - began, 0, label, unit="fit")
                print(meter, flush=True)
    store.write_rows(batch.path, (rows[key] for key in wanted))
