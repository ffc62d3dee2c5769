"""Tables with a column for each method: one for each measure, the marginal means, and the design.

The overall comparison is here too, since it also spans the settings.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from rmbc.study.analysis.comparison import MIN_DIFFERENCES
from rmbc.study.analysis.factors import SCENARIO, Factor, factors_of, nested_order
from rmbc.study.analysis.pooling import variants_by_level
from rmbc.study.analysis.results import Results
from rmbc.study.config.sweeps import describe_replications, value_text
from rmbc.study.outputs import measure_table_names
from rmbc.study.report.markup import Block, Entry, Line, Table
from rmbc.study.report.tables import (
    bad_fit_rule,
    best_of,
    bold_rule,
    caption_of,
    column_of,
    digits_of,
    in_blocks,
    labelling_rule,
    method_marks,
)
from rmbc.study.setting import Setting
from rmbc.study.types import BUILTIN_MEASURES, SECONDS, TRUTH, Measure, base_name_of
from rmbc.study.wording import NOTHING, counted, number

_MAX_METHODS = 7
_NO_LEVEL = "\N{EN DASH}"


def factor_title(results: Results, factor: Factor) -> str:
    """Return a factor's display name."""
    return results.study.names.get(factor.name, factor.name) if factor.is_swept else factor.name


def level_title(results: Results, factor: Factor, level: str | None) -> str:
    """Return a level's display name."""
    if level is None:
        return _NO_LEVEL
    return results.title(level) if factor.name == SCENARIO and not factor.is_swept else level


def _lift_marks(block: Block, column: int) -> str:
    """Take the marks that all cells of a column have off them, and return those."""
    lines = [line for section in block.sections.values() for line in section]
    marks = [set(line.entries[column - 1].marks) for line in lines]
    common = "".join(sorted(set.intersection(*marks))) if marks else ""
    for line in lines:
        entry = line.entries[column - 1]
        line.entries[column - 1] = replace(
            entry, marks=entry.marks.translate(str.maketrans("", "", common))
        )
    return common


def _by_method(
    results: Results, heads: list[str], sections: Callable[[list[int]], dict[str, list[Line]]]
) -> Iterator[Block]:
    """Yield blocks of a few methods. `sections` gives the lines, for their places among all."""
    for methods in in_blocks(results.shown_methods, _MAX_METHODS):
        places = [results.shown_methods.index(name) for name in methods]
        block = Block([*heads, *map(results.title, methods)], sections(places), len(heads))
        for column, name in enumerate(methods, len(heads)):
            block.header_marks[column] = method_marks(results, name) + _lift_marks(block, column)
            if "@" in name and name not in results.study.names:
                base_title = results.title(base_name_of(name))
                block.stacked[column] = base_title, results.title(name)[len(base_title) + 2 : -1]
        yield block


def _by_setting(results: Results, measure: Measure, statistic: str) -> list[Block]:
    """Return the blocks of one statistic, with a row for each setting that has the measure."""
    study = results.study

    def has_values(setting: Setting) -> bool:
        key = setting.scenario, setting.condition, measure.name
        return any(cell["n"] or cell["n_failed"] for cell in results.summary_by_column.get(key, []))

    settings = list(filter(has_values, nested_order(study.settings)))
    factors = factors_of(study.settings) or [Factor(SCENARIO, False, {}, [])]
    heads, rows = [factor_title(results, factor) for factor in factors], []
    for setting in settings:
        count = study.replications_of(setting.scenario)
        names = [level_title(results, factor, factor.level_of(setting)) for factor in factors]
        entries = column_of(results, setting.condition, setting.scenario, measure, statistic)
        entries = [replace(e, replications=None) if e.replications == count else e for e in entries]
        rows.append(([*names, str(count)] if study.own_replications else names, entries))
    # Space sets apart the rows that differ only in the last factor, or with more, the last two.
    depth = max(len(factors) - 2, min(len(factors) - 1, 1))

    def sections(places: list[int]) -> dict[str, list[Line]]:
        lines = []
        for place, (names, entries) in enumerate(rows):
            head, *others = map(Entry, names)
            is_new = names[:depth] != rows[place - 1][0][:depth]
            lines.append(Line(head, [*others, *(entries[i] for i in places)], begins_group=is_new))
        return {"": lines}

    return list(_by_method(results, [*heads, "R"] if study.own_replications else heads, sections))


