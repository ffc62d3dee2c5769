"""The results, the tables, the figures and the report. Editing their code recomputes no fit."""

TABLES = ["table1", "table2", "table3", "medians_clean", "medians_contaminated"]


rule report:
    """The phytoplankton section is shown if it is there, but never made for the report's sake."""
    localrule: True
    input:
        session.batch_stamps,
        session.stamp("report", rules.phytoplankton.output),
        lambda _: rules.phytoplankton.output if "phytoplankton" in session.targets else [],
    output:
        [OUT / name for name in ("replications.csv.gz", "run.json", "summary.csv", "comparison.csv")],
        [
            report(OUT / "tables" / f"{name}.{suffix}", category="Tables")
            for name in TABLES
            for suffix in ("md", "tex")
        ],
        report(directory(OUT / "figures"), patterns=["{name}.png"], category="Figures"),
        report(OUT / "report.html", category="Report"),
        [report(OUT / "tables" / f"overall.{suffix}", category="Tables") for suffix in ("md", "tex")],
        [OUT / name for name in ("rivals.csv", "overall.csv", "ranks.csv")],
        conclusion=OUT / ".conclusion.json",
    log:
        OUT / "logs" / "report.log",
    params:
        study=session.study_file,
    threads: 4
    shell:
        step("report", "{output.conclusion:q} {threads}")


rule conclude:
    """Say how the run went, and fail if a method has no result."""
    localrule: True
    input:
        rules.report.output,
        conclusion=rules.report.output.conclusion,
    output:
        touch(session.concluded_file),
    params:
        study=session.study_file,
        closing=str(session.closing_file),
    log:
        OUT / "logs" / "conclude.log",
    retries: 0
    shell:
        step("conclude", "{input.conclusion:q} {params.closing:q}")
