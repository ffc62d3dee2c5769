# The paper's study. docs/configuration.md explains every key.
seed: 2021
replications: 500
outdir: results/run
judge: paper

methods:
  RMBC:
    class: rmbc.RMBC
    params: {n_components: $K, random_state: $seed}
  otrimle:
    class: competitors.OTRIMLE
    # The start that the R package had when the paper was run.
    params: {n_components: $K, start: svd, random_state: $seed}
    batch_size: 63
  tclust:
    class: competitors.TClust
    params: {n_components: $K, alpha: 0.05, random_state: $seed}
  tclustoracle:
    class: competitors.TClust
    params: {n_components: $K, alpha: $contamination, random_state: $seed}
  mclust:
    class: competitors.MClust
    params: {n_components: $K, random_state: $seed}
  # Not in the paper.
  RefinedRMBC:
    class: rmbc.RefinedRMBC
    params: {n_components: $K, random_state: $seed}
