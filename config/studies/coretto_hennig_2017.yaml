# Tables 3 and 4 of Coretto and Hennig (2017), JMLR 18(142). docs/check-a-paper.md explains it.
title: Coretto and Hennig (2017), Tables 3 and 4
outdir: results/coretto_hennig_2017
seed: 2021
replications: 200
judge: coretto_hennig_2017.csv
only_scenarios: [AsyNoise, GEM]
scenarios:
  AsyNoise: {generator: coretto_hennig_2017.py:asynoise, nominal_contamination: 0.33}
  GEM: {generator: coretto_hennig_2017.py:gem, nominal_contamination: 0.02}
methods:
  OtrimleECM:
    class: competitors.OTRIMLE
    params: {n_components: $K, random_state: $seed}
    sweep: {eigenvalue_ratio: [1, 3.162, 10, 100, 1000, 1000000, .inf]}
  TclustOracle:
    <<: &tclust
      class: competitors.TClust
      labels: trimmed_labels_
      sweep: {eigenvalue_ratio: [1, 3.162, 10, 100, 1000, 1000000]}
    params: {n_components: $K, alpha: $nominal_contamination, max_iter: 500, random_state: $seed}
    by_scenario: {AsyNoise: {n_starts: 500}, GEM: {n_starts: 100}}
  TclustFix:
    <<: *tclust
    params: {n_components: $K, max_iter: 500, random_state: $seed}
    by_scenario: {AsyNoise: {alpha: 0.5, n_starts: 500}, GEM: {alpha: 0.05, n_starts: 100}}
  MCLUSTn:
    class: competitors.MClust
    params: {n_components: $K, noise: true, random_state: $seed}
  # RMBC and RobustMixture are not in that paper, so they are not judged.
  RobustMixture: {on_request: false}
  otrimle: null
  tclust: null
  tclustoracle: null
  mclust: null
tables:
  measures: [mcr_all]
  methods: [OtrimleECM, TclustOracle, TclustFix, MCLUSTn, RMBC, RobustMixture]
  rows: eigenvalue_ratio
  names: {eigenvalue_ratio: γ}
