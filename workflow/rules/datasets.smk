"""The data sets as files. No other rule needs them. report.smk says why there are two rules."""


rule write_datasets:
    localrule: True
    input:
        session.stamp("datasets"),
    output:
        touch(OUT / ".datasets"),
    log:
        OUT / "logs" / "datasets.log",
    retries: 0
    shell:
        session.step("datasets")


rule datasets:
    """Write every data set as a CSV file, with its labels and its true parameters."""
    localrule: True
    input:
        rules.write_datasets.output,
    output:
        listing=OUT / "datasets.csv",
