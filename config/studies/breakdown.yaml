# Where each method breaks: from no outliers to 40 %.
title: Breakdown under rising contamination
outdir: results/breakdown
seed: 2021
replications: 100
batch_size: 100
judge: none
only_scenarios: [SideNoise3, RandomScatter]
sweep:
  contamination: [0, 0.05, 0.1, 0.2, 0.3, 0.4]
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
