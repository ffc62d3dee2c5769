"""The files that each target writes into the output folder, so that none replaces a user's."""

from collections.abc import Iterator
from pathlib import Path

from rmbc.io.files import UserError
from rmbc.io.output import Outputs
from rmbc.study.cache.journal import file_name
from rmbc.study.design import Study, batches
from rmbc.study.setting import CONDITIONS, Setting

REPORT, DATASETS, REGRESSION, PHYTOPLANKTON = "report", "datasets", "regression", "phytoplankton"
# The report of a run in which a method has no result, if the folder holds a good one.
FAILED = "failed"
RUN_FILES = ("replications.csv.gz", "run.json", "summary.csv", "comparison.csv")
OVERVIEW_FILES = ("rivals.csv", "overall.csv", "ranks.csv")
TABLES = ("table1", "table2", "table3", "medians_clean", "medians_contaminated", "overall")
SWEEP_TABLES = ("design", "marginal_means", "bad_fits")
MAX_PAGES = 4  # of one figure
_FIGURES = ("overview", "scenarios", "agreement", "spread", "differences", "time")
_SWEEP_FIGURES = ("nested_loop", "curves", "parameters", "seconds")
_LOGS = (
    *(f"{name}.log" for name in (REPORT, DATASETS, REGRESSION, PHYTOPLANKTON)),
    *("snakemake.log", "freeze.log", "download.log", "concluded", "events.jsonl"),
)


def outputs(folder: Path, group: str) -> Outputs:
    """Return one group of the files in an output folder."""
    return Outputs(folder, group, "outdir")


def tables_of(study: Study) -> list[str]:
    """Return the names of the tables of means and medians, and of the paper's Table 1."""
    names = [] if study.is_users_own or study.printed else ["table1"]
    for number, condition in enumerate(CONDITIONS, 2):
        if any(setting.condition == condition for setting in study.settings):
            names += [f"table{number}", f"medians_{condition}"]
    return [*names, "overall"]


def always(study: Study, group: str) -> list[str]:
    """Return the files that a group has whatever the results. The rules name them as outputs."""
    tables = (f"tables/{name}.{suffix}" for name in tables_of(study) for suffix in ("md", "tex"))
    of_table4 = "measures.csv", "table4.md", "table4.tex"
    return {
        REPORT: [*RUN_FILES, *OVERVIEW_FILES, "report.html", *tables],
        DATASETS: ["datasets.csv"],
        PHYTOPLANKTON: [f"phytoplankton/{name}" for name in of_table4],
        REGRESSION: ["logs/regression.log"],
    }[group]


def named_outputs(study: Study) -> dict[str, str]:
    """Return the report's outputs by the names that a user's rule has for them."""
    special = {"replications.csv.gz": "rows", "run.json": "record", "report.html": "html"}
    return {
        special.get(file) or Path(file).name.removesuffix(".csv").replace(".", "_"): file
        for file in always(study, REPORT)
    }


def measure_table_names(metrics: list[str]) -> dict[str, str]:
    """Return the name of each measure's table in a sweep. Some file systems ignore the case."""
    taken, names = {*TABLES, *SWEEP_TABLES}, {}
    for metric in metrics:
        name = metric
        while {name.lower(), f"{name.lower()}_medians"} & taken:
            name = f"measure_{name}"
        taken |= {name.lower(), f"{name.lower()}_medians"}
        names[metric] = name
    return names


def dataset_files(setting: Setting, number: int) -> tuple[str, str, str]:
    """Return the names of a data set's rows, of its true parameters and of its bad cells."""
    stem = f"datasets/{file_name(setting.scenario)}/{setting.condition}/{number}"
    return f"{stem}.csv", f"{stem}-truth.csv", f"{stem}-bad_cells.csv"


def _optional_names(study: Study) -> tuple[list[str], list[str]]:
    """Return the names of our own tables and figures that depend on the results."""
    tables, figures = [], [*_FIGURES]
    if study.has_sweep:
        of_measures = measure_table_names(study.shown_metrics).values()
        tables += [*SWEEP_TABLES, *of_measures, *(f"{name}_medians" for name in of_measures)]
        figures += _SWEEP_FIGURES
    figures += [f"{name}-{page}" for name in figures for page in range(2, MAX_PAGES + 1)]
    return tables, figures


def check_custom_figures(study: Study) -> None:
    """Refuse a custom figure whose files would be another's. Some file systems ignore the case."""
    taken = {name.lower() for names in (TABLES, *_optional_names(study)) for name in names}
    for name in (each.name for each in study.custom_figures):
        if name.lower() in taken:
            raise UserError(f"figures.{name}: another figure or table has this name. Rename it.")
        taken.add(name.lower())


def _report_files(study: Study) -> Iterator[str]:
    yield from (*always(study, REPORT), "diff.md", *(["marginal_means.csv"] * study.has_sweep))
    custom = [each.name for each in study.custom_figures]
    tables, figures = ([*names, *custom] for names in _optional_names(study))
    yield from (f"tables/{name}.{suffix}" for name in tables for suffix in ("md", "tex"))
    yield from (f"figures/{name}.{suffix}" for name in figures for suffix in ("png", "pdf"))


def names_of(study: Study, group: str) -> list[str]:
    """Return the files that a group may have. Which of them it has depends on the results."""
    if group == DATASETS:
        datasets = study.datasets(study.all_replications)
        return [
            *always(study, group),
            *(name for each in datasets for name in dataset_files(*each)),
        ]
    if group == REGRESSION:
        return [f"regression/{name}" for name in (*RUN_FILES[:2], "diff.md")]
    if group == PHYTOPLANKTON:
        figures = (f"{name}.{suffix}" for name in ("data", "fits") for suffix in ("png", "pdf"))
        return [*always(study, group), *(f"phytoplankton/{name}" for name in figures)]
    return list(_report_files(study))


def check_free(study: Study, group: str) -> Outputs:
    """Raise if a file of the user's is in a group's way, and otherwise return the group."""
    found = outputs(study.folder, group)
    found.check(names_of(study, group))
    return found


def is_whole(study: Study, group: str) -> bool:
    """Return whether all the files of a group are there."""
    present = outputs(study.folder, group).present()
    names = {Path(name).stem for name in present if name.startswith(("figures/", "tables/"))}
    if group == REPORT and not names >= {each.name for each in study.custom_figures}:
        return False  # one has failed, perhaps for want of a library
    return all(present.values()) and present.keys() >= set(always(study, group))


def stamps(study: Study) -> Path:
    """Return the folder of the stamps, which tell Snakemake that a group is up to date."""
    return study.folder / ".stamps"


def outdate(study: Study, group: str) -> None:
    """Have a group written again when it is next asked for."""
    for stamp in stamps(study).glob(f"{group}*"):
        stamp.unlink()


def claim_logs(study: Study) -> None:
    """Make sure that the run may write its logs."""
    of_fits = (f"fit-{batch[0]}-{batch[-1]}.log" for batch in batches(study))
    outputs(study.folder, "logs").claim([f"logs/{name}" for name in (*_LOGS, *of_fits)])
