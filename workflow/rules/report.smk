"""The results, the tables, the figures and the report. Editing their code recomputes no fit.

Snakemake deletes a job's outputs before the job runs, unless it has no command. So one rule writes
the files, and a second one without a command names them as its outputs. A run that fails or is
stopped then leaves the earlier files as they were.
"""

# Where `snakemake --report` shows a file.
CATEGORIES = {".md": "Tables", ".tex": "Tables", ".html": "Report"}
NAMED = {name: OUT / file for name, file in named_outputs(session.study).items()}
IN_REPORT = {
    name: report(path, category=CATEGORIES[path.suffix])
    for name, path in NAMED.items()
    if path.suffix in CATEGORIES
}


rule write_report:
    """The phytoplankton section is shown if it is there, but never made for the report's sake."""
    localrule: True
    input:
        session.batch_stamps,
        session.stamp("report", rules.phytoplankton.output),
        lambda _: rules.phytoplankton.output if "phytoplankton" in session.targets else [],
    output:
        message=session.message_file,
        figures=report(directory(OUT / ".figures"), patterns=["{name}.png"], category="Figures"),
    log:
        OUT / "logs" / "report.log",
    threads: 4
    retries: 0
    shell:
        session.step("report", "{output.message:q} {output.figures:q} {threads}")


rule report:
    localrule: True
    input:
        rules.write_report.output.message,
    output:
        **(NAMED | IN_REPORT),


rule conclude:
    """Have the closing message printed when the run ends."""
    localrule: True
    input:
        rules.report.output,
        session.message_file,
    output:
        touch(session.concluded_file),
