"""The whole workflow: the checked configuration, and the stages."""

from pathlib import Path

from snakemake.utils import available_cpu_count, min_version

from rmbc.study.session import Session, step

min_version("9.11")

session = Session(workflow, config)
OUT = session.study.folder
BATCHES = [str(batch.path) for batch in session.batches]

if workflow.is_main_process:
    # Not in a default profile, which would also cap the cores of a user's cluster profile.
    limits = workflow.resource_settings
    if limits.cores is None and limits.nodes is None:
        limits.cores = available_cpu_count()


include: "rules/fitting.smk"
include: "rules/analysis.smk"
include: "rules/phytoplankton.smk"
include: "rules/report.smk"


rule conclude:
    """Say how the run went, and fail if a method has no result."""
    localrule: True
    input:
        BATCHES,
        rules.summarise.output,
        rules.tables.output,
        rules.report.output,
    output:
        touch(session.concluded_file),
    params:
        study=session.study_file,
        closing=str(session.closing_file),
    log:
        OUT / "logs" / "conclude.log",
    retries: 0
    shell:
        step("conclude", "{params.closing:q}")
