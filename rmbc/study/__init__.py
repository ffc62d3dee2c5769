"""The simulation study, stage by stage: design, fitting, analysis, report.

Users reach it through Snakemake and the `rmbc` command; its Python names are not public.
"""
