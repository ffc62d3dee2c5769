"""Summarise the fits, freeze them, and guard the frozen ones."""


rule summarise:
    localrule: True
    input:
        BATCHES,
    output:
        [OUT / name for name in ("replications.csv.gz", "run.json", "summary.csv", "comparison.csv")],
    log:
        OUT / "logs" / "summarise.log",
    params:
        outdir=str(OUT),
        stamp=session.stamp(".analysis.collect", ".analysis.comparison"),
        frozen=session.frozen_stamp(),
    shell:
        '"$RMBC_PYTHON" -m rmbc.study summarise {params.outdir:q} 2>&1 | tee {log:q}'


rule freeze:
    """Copy this run to results/reference. It declares no output, so that no other rule can call it."""
    localrule: True
    input:
        rules.summarise.output,
    log:
        OUT / "logs" / "freeze.log",
    params:
        outdir=str(OUT),
    retries: 0
    shell:
        '"$RMBC_PYTHON" -m rmbc.study freeze {params.outdir:q} 2>&1 | tee {log:q}'


rule regression:
    """Recompute the first replications in an empty folder, and compare them with the frozen run."""
    log:
        OUT / "logs" / "regression.log",
    params:
        outdir=str(OUT),
    threads: 16
    retries: 0
    shell:
        '"$RMBC_PYTHON" -m rmbc.study regression {params.outdir:q} {threads} 2>&1 | tee {log:q}'
