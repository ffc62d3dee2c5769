"""Tables, figures and the report. Editing their code recomputes no fit."""

TABLES = ["table1", "table2", "table3", "medians_clean", "medians_contaminated"]


rule tables:
    localrule: True
    input:
        rules.summarise.output,
        session.stamp_file("tables"),
    output:
        [
            report(OUT / "tables" / f"{name}.{suffix}", category="Tables")
            for name in TABLES
            for suffix in ("md", "tex")
        ],
    log:
        OUT / "logs" / "tables.log",
    params:
        study=session.study_file,
        stamp=session.stamp("tables", ".report.markup", ".report.tables"),
    shell:
        step("tables")


rule figures:
    localrule: True
    input:
        rules.summarise.output,
        session.stamp_file("figures"),
    output:
        report(directory(OUT / "figures"), patterns=["{name}.png"], category="Figures"),
    log:
        OUT / "logs" / "figures.log",
    params:
        study=session.study_file,
        stamp=session.stamp("figures", ".report.figures"),
    threads: 4
    priority: 1  # the tables can be made beside the report
    shell:
        step("figures", "{threads}")


rule report:
    """The phytoplankton section is shown if it is there, but never made for the report's sake."""
    localrule: True
    input:
        rules.summarise.output,
        rules.figures.output,
        session.stamp_file("report"),
        lambda _: rules.phytoplankton.output if "phytoplankton" in workflow.dag_settings.targets else [],
    output:
        report(OUT / "report.html", category="Report"),
    log:
        OUT / "logs" / "report.log",
    params:
        study=session.study_file,
        stamp=session.stamp("report", ".report.html", files=map(Path, rules.phytoplankton.output)),
    shell:
        step("report")
