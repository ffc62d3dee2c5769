"""The paper's application. Its data file is not ours to ship."""


rule download_phytoplankton:
    localrule: True
    output:
        OUT / "downloads" / "phytoplankton_acoustic_data.RData",
    log:
        OUT / "logs" / "download.log",
    params:
        outdir=str(OUT),
    retries: 0
    shell:
        '"$RMBC_PYTHON" -m rmbc.study download {params.outdir:q} {output:q} 2>&1 | tee {log:q}'


rule phytoplankton:
    localrule: True
    input:
        session.study.phytoplankton or rules.download_phytoplankton.output,
    output:
        [
            OUT / "phytoplankton" / name
            for name in "measures.csv table4.md table4.tex data.png data.pdf fits.png fits.pdf".split()
        ],
    log:
        OUT / "logs" / "phytoplankton.log",
    params:
        outdir=str(OUT),
        stamp=session.stamp(".phytoplankton"),
    shell:
        '"$RMBC_PYTHON" -m rmbc.study phytoplankton {params.outdir:q} {input:q} 2>&1 | tee {log:q}'
