"""The paper's application. Its data file is not ours to ship."""


rule download_phytoplankton:
    localrule: True
    output:
        OUT / "downloads" / "phytoplankton_acoustic_data.RData",
    log:
        OUT / "logs" / "download.log",
    params:
        study=session.study_file,
    retries: 0
    shell:
        step("download", "{output:q}")


rule phytoplankton:
    localrule: True
    input:
        data=session.study.phytoplankton or rules.download_phytoplankton.output,
        stamp=session.stamp("phytoplankton"),
    output:
        # Not the figures, or one that fails would make Snakemake delete the numbers.
        [OUT / "phytoplankton" / name for name in ("measures.csv", "table4.md", "table4.tex")],
    log:
        OUT / "logs" / "phytoplankton.log",
    params:
        study=session.study_file,
    shell:
        step("phytoplankton", "{input.data:q}")
