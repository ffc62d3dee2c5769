"""The whole workflow: the checked configuration, and the stages."""

from snakemake.utils import available_cpu_count, min_version

from rmbc.study.session import Session, step

min_version("9.11")

session = Session(workflow, config)
OUT = session.study.folder

if workflow.is_main_process:
    # Not in a default profile, which would also cap the cores of a user's cluster profile.
    limits = workflow.resource_settings
    if limits.cores is None and limits.nodes is None:
        limits.cores = available_cpu_count()


include: "rules/fitting.smk"
include: "rules/phytoplankton.smk"
include: "rules/report.smk"
include: "rules/frozen.smk"
