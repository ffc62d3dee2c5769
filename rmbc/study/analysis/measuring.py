"""The user's measures, computed from the stored fits, so that a change to one refits nothing."""

import math
from collections import defaultdict

from rmbc.io.files import UserError
from rmbc.study import user_code
from rmbc.study.config.study import Study
from rmbc.study.data.dataset import generate
from rmbc.study.faults import ContractError
from rmbc.study.fitting.own_measures import evaluate
from rmbc.study.fitting.packing import unpack
from rmbc.study.types import Row


def add_own_measures(study: Study, rows: list[Row], faults: dict[str, list[str]]) -> None:
    """Put the measures' values into the rows, and each failure under its measure in `faults`."""
    by_dataset: dict[tuple[str, int], list[Row]] = defaultdict(list)
    for row in rows if study.own_measures else []:
        if row["status"] == "ok":
            by_dataset[row["setting"], row["replication"]].append(row)
    settings = {setting.key: setting for setting in study.settings}
    for (key, replication), fits in by_dataset.items():
        dataset = generate(settings[key], replication)
        if any(row["data_checksum"] != dataset.checksum for row in fits):
            raise UserError(
                f"scenarios.{settings[key].scenario}: its data are no longer those that were "
                f"fitted. Run again, or if nothing is refitted, delete {study.folder / 'fits'}."
            )
        for row in fits:
            result = unpack(dataset, row)
            for measure in study.own_measures:
                try:
                    row[measure.name] = evaluate(user_code.load(measure.function), dataset, result)
                except ContractError as error:
                    row[measure.name] = math.nan
                    where = f"{row['method']} {row['scenario']} {row['condition']} {replication}"
                    faults[measure.name].append(f"{where}, {measure.function} {error}")
