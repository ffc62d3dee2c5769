# rmbc run --profile workflow/profiles/slurm
# It needs rmbc's extra `slurm`. In a clone, install that with: pip install '.[slurm]'
# Only `fit` and `regression` are submitted. The other rules take seconds, and run where
# Snakemake does. Add slurm_account and slurm_partition to default-resources if you need them.
executor: slurm
jobs: 100
local-cores: 2
retries: 2
latency-wait: 60
rerun-incomplete: true
default-resources:
  mem_mb: 1000
  runtime: 10
set-threads:
  fit: 8
  regression: 8
set-resources:
  fit:
    # A retry keeps the finished fits, and gets more memory and time.
    mem_mb: (500 + 500 * threads) * attempt
    runtime: 30 * attempt
  regression:
    mem_mb: 500 + 500 * threads
    runtime: 15