def _over(results: Results) -> str:
    count = counted(results.study.replications, "replication")
    return "over R replications" if results.study.own_replications else f"over {count}"


def measure_tables(results: Results) -> list[Table]:
    """Return a table of means for each shown measure."""
    names = measure_table_names(results.study.shown_metrics)
    return [
        Table(
            names[measure.name],
            measure.title,
            caption_of(results, [measure], _over(results), "of each row"),
            _by_setting(results, measure, "mean"),
        )
        for measure in results.shown_measures()
    ]


def typical_tables(results: Results) -> list[Table]:
    """Return a table of medians for each shown measure, and one of the bad fits."""
    names, over = measure_table_names(results.study.shown_metrics), _over(results)
    medians = [
        Table(
            f"{names[measure.name]}_medians",
            f"Median {measure.title}",
            f"Medians {over}.",
            _by_setting(results, measure, "median"),
        )
        for measure in results.shown_measures()
    ]
    bad_fits = _by_setting(results, BUILTIN_MEASURES[0], "bad_share")
    return [
        *medians,
        Table("bad_fits", "Bad fits %", f"Shares {over}. {bad_fit_rule(results)}", bad_fits),
    ]


def _pooled_entries(results: Results, measure: Measure, cells: list[dict[str, Any]]) -> list[Entry]:
    digits = digits_of(results, measure)
    best = best_of(results, cells, measure, digits)

    def marks(cell: dict[str, Any]) -> str:
        is_foreign = measure.name == SECONDS.name and cell["method"] in results.timed_elsewhere
        return ("f" if cell["n_failed"] else "") + ("t" if is_foreign else "")

    return [
        Entry(
            number(cell["mean"], digits),
            number(cell["mcse"], digits).replace(NOTHING, ""),
            best=cell["method"] in best,
            marks=marks(cell),
        )
        for cell in cells
    ]


def _parameter_blocks(results: Results) -> Iterator[Block]:
    """Yield the marginal means of each method that sweeps several parameters."""
    measures, levels = results.shown_measures(), {}  # type: ignore[var-annotated]
    for name, *level in variants_by_level(results.study, results.shown_methods):
        levels.setdefault(name, []).append(level)
    for name, each in levels.items():
        if len({factor for factor, _, _ in each}) > 1:
            lines = []
            for factor, value, variants in each:
                means = (
                    results.pools[m.name].mean(variants, results.study.settings) for m in measures
                )
                entries = [
                    replace(
                        _pooled_entries(results, measure, [mean | {"method": name}])[0], best=False
                    )
                    for measure, mean in zip(measures, means, strict=True)
                ]
                head = Entry(results.study.names.get(factor, factor))
                lines.append(Line(head, [Entry(value_text(value)), *entries]))
            yield Block(
                [results.title(name), "level", *(m.title for m in measures)], {"": lines}, 2
            )


def marginal_table(results: Results) -> Table:
    """Return each method's means at each level of each factor."""
    groups = [
        (factor_title(results, factor), level_title(results, factor, level), settings)
        for factor in factors_of(results.study.settings)
        for level, settings in factor.levels.items()
    ]
    groups.append(("all settings", "", results.study.settings))
    rows: dict[str, list[tuple[str, str, list[Entry]]]] = {}
    for measure in results.shown_measures():
        title = f"{measure.title} ({measure.name})" if measure.title in rows else measure.title
        pool, rows[title] = results.pools[measure.name], []
        for factor, level, settings in groups:
            cells = [
                pool.mean([name], settings) | {"method": name} for name in results.shown_methods
            ]
            if cells[0]["n_settings"]:
                rows[title].append((factor, level, _pooled_entries(results, measure, cells)))

    def sections(places: list[int]) -> dict[str, list[Line]]:
        return {
            title: [
                Line(Entry(f), [Entry(at), *(each[i] for i in places)]) for f, at, each in lines
            ]
            for title, lines in rows.items()
        }

    caption = (
        "The mean over all settings with one level of a factor, ± its Monte Carlo error. The "
        "settings share their random numbers, which the errors allow for. "
        + " ".join([bold_rule(results, "of each row"), *labelling_rule(results)])
    )
    blocks = [*_by_method(results, ["factor", "level"], sections), *_parameter_blocks(results)]
    return Table("marginal_means", "Marginal means", caption, blocks)


