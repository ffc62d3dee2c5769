# A benchmark on designs that nobody chose: each replication is a new mixture. docs/which-method.md
# describes it, and says how to run your own method on it.
title: Random designs
outdir: results/random
seed: 2027
replications: 50
batch_size: 50
judge: none
bad_by: mcr_all
baseline: RobustMixture
only_scenarios: [Clean, Noisy]
scenarios:
  Clean: {generator: random_designs.py:clean, replications: 150}
  Noisy: {generator: random_designs.py:noisy, params: {noise: 0.1, kind: box}}
sweep:
  noise: [0.1, 0.2, 0.3]
  kind: [box, wide, one-sided, clump, wild, skewed]
methods:
  otrimle:
    params: {start: raw}  # today's package, which is the one to choose among
  RefinedRMBC: {on_request: false}
  RobustMixture: {on_request: false}
  RobustMixtureAuto: {class: rmbc.RobustMixture, params: {random_state: $seed}}
  TMixture: {on_request: false}
  ContaminatedMixture: {on_request: false}
  tclust2: {on_request: false}
  mclustnoise: {on_request: false}
  GaussianMixture: {on_request: false}
tables:
  measures: [mcr_all, sensitivity]
  names: {RobustMixtureAuto: RobustMixture without K}
