"""Fit the methods. A file's name holds the hash of its method's source and settings."""


wildcard_constraints:
    method="[^/]+",
    batch="[0-9]+-[0-9]+-[0-9a-f]+",


rule trial:
    """Try a method once, so that a mistake shows in seconds and workers find compiled code."""
    localrule: True
    output:
        OUT / "fits" / "{method}" / "tried",
    log:
        OUT / "logs" / "{method}" / "trial.log",
    params:
        study=session.study_file,
    priority: 10
    retries: 0
    shell:
        step("trial", "{output:q}")


rule fit:
    """Fit one method to a range of replications of every setting."""
    input:
        ancient(rules.trial.output),
    output:
        OUT / "fits" / "{method}" / "{batch}.rows",
    log:
        OUT / "logs" / "{method}" / "{batch}.log",
    params:
        study=session.study_file,
    threads: session.fit_threads
    shell:
        step("fit", "{output:q} {threads}")
