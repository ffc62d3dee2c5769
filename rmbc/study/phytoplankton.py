"""The paper's application (section 7): Table 4 and its two figures."""

import http.client
import urllib.request
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from rmbc._kernels.jit import Floats
from rmbc.io.files import UserError, replacing
from rmbc.io.private import without_paths
from rmbc.mixture import OUTLIER, Mixture
from rmbc.study import faults
from rmbc.study.analysis.io import read_csv, write_csv
from rmbc.study.cache import journal
from rmbc.study.cache.import_tracker import ImportRecord, ImportTracker
from rmbc.study.data.dataset import Dataset
from rmbc.study.design import Study, numeric_seed
from rmbc.study.outputs import PHYTOPLANKTON, check_free
from rmbc.study.progress import tell
from rmbc.study.published import read_published
from rmbc.study.report.markup import Block, Entry, Line, Table, write_table
from rmbc.study.run import replication
from rmbc.study.run.measures import Result, score
from rmbc.study.types import BUILTIN_MEASURES, HEADLINE_MEASURES, TRUTH, digest, hash_bytes
from rmbc.study.wording import number

# From the R package RMBC 0.1.0 (GPL >= 2); measured by Cinquini et al. (2016).
URL = (
    "https://raw.githubusercontent.com/cran/RMBC/53101d69ac03b1cc6a6a730575a55943d0d97da7"
    "/data/phytoplankton_acoustic_data.RData"
)
SHA256 = "cb0f25b602974f11a4ffc765962aaf1cd76c862174d0b3364cb21bd2f0badf89"
N_KLD_DRAWS = 1_000_000
CAPTIONS = {
    "data": (
        "The data",
        "375 acoustic signals, of which 75 are known outliers (Cinquini et al., 2016).",
    ),
    "fits": (
        "The reference partition and the fits",
        "Crosses are labelled as outliers, squares are centres, and each ellipse holds 0.999 of "
        "its cluster.",
    ),
}
_AXES = "Filtered over unfiltered power", "Filtered power, dB"


def _verify(path: Path, sha256: str) -> None:
    if hash_bytes(path.read_bytes()) != sha256:
        raise ValueError("the SHA-256 is not the published file's")


def download(target: Path, url: str = URL, sha256: str = SHA256, timeout: float = 10) -> None:
    """Fetch the data file. Nothing is left at `target` unless its checksum is right."""
    try:
        with replacing(target) as temporary, urllib.request.urlopen(url, timeout=timeout) as reply:
            temporary.write_bytes(reply.read())
            _verify(temporary, sha256)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise UserError(
            f"Cannot download the phytoplankton data: {error}. Get {url} another way, and pass "
            "--config phytoplankton=PATH."
        ) from error


def read_data(path: Path) -> Floats:
    """Return the 375 rows, after checking that the file is the published one."""
    try:
        _verify(path, SHA256)
    except (OSError, ValueError) as error:
        raise UserError(f"phytoplankton: cannot use {path}: {error}. Get it from {URL}.") from error
    import rdata  # noqa: PLC0415 (slow to import, and every report imports this module)

    with warnings.catch_warnings(action="ignore"):
        [stored] = rdata.read_rda(path).values()
    return np.array(stored["Y"], dtype=float)


def _fit(study: Study, name: str, dataset: Dataset) -> Result:
    """Fit one method, and record its imports as a worker would."""
    method = study.method(name)
    tracker = ImportTracker([method], journal.all_fits(study.outdir))
    try:
        with tracker.loading(), tracker.reading(), warnings.catch_warnings(action="ignore"):
            return replication.fit(method, dataset)[0]
    finally:
        ImportRecord(journal.fits_folder(study.outdir, method), name).add(tracker.new_imports())


def _methods_hash(study: Study, names: Iterable[str]) -> str:
    """Hash everything that these methods' results on the data depend on."""
    methods = [method for method in study.methods if method.name in {*names, "mclust"}]
    aside = [each.name for method in methods for each in journal.folders_set_aside(study, method)]
    return digest([numeric_seed(study.seed), *map(journal.method_key, methods), *aside])


def is_current(study: Study) -> bool:
    """Return whether the saved application was made by the methods as they are now."""
    saved = read_csv(study.folder / "phytoplankton" / "measures.csv", dtype=str)
    return "origin" in saved and set(saved["origin"]) == {
        _methods_hash(study, list(saved["method"]))
    }


def _dataset(study: Study, X: Floats) -> Dataset:
    """Return the data set, whose truth is mclust's fit to the regular rows.

    Every fifth row, starting with the first, is a known outlier.
    """
    if "mclust" not in study.method_names:
        raise UserError("phytoplankton: its truth is the fit of the method mclust. Configure that.")
    regular = np.arange(len(X)) % 5 != 0
    rng = np.random.default_rng(numeric_seed(study.seed))
    # A stand-in for the truth, from which mclust gets only the number of clusters.
    two_clusters = Mixture(np.full(2, 0.5), np.zeros((2, 2)), np.tile(np.eye(2), (2, 1, 1)))
    regular_only = Dataset(
        X[regular],
        np.zeros(regular.sum(), int),
        two_clusters,
        0.0,
        X[:0],
        np.empty(0),
        int(rng.integers(2**31)),
    )
    reference = _fit(study, "mclust", regular_only)
    truth = reference.mixture or two_clusters
    labels = np.full(len(X), OUTLIER)
    labels[regular] = reference.labels
    draws, _ = truth.sample(N_KLD_DRAWS, rng)
    share = float(np.mean(~regular))
    return Dataset(
        X, labels, truth, share, draws, truth.log_density(draws), regular_only.method_seed
    )


