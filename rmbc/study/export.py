"""The target `datasets`: the study's data sets as CSV files, for use in other software."""

from pathlib import Path

import numpy as np
import pandas as pd

from rmbc.io.files import UserError
from rmbc.mixture import Mixture
from rmbc.study.analysis.factors import with_factors
from rmbc.study.analysis.io import write_csv
from rmbc.study.data.dataset import Dataset, generate
from rmbc.study.design import Study
from rmbc.study.faults import ContractError
from rmbc.study.outputs import DATASETS, check_free, dataset_files
from rmbc.study.progress import conclude
from rmbc.study.setting import Setting
from rmbc.study.wording import counted


def _write(path: Path, names: list[str], rows: list[list[float]]) -> None:
    """Write numbers exactly, and NaN as an empty field. This is three times as fast as pandas."""
    body = "".join(",".join(map(repr, row)) + "\n" for row in rows).replace("nan", "")
    path.write_text(",".join(names) + "\n" + body, encoding="ascii", newline="\n")


def _names(dataset: Dataset) -> list[str]:
    return [f"x{j + 1}" for j in range(dataset.X.shape[1])]


def _write_rows(path: Path, dataset: Dataset) -> None:
    rows = zip(dataset.X.tolist(), dataset.labels.tolist(), strict=True)
    _write(path, [*_names(dataset), "label"], [[*cells, label] for cells, label in rows])


def _write_truth(path: Path, truth: Mixture) -> None:
    numbers = range(1, truth.n_features + 1)
    names = ["label", "weight", *(f"mean_{j}" for j in numbers)]
    names += [f"covariance_{i}_{j}" for i in numbers for j in numbers]
    flat = truth.covariances.reshape(len(truth.weights), -1)
    table = np.column_stack([truth.weights, truth.means, flat]).tolist()
    _write(path, names, [[label, *row] for label, row in enumerate(table)])


def _write_dataset(folder: Path, setting: Setting, number: int) -> dict[str, object]:
    """Write a data set and what is true of it, and return its line of the index."""
    try:
        dataset = generate(setting, number)
    except (ContractError, ValueError) as error:
        raise UserError(f"scenarios.{setting.scenario}, replication {number}: {error}.") from error
    file, truth_file, mask_file = dataset_files(setting, number)
    (folder / file).parent.mkdir(parents=True, exist_ok=True)
    _write_rows(folder / file, dataset)
    if dataset.truth is not None:
        _write_truth(folder / truth_file, dataset.truth)
    if dataset.is_cellwise:
        _write(folder / mask_file, _names(dataset), dataset.bad_cells.astype(int).tolist())
    return {
        "scenario": setting.scenario,
        "condition": setting.condition,
        "replication": number,
        "file": file,
        "truth_file": None if dataset.truth is None else truth_file,
        "n_clusters": dataset.n_clusters,
        "contamination": dataset.contamination,
        "method_seed": dataset.method_seed,
        "data_checksum": dataset.checksum,
        **({"bad_cells_file": mask_file} if dataset.is_cellwise else {}),
    }


def export(study: Study) -> None:
    """Write all data sets to datasets/, and their index to datasets.csv."""
    places = {setting.key: place for place, setting in enumerate(study.settings)}
    datasets = sorted(study.datasets(study.all_replications), key=lambda each: places[each[0].key])
    with check_free(study, DATASETS).replacing() as written:
        entries = [_write_dataset(written, *each) for each in datasets]
        write_csv(written / "datasets.csv", with_factors(study, pd.DataFrame(entries)))
    folder = study.folder / DATASETS
    conclude(f"Wrote {counted(len(entries), 'data set')} in {folder}. {folder}.csv lists them.")
