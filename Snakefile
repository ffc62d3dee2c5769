"""The simulation study. Its settings are in config/; README.md says how to run it."""

from rmbc.study.session import RULES


include: RULES


rule all:
    localrule: True
    input:
        rules.conclude.output,
