"""The whole workflow: the checked configuration, and the stages."""

from snakemake.utils import min_version

from rmbc.study.outputs import always, named_outputs
from rmbc.study.session import Session

min_version("9.11")

session = Session(workflow, config)
OUT = session.study.folder


include: "rules/fitting.smk"
include: "rules/phytoplankton.smk"
include: "rules/report.smk"
include: "rules/frozen.smk"
include: "rules/datasets.smk"
