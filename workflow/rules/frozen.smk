"""Freeze a run, and guard the frozen one."""


rule freeze:
    """Copy this run to results/reference. It declares no output, so that no other rule can call it."""
    localrule: True
    input:
        rules.report.output,
    log:
        OUT / "logs" / "freeze.log",
    retries: 0
    shell:
        session.step("freeze")


rule regression:
    """Recompute the first replications in an empty folder, and compare them with the frozen run."""
    log:
        OUT / "logs" / "regression.log",
    threads: 16
    retries: 0
    shell:
        session.step("regression", "{threads}")
