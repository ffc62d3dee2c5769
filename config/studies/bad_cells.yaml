# The random designs of random.yaml, with single wrong cells in place of noise. docs/which-method.md has
# the results.
title: Random designs with bad cells
outdir: results/bad_cells
seed: 2027
replications: 16
judge: none
baseline: RobustMixture
only_scenarios: Cells
scenarios:
  Cells: {generator: random_designs.py:clean}
sweep:
  bad_cells: [0.02, 0.1]
  bad_values: [{shift: [1.5, 3]}, {shift: [4, 10]}, {multiply: [10, 100]}]
methods:
  CellGMM:
    class: competitors.CellGMM
    # It is told the true share. With its default numbers of starts, a fit takes up to a minute.
    params: {n_components: $K, bad_share: $bad_cells, n_starts: 3, n_tclust_starts: 50, random_state: $seed}
  RobustMixture: {on_request: false}
  RobustMixtureAuto: {class: rmbc.RobustMixture, params: {random_state: $seed}}
  # The others can only flag a whole row, which would count as wrong. So each row gets its most
  # probable cluster.
  RMBC: &most_probable {labels: predict_proba}
  RefinedRMBC: *most_probable
  otrimle: {<<: *most_probable, params: {start: raw}}
  tclust: *most_probable
  tclust2: *most_probable
  mclust: *most_probable
  mclustnoise: *most_probable
  TMixture: *most_probable
  ContaminatedMixture: *most_probable
  GaussianMixture: *most_probable
  tclustoracle: null
tables:
  measures: [mcr, cell_recall, cell_precision, kld]
  names: {RobustMixtureAuto: RobustMixture without K}
