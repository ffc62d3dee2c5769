"""The target `datasets`: the study's data sets as CSV files, for use in other software."""

from pathlib import Path

import numpy as np
import pandas as pd

from rmbc.io.files import UserError
from rmbc.mixture import Mixture
from rmbc.study.analysis.factors import with_factors
from rmbc.study.analysis.io import write_csv
from rmbc.study.cache.journal import file_name
from rmbc.study.data.dataset import Dataset, generate
from rmbc.study.design import Study
from rmbc.study.faults import ContractError
from rmbc.study.progress import conclude
from rmbc.study.wording import counted


def _write(path: Path, names: list[str], rows: list[list[float]]) -> None:
    """Write numbers exactly, and NaN as an empty field. This is three times as fast as pandas."""
    body = "".join(",".join(map(repr, row)) + "\n" for row in rows).replace("nan", "")
    path.write_text(",".join(names) + "\n" + body, encoding="ascii", newline="\n")


def _write_rows(path: Path, dataset: Dataset) -> None:
    names = [f"x{j + 1}" for j in range(dataset.X.shape[1])]
    rows = zip(dataset.X.tolist(), dataset.labels.tolist(), strict=True)
    _write(path, [*names, "label"], [[*cells, label] for cells, label in rows])


def _write_truth(path: Path, truth: Mixture) -> None:
    numbers = range(1, truth.n_features + 1)
    names = ["label", "weight", *(f"mean_{j}" for j in numbers)]
    names += [f"covariance_{i}_{j}" for i in numbers for j in numbers]
    flat = truth.covariances.reshape(len(truth.weights), -1)
    table = np.column_stack([truth.weights, truth.means, flat]).tolist()
    _write(path, names, [[label, *row] for label, row in enumerate(table)])


def export(study: Study, folder: Path, index_file: Path) -> None:
    """Write each data set and its true parameters, and an index whose paths start beside it."""
    entries = []
    for setting in study.settings:
        inner = folder / file_name(setting.scenario) / setting.condition
        inner.mkdir(parents=True, exist_ok=True)
        for number in range(1, study.replications_of(setting.scenario) + 1):
            try:
                dataset = generate(setting, number)
            except (ContractError, ValueError) as error:
                where = f"scenarios.{setting.scenario}, replication {number}"
                raise UserError(f"{where}: {error}.") from error
            paths = {"file": inner / f"{number}.csv"}
            _write_rows(paths["file"], dataset)
            if dataset.truth is not None:
                paths["truth_file"] = inner / f"{number}-truth.csv"
                _write_truth(paths["truth_file"], dataset.truth)
            entries.append(
                {
                    "scenario": setting.scenario,
                    "condition": setting.condition,
                    "replication": number,
                    "file": None,
                    "truth_file": None,
                    **{
                        k: path.relative_to(index_file.parent).as_posix()
                        for k, path in paths.items()
                    },
                    "n_clusters": dataset.n_clusters,
                    "contamination": dataset.contamination,
                    "method_seed": dataset.method_seed,
                    "data_checksum": dataset.checksum,
                }
            )
    write_csv(index_file, with_factors(study, pd.DataFrame(entries)))
    conclude(f"Wrote {counted(len(entries), 'data set')} in {folder}. {index_file} lists them.")
