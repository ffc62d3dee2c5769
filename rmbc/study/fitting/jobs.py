"""The workflow's two kinds of fitting job: a method's trial, and a batch of replications."""

import contextlib
import sys
import time

import joblib
from tqdm import tqdm

from rmbc._files import UserError
from rmbc.study.design.model import Method
from rmbc.study.design.plan import Batch
from rmbc.study.design.study import Study
from rmbc.study.fitting import store
from rmbc.study.fitting.workers import run_fits

_SECONDS_BETWEEN_REPORTS = 10


def trial(study: Study, method: Method) -> None:
    """Try a method on one small data set, which also compiles it. Stop if it is set up wrongly."""
    from rmbc.study.fitting.replication import small_setting  # noqa: PLC0415 (slow to import)

    [(_, row)] = run_fits(method, [(small_setting(study.settings[0]), 1)], 1)
    if row.get("setup"):
        raise UserError(f"methods.{method.name}: {row['message'].removeprefix('ContractError: ')}")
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
    fits = run_fits(batch.method, tasks, min(threads, joblib.cpu_count()))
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
