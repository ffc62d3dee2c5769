# The paper's study. docs/configuration.md explains every key.
seed: authors  # their own data sets; a number draws new ones
replications: 500
outdir: results/run
judge: paper

methods:
  RMBC:
    class: rmbc.RMBC
    params: {n_components: $K, random_state: $seed, start_stream: $stream}
  otrimle:
    class: competitors.OTRIMLE
    # The start that the R package had when the paper was run.
    params: {n_components: $K, start: svd, random_state: $seed}
  tclust:
    class: competitors.TClust
    params:
      n_components: $K
      alpha: 0.05
      random_state: $seed
      start_stream: $stream
      empty_clusters: origin  # where the authors put an empty cluster back
  tclustoracle:
    class: competitors.TClust
    params:
      n_components: $K
      alpha: $contamination
      random_state: $seed
      start_stream: $stream
      empty_clusters: origin
  mclust:
    class: competitors.MClust
    params: {n_components: $K, random_state: $seed}
  # Not in the paper. These are fitted if only_methods names them, and else shown as frozen.
  RefinedRMBC:
    class: rmbc.RefinedRMBC
    params: {n_components: $K, random_state: $seed}
    on_request: true
  RobustMixture:
    class: rmbc.RobustMixture
    params: {n_components: $K, random_state: $seed}
    on_request: true
  # What a referee would ask for today. These too are shown as frozen.
  TMixture:
    class: competitors.TMixture
    params: {n_components: $K, random_state: $seed, outlier_rule: chi2}
    own: [density, outliers]
    <<: &later {on_request: true, heading: Further baselines}
  ContaminatedMixture:
    class: competitors.ContaminatedMixture
    params: {n_components: $K, random_state: $seed}
    own: [density, outliers]
    <<: *later
  tclust2:
    class: competitors.TClust
    params: {n_components: $K, alpha: 0.05, search: two-stage, random_state: $seed}
    <<: *later
  mclustnoise:
    class: competitors.MClust
    params: {n_components: $K, noise: true, random_state: $seed}
    own: [outliers]
    <<: *later
  GaussianMixture:
    class: sklearn.mixture.GaussianMixture
    params: {n_components: $K, random_state: $seed}
    <<: *later
