# Labelled real data, as they are and with added outliers, in their own units and standardised.
# RobustMixture was developed on these sets. docs/which-method.md credits those who collected them.
title: Real data with added outliers
outdir: results/real
seed: 2021
replications: 20
judge: none
only_scenarios: [Iris, Wine, BreastCancer, Penguins]
scenarios:
  Iris: {dataset: iris, outliers: &added {box: doubled, count: fixed}}
  Wine: {dataset: wine, outliers: *added}
  BreastCancer: {dataset: breast_cancer, outliers: *added}
  Penguins: {dataset: penguins, outliers: *added}
sweep:
  contamination: [0, 0.05, 0.1, 0.2]
  standardise: [false, true]
methods:
  otrimle:
    params: {start: raw}  # today's package, which is the one to choose among
  RefinedRMBC: {on_request: false}
  RobustMixture: {on_request: false}
  TMixture: {on_request: false}
  ContaminatedMixture: {on_request: false}
  tclust2: {on_request: false}
  mclustnoise: {on_request: false}
  GaussianMixture: {on_request: false}
tables:
  measures: [ari, mcr, sensitivity]
