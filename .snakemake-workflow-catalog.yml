# For the Snakemake workflow catalog. config/README.md explains the configuration.
usage:
  mandatory-flags:
    desc: >-
      None. Install the workflow's package into Snakemake's environment first, with
      `pip install .` in a clone: every rule runs in that one environment.
  software-stack-deployment:
    conda: false
    apptainer: false
    apptainer+conda: false
  report: true
