"""Tables, figures and the report. Editing their code recomputes no fit."""

from rmbc.study.design.sources import files_hash

TABLES = ["table1", "table2", "table3", "medians_clean", "medians_contaminated"]


def phytoplankton_if_asked(wildcards):
    return rules.phytoplankton.output if "phytoplankton" in workflow.dag_settings.targets else []


rule tables:
    localrule: True
    input:
        rules.summarise.output,
    output:
        [OUT / "tables" / f"{name}.{suffix}" for name in TABLES for suffix in ("md", "tex")],
    log:
        OUT / "logs" / "tables.log",
    params:
        outdir=str(OUT),
        stamp=session.stamp(".report.markup"),
    shell:
        '"$RMBC_PYTHON" -m rmbc.study tables {params.outdir:q} 2>&1 | tee {log:q}'


rule figures:
    localrule: True
    input:
        rules.summarise.output,
    output:
        directory(OUT / "figures"),
    log:
        OUT / "logs" / "figures.log",
    params:
        outdir=str(OUT),
        stamp=session.stamp(".report.figures"),
    shell:
        '"$RMBC_PYTHON" -m rmbc.study figures {params.outdir:q} 2>&1 | tee {log:q}'


rule report:
    """The phytoplankton section is shown if it is there, but never made for the report's sake."""
    localrule: True
    input:
        rules.summarise.output,
        rules.figures.output,
        phytoplankton_if_asked,
    output:
        OUT / "report.html",
    log:
        OUT / "logs" / "report.log",
    params:
        outdir=str(OUT),
        stamp=session.stamp(".report.html"),
        phytoplankton=files_hash([Path(file) for file in rules.phytoplankton.output]),
    shell:
        '"$RMBC_PYTHON" -m rmbc.study report {params.outdir:q} 2>&1 | tee {log:q}'
