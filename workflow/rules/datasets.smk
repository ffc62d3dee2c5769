"""The data sets as files. No other rule needs them."""


rule datasets:
    """Write every data set as a CSV file, with its labels and its true parameters."""
    input:
        session.stamp("datasets"),
    output:
        folder=directory(OUT / "datasets"),
        listing=OUT / "datasets.csv",
    log:
        OUT / "logs" / "datasets.log",
    params:
        study=session.study_file,
    shell:
        step("datasets", "{output.folder:q} {output.listing:q}")
