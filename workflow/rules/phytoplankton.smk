"""The paper's application. Its data file is not ours to ship."""


rule download_phytoplankton:
    localrule: True
    output:
        OUT / "downloads" / "phytoplankton_acoustic_data.RData",
    log:
        OUT / "logs" / "download.log",
    retries: 0
    shell:
        session.step("download", "{output:q}")


rule write_phytoplankton:
    localrule: True
    input:
        data=session.study.phytoplankton or rules.download_phytoplankton.output,
        stamp=session.stamp("phytoplankton"),
    output:
        touch(OUT / ".phytoplankton"),
    log:
        OUT / "logs" / "phytoplankton.log",
    shell:
        session.step("phytoplankton", "{input.data:q}")


rule phytoplankton:
    """Write Table 4. report.smk says why that takes two rules."""
    localrule: True
    input:
        rules.write_phytoplankton.output,
    output:
        [OUT / name for name in always(session.study, "phytoplankton")],
