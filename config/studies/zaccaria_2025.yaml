# Scenario 1 of Zaccaria et al. (2025), Technometrics, arXiv:2409.07881.
# docs/check-a-paper.md has what we found. The judge file has the means behind their Figures 1 and 2,
# with MR as a percentage. They are from Data-Figs1-2-Complete.RData in the repository
# giorgiazaccaria/virtual-machine-cellGMM (MIT licence).
title: Zaccaria et al. (2025), Scenario 1
outdir: results/zaccaria_2025
seed: 2021
replications: 100
judge: zaccaria_2025.csv
only_scenarios: Scenario1
scenarios:
  Scenario1:
    generator: zaccaria_2025.py:scenario1
    bad_values: {uniform: [-10, 10], redraw: true}
sweep:
  bad_cells: [0, 0.05, 0.1]
baseline: cellGMM@stage=2
methods:
  cellGMM:
    class: competitors.CellGMM
    params:
      n_components: $K
      bad_share: $bad_cells
      eigenvalue_ratio: 79
      n_starts: 3
      empty_rows: recycled  # as in the authors' code
      random_state: $seed
    sweep: {stage: [1, 2]}
  # The paper gives every row its most probable cluster.
  TCLUST:
    class: competitors.TClust
    params: {n_components: $K, alpha: 0.25, eigenvalue_ratio: 79, search: two-stage, random_state: $seed}
    labels: predict_proba
  MNM:
    class: sklearn.mixture.GaussianMixture
    params: &usual {n_components: $K, random_state: $seed}
  MtM: {class: competitors.TMixture, params: *usual, labels: predict_proba}
  MCNM: {class: competitors.ContaminatedMixture, params: *usual, labels: predict_proba}
  # These two are not in that paper, so they are not judged.
  cellGMM-mended:
    class: competitors.CellGMM
    params: {n_components: $K, bad_share: $bad_cells, eigenvalue_ratio: 79, n_starts: 3, random_state: $seed}
  RobustMixture: {labels: nearest_labels_}
only_methods: [cellGMM, TCLUST, MNM, MtM, MCNM, cellGMM-mended, RobustMixture]
measures:
  MSEmu1: {function: zaccaria_2025.py:mse_mean1, better: lower}
  MSEmu2: {function: zaccaria_2025.py:mse_mean2, better: lower}
  KLsigma1: {function: zaccaria_2025.py:kl_covariance1, better: lower}
  KLsigma2: {function: zaccaria_2025.py:kl_covariance2, better: lower}
tables:
  measures: [mcr, MSEmu1, MSEmu2, KLsigma1, KLsigma2, cell_recall, cell_precision]
  methods: [cellGMM, TCLUST, MNM, MtM, MCNM, cellGMM-mended, RobustMixture, truth]
