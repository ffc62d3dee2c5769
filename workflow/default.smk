"""The simulation study. Its settings are in config/, and its rules in the package rmbc."""

from rmbc.study.session import RULES


include: RULES


rule all:
    localrule: True
    input:
        rules.conclude.output,
