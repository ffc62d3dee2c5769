"""Summarise the fits, freeze them, and guard the frozen ones."""


rule summarise:
    localrule: True
    input:
        BATCHES,
        # Snakemake looks at nothing beyond a trial that must be run again, as after a kill, unless
        # an input that is not ancient leads there.
        sorted({Path(batch).with_name("tried") for batch in BATCHES}),
        session.stamp_file("summarise"),
    output:
        [OUT / name for name in ("replications.csv.gz", "run.json", "summary.csv", "comparison.csv")],
    log:
        OUT / "logs" / "summarise.log",
    params:
        study=session.study_file,
        stamp=session.stamp("summarise", ".analysis.collect", ".analysis.summing_up"),
    shell:
        step("summarise")


rule freeze:
    """Copy this run to results/reference. It declares no output, so that no other rule can call it."""
    localrule: True
    input:
        rules.summarise.output,
    log:
        OUT / "logs" / "freeze.log",
    params:
        study=session.study_file,
    retries: 0
    shell:
        step("freeze")


rule regression:
    """Recompute the first replications in an empty folder, and compare them with the frozen run."""
    log:
        OUT / "logs" / "regression.log",
    params:
        study=session.study_file,
    threads: 16
    retries: 0
    shell:
        step("regression", "{threads}")