def _in_true_order(result: Result, truth: Mixture | None) -> Result:
    """Renumber two clusters to the truth's order, so that colours match across panels."""
    mixture = result.mixture
    if mixture is None or truth is None or len(mixture.weights) != 2:
        return result
    if np.argmax(mixture.means[:, 1]) == np.argmax(truth.means[:, 1]):
        return result
    labels = np.where(result.labels == OUTLIER, OUTLIER, 1 - result.labels)
    return replace(result, labels=labels, mixture=mixture.select([1, 0]))


def _draw(folder: Path, dataset: Dataset, fits: dict[str, Result]) -> None:
    from rmbc import _canvas  # noqa: PLC0415 (may fail, like the drawing)

    with _canvas.own_style():
        figure, [panel] = _canvas.panels(1, 1, (9, 4.2), 0)
        _canvas.draw_clusters(panel, dataset.X, np.minimum(dataset.labels, 0), names=_AXES)
        panel.legend(panel.collections, ["known outlier", "regular"], frameon=False)
        _canvas.save(figure, folder / "data.png", folder / "data.pdf")
        figure, panels = _canvas.panels(len(fits) + 1, 3, (3.7, 3.2), 0)
        shown = {"Reference partition": Result(dataset.labels, dataset.truth), **fits}
        low, high = dataset.X.min(axis=0), dataset.X.max(axis=0)
        low, high = low - 0.2 * (high - low), high + 0.2 * (high - low)
        for panel, (name, result) in zip(panels, shown.items(), strict=True):
            fit = _in_true_order(result, dataset.truth)
            normals = (fit.mixture.means, fit.mixture.covariances) if fit.mixture else None
            _canvas.draw_clusters(panel, dataset.X, fit.labels, normals, _AXES)
            panel.set(title=name, xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        _canvas.save(figure, folder / "fits.png", folder / "fits.pdf")


def saved_table(folder: Path) -> Table | None:
    """Return Table 4 from a finished application, or None if it has not been run."""
    if not (folder / "measures.csv").exists():
        return None
    rows = read_csv(folder / "measures.csv").to_dict("records")
    printed = {row["method"]: row for row in read_published("phytoplankton")}
    lines = [
        Line(
            Entry(title),
            [
                Entry(
                    number(row[metric], 3 if metric == "kld" else 2),
                    printed=printed.get(row["method"], {}).get(metric, ""),
                    marks="" if row["status"] == "ok" else "f",
                )
                for row in rows
            ],
        )
        for metric, title in (
            (m.name, m.title) for m in BUILTIN_MEASURES if m.name in HEADLINE_MEASURES
        )
    ]
    caption = (
        "Ours, and in brackets the paper's. tclust trims the true share, 0.2. Our KLD uses a "
        "million draws; the paper's used 10,000 (RMBC: 100,000)."
    )
    block = Block(["", *(str(row["heading"]) for row in rows)], {"": lines})
    return Table("table4", "Table 4. Phytoplankton", caption, [block])


def run(study: Study, data_file: Path) -> None:
    """Fit the paper's methods and then any others, and write the table and the figures."""
    study, files = study.with_all_fitted(), check_free(study, PHYTOPLANKTON)
    dataset = _dataset(study, read_data(data_file))
    headings = {row["method"]: row["heading"] for row in read_published("phytoplankton")}
    headings |= {
        name: name for name in study.fitted if name not in [*headings, *headings.values(), TRUTH]
    }
    rows, fits = [], {}
    for name in [name for name in headings if name in study.fitted]:
        row = {"method": name, "heading": headings[name], "status": "ok"}
        try:
            result = _fit(study, name, dataset)
            rows.append({**row, **score(dataset, result)})
            fits[headings[name]] = result
        except UserError:
            raise
        except Exception as error:
            if faults.is_machine_fault(error):
                raise faults.MachineFault(name, faults.describe(error)) from error
            rows.append(
                {**row, "status": "failed", "message": without_paths(faults.describe(error))}
            )
            print(f"{name} failed: {rows[-1]['message']}")
    columns = ["method", "heading", "status", *HEADLINE_MEASURES, "message"]
    measures = pd.DataFrame(rows).reindex(columns=columns)
    origin = _methods_hash(study, list(measures["method"]))
    with files.replacing() as written:
        write_csv(
            (folder := written / PHYTOPLANKTON) / "measures.csv", measures.assign(origin=origin)
        )
        if table := saved_table(folder):
            write_table(folder, table)
        try:
            _draw(folder, dataset, fits)
        except Exception as error:
            tell(f"Warning: the figures could not be drawn ({faults.describe(error)}).")
    folder = study.folder / PHYTOPLANKTON
    print(
        (folder / "table4.md").read_text(encoding="utf-8"), f"The files are in {folder}.", sep="\n"
    )
