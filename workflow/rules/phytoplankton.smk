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
        '"$RMBC_PYTHON" -m rmbc.study download {params.study:q} {output:q} 2>&1 | tee {log:q}'


rule phytoplankton:
    localrule: True
    input:
        data=session.study.phytoplankton or rules.download_phytoplankton.output,
        stamp=session.stamp_file("phytoplankton"),
    output:
        [
            OUT / "phytoplankton" / name
            for name in "measures.csv table4.md table4.tex data.png data.pdf fits.png fits.pdf".split()
        ],
    log:
        OUT / "logs" / "phytoplankton.log",
    params:
        study=session.study_file,
        stamp=session.stamp("phytoplankton", ".phytoplankton"),
    shell:
        '"$RMBC_PYTHON" -m rmbc.study phytoplankton {params.study:q} {input.data:q} 2>&1 | tee {log:q}'
