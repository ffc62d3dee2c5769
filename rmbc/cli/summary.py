"""What `rmbc fit` says about its result, on the terminal and in clusters.csv."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rmbc._explain.clusters import DOUBT, ONE_CLUSTER, Profiles
from rmbc.cli import classes, tables
from rmbc.cli.classes import Classes
from rmbc.cli.labelled import Labelled
from rmbc.cli.text import in_parts, one_line, shown
from rmbc.io.table import unused_name
from rmbc.study.wording import aligned

# The terminal gets so many of each. The files have more.
_MAX_COLUMNS, _MAX_CLASS_TABLES, _MAX_OUTLIERS = 40, 3, 5
_CLOSE_CRITERION = 3  # a likelihood ratio of 20, or less for mclust's BIC


def names_in_a_line(names: list[str]) -> str:
    """Return names with commas between them."""
    return ", ".join(one_line(name, 200) for name in names)


def about_outliers(labelled: Labelled) -> list[str]:
    """Return the lines that give the cut-off, and explain the farthest outliers."""
    lines = [
        f"  {labelled.name_of(row)}, near cluster {cluster}: {reason}"
        for row, cluster, reason in labelled.most_unusual(_MAX_OUTLIERS)
    ]
    rules = [labelled.cut_off(), *labelled.kinds_of_outlier()]
    return [*rules, *(["The most unusual rows:", *lines] if lines else [])]


@dataclass(frozen=True)
class Summary:
    """A fit's result. `parameters` is the content of parameters.json."""

    labelled: Labelled
    parameters: dict[str, Any]
    truth: Classes | None
    divisions: list[Classes]

    @cached_property
    def fitted_profiles(self) -> Profiles:
        """The clusters' profiles on the scale of the fit."""
        return Profiles.of(self.labelled.clustering)

    @cached_property
    def profiles(self) -> Profiles:
        """The clusters' profiles in the file's units."""
        return self.fitted_profiles.in_units(self.labelled.clustering.log)

    def about_the_fit(self) -> list[str]:
        """Return sentences on the method, the columns and the number of clusters."""
        features, clustering = self.labelled.features, self.labelled.clustering
        scaled = ", standardised" if self.parameters["standardised"] else ""
        lines = [
            f"{self.parameters['method']} on {len(clustering.labels)} rows.",
            f"Columns used{scaled}: {names_in_a_line(features.names)}.",
        ]
        if logged := list(self.parameters.get("log", [])):
            lines.append(f"Fitted on a logarithmic scale: {names_in_a_line(logged)}.")
        for relation in reversed(self.parameters.get("relations", [])):
            name, inputs = features.names[relation["column"]], sorted(relation["inputs"])
            sources = names_in_a_line([features.names[j] for j in inputs])
            lines.append(f"{one_line(name, 200)} follows from {sources}, so it is only checked.")
        if tried := self.parameters.get("criterion"):
            among = ", ".join(map(str, tried))
            lines.append(f"Number of clusters: {clustering.n_clusters}, chosen among {among}.")
            least = tried[clustering.n_clusters] - _CLOSE_CRITERION
            if close := [k for k in tried if k != clustering.n_clusters and tried[k] > least]:
                lines[-1] += f" Nearly as good: {', '.join(map(str, close))}."
        if constant := np.array(features.names)[~clustering.variances.any(axis=0)].tolist():
            lines.append(f"Constant, and so without effect: {names_in_a_line(constant)}.")
        if features.unused:
            reasons = (f"{one_line(name, 200)} ({why})" for name, why in features.unused.items())
            lines.append(f"Carried through: {', '.join(reasons)}.")
        return lines

    def headline(self) -> str:
        """Return the result in a sentence or two."""
        clustering, n_outliers = self.labelled.clustering, len(self.labelled.outliers)
        outliers = f"Outliers: {n_outliers:,} of {len(clustering.labels):,} rows."
        if clustering.n_clusters == 1:
            if "criterion" in self.parameters:
                return f"One cluster: {ONE_CLUSTER}. {outliers}"
            return f"One cluster, as -k asked. To look for groups, leave out -k. {outliers}"
        in_doubt = self.profiles.overview["rows_in_doubt"].sum()
        doubt = f"Rows in doubt (probability below {DOUBT}): {in_doubt:,}."
        return f"{clustering.n_clusters} clusters. {outliers} {doubt}"

    def about_bad_cells(self) -> list[str]:
        """Return a line with the clusters' sizes if the rows with bad cells are counted too."""
        added, sizes = self.profiles.rows_with_bad_cells, self.profiles.overview["rows"]
        if not added.any() or len(added) == 1:
            return []
        totals = ", ".join(f"{size:,}" for size in sizes + added)
        return [f"If rows with bad cells join their nearest cluster, the sizes are {totals}."]

    def overview(self) -> list[list[str]]:
        """Return the cells of a line for each cluster, with its size, sureness and description."""
        rows = self.profiles.overview.itertuples(name=None)
        return [
            [str(k), str(n), f"{weight:.3f}", shown(sure, 3), str(in_doubt), one_line(text, 200)]
            for k, n, weight, sure, in_doubt, text in rows
        ]

    def _centres(self) -> list[str]:
        profiles, number = self.profiles, self.labelled.shown
        rows = [
            [one_line(profiles.names[j]), *(number(x, j) for x in profiles.centres[:, j])]
            for j in profiles.order[:_MAX_COLUMNS]
        ]
        lines = in_parts([["centre of cluster", *range(len(profiles.centres))], *rows])
        if n_more := len(profiles.order[_MAX_COLUMNS:]):
            lines.append(f"The other {n_more} columns differ less, and are in clusters.csv.")
        return lines

    def lines(self) -> list[str]:
        """Return the lines to print."""
        header = "cluster", "rows", "weight", "probability", "in doubt", "description"
        sizes = [header, *self.overview(), ["outlier", len(self.labelled.outliers)]]
        parts = [
            [*self.about_the_fit(), self.headline()],
            [*aligned(sizes, [5]), *self.about_bad_cells()],
            self._centres(),
            *(in_parts(each.rows()) for each in self.divisions[:_MAX_CLASS_TABLES]),
        ]
        if self.truth:
            parts.append(classes.compare_with_truth(self.truth, len(self.labelled.distances)))
        return [line for part in [*parts, about_outliers(self.labelled)] for line in [*part, ""]]

    def write_clusters(self, path: Path) -> None:
        """Write a line for each cluster, with its profile and its count of each class."""
        profiles = self.profiles

        def rounded(values: np.ndarray) -> np.ndarray:
            each = np.vectorize(lambda x, j: round(float(x), self.labelled.decimals(x, j) + 3))
            return each(values, np.arange(values.shape[-1])) + 0.0

        table = replace(
            profiles,
            centres=rounded(profiles.centres),
            quartiles=rounded(profiles.quartiles),
            overview=profiles.overview.round(6),
        ).table()
        columns = {str(name): values.to_numpy() for name, values in table.reset_index().items()}
        is_shown = self.truth and classes.can_be_shown(self.truth)
        for each in [*self.divisions, *([self.truth] if self.truth and is_shown else [])]:
            for name, counts in zip(each.names, each.counts(len(table)), strict=True):
                columns[unused_name(f"{each.column}={name}", columns)] = counts[:-1]
        tables.write_columns(path, self.labelled.table, self.labelled.features.decimal, columns)