def design_table(results: Results) -> Table:
    """Return the factors, methods, replications and seed."""
    study = results.study
    base_names = dict.fromkeys(setting.base_name for setting in study.settings)
    conditions = dict.fromkeys(results.kind_of(setting.condition) for setting in study.settings)
    rows = [("Data", f"{', '.join(map(results.title, base_names))}; {' and '.join(conditions)}")]
    rows += [
        (f"Factor {factor_title(results, factor)}", ", ".join(factor.levels))
        for factor in factors_of(study.settings)
        if factor.is_swept
    ]
    swept: dict[str, dict[str, list[str]]] = {
        base_name_of(name): {} for name in results.shown_methods if name != TRUTH
    }
    for name, factor, value, _ in variants_by_level(study, results.shown_methods):
        swept[name].setdefault(study.names.get(factor, factor), []).append(value_text(value))
    methods = []
    for name, factors in swept.items():
        values = "; ".join(f"{factor} = {', '.join(each)}" for factor, each in factors.items())
        methods.append(f"{results.title(name)} ({values})" if values else results.title(name))
    rows += [
        ("Methods", ", ".join(methods)),
        *(("Tuning", sentence) for sentence in results.tuning_sentences),
        ("Measures", ", ".join(measure.title for measure in results.shown_measures())),
        ("Size", f"{counted(len(study.settings), 'setting')} of {describe_replications(study)}"),
        ("Seed", str(study.seed)),
    ]
    lines = [Line(Entry(name), [Entry(text)]) for name, text in rows]
    block = Block(["Part", "Values"], {"": lines}, 2, is_prose=True)
    return Table("design", "The design", "All methods were fitted to the same data sets.", [block])


def _against_baseline(cell: Any, digits: int) -> list[Entry]:
    """Return a row's overall difference, its verdict, and the shares of data sets on each side."""
    if cell is None:
        return [Entry("")] * 4
    error = number(cell["mcse"], digits).replace(NOTHING, "")
    difference = Entry(
        number(cell["difference"], digits), error, marks="w" if cell["n_left_out"] else ""
    )
    counts = (cell[name] for name in ("n_better", "n_worse"))
    shares = (Entry("" if count is None else f"{100 * count / cell['n']:.0f}") for count in counts)
    return [difference, Entry(cell["verdict"]), *shares]


def overall_table(results: Results) -> Table:
    """Return each method's mean and mean rank over all settings, and its paired difference."""
    study, methods = results.study, [name for name in results.shown_methods if name != TRUTH]
    paired = results.overall[results.overall["baseline"] == study.baseline].to_dict("records")
    differences = {(cell["method"], cell["metric"]): cell for cell in paired}
    ranks = {(each.method, each.metric): each.mean_rank for each in results.ranks.itertuples()}
    sections: dict[str, list[Line]] = {}
    for measure in results.shown_measures():
        pool, digits, lines = results.pools[measure.name], digits_of(results, measure), []
        cells = [pool.mean([name], study.settings) | {"method": name} for name in methods]
        for name, mean in zip(methods, _pooled_entries(results, measure, cells), strict=True):
            key = name, measure.name
            entries = [mean, Entry(number(ranks[key]) if key in ranks else "")]
            entries += _against_baseline(differences.get(key), digits) if paired else []
            head = Entry(results.title(name), marks=method_marks(results, name))
            lines.append(Line(head, entries, highlighted=name in study.custom_methods))
        title = f"{measure.title} ({measure.name})" if measure.title in sections else measure.title
        sections[title] = lines
    baseline = results.title(study.baseline)
    header = ["method", "mean", "mean rank"]
    caption = (
        f"Means over {counted(len(study.settings), 'setting')} ± Monte Carlo error, pooled by "
        "replication. Rank 1 is the best on a data set, and a failed fit ranks last. "
        + bold_rule(results, "of each measure")
    )
    if paired:
        header += ["difference", "verdict", "better, %", "worse, %"]
        caption += (
            f" The difference from {baseline} is paired, and its verdict is a t test at 5 % with "
            "Holm's correction over the measures. The last columns are the shares of data sets on "
            "which a method is better and worse."
        )
    if paired and len(results.failures):
        caption += " In the differences, a failed fit has the worst value."
    if paired and study.replications < MIN_DIFFERENCES:
        caption += f" A verdict needs {MIN_DIFFERENCES} replications."
    stacked = {place: (f"against {baseline}", header[place]) for place in range(3, len(header))}
    blocks = [Block(header, sections, stacked=stacked)] if methods and sections else []
    return Table("overall", "Over all settings", caption, blocks)
