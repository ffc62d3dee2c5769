"""Fit the methods."""


rule fit:
    """Fit all methods to a range of replications of every setting, unless a fit is stored."""
    output:
        touch(session.batch_stamp),
    log:
        OUT / "logs" / "fit-{first}-{last}.log",
    wildcard_constraints:
        first="[0-9]+",
        last="[0-9.]+",
    threads: session.fit_threads
    shell:
        session.step("fit", "{wildcards.first} {wildcards.last} {threads}")
