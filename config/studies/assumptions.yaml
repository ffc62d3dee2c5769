# Variations on SideNoise3, each of which breaks one assumption.
title: Where the assumptions fail
outdir: results/assumptions
seed: 2021
replications: 200
batch_size: 100
judge: none
only_scenarios:
  [HeavyTails, TightClump, SmallCluster, UnequalScales, OneSided, FortyRows, TenFeatures]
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
scenarios:
  HeavyTails:
    <<: &SideNoise3
      n: 1000
      weights: [0.28, 0.33, 0.39]
      means: [[-2, -2], [7, 1], [15, 19]]
      covariances: [[[1, 0.5], [0.5, 1]], [[2, -1.5], [-1.5, 2]], [[2, 1.3], [1.3, 2]]]
      contamination: 0.10
      outliers: {box: [[-20, 15], [-50, 5]], redraw: true}
    degrees_of_freedom: 3
  TightClump:
    <<: *SideNoise3
    outliers: {box: [[-10.5, -9.5], [-20.5, -19.5]]}
  SmallCluster:
    <<: *SideNoise3
    weights: [0.03, 0.45, 0.52]
  # The second feature in a unit 1000 times smaller.
  UnequalScales:
    <<: *SideNoise3
    means: [[-2, -2000], [7, 1000], [15, 19000]]
    covariances: [[[1, 500], [500, 1e6]], [[2, -1500], [-1500, 2e6]], [[2, 1300], [1300, 2e6]]]
    outliers: {box: [[-20, 15], [-50000, 5000]], redraw: true}
  # A quarter of the rows, all to the right of the clusters.
  OneSided:
    <<: *SideNoise3
    contamination: 0.25
    outliers: {box: [[22, 40], [-5, 25]], redraw: true}
  FortyRows:
    <<: *SideNoise3
    n: 133
    weights: equal
  # Eight features that say nothing, and 15 rows a cluster for each feature.
  TenFeatures:
    <<: *SideNoise3
    n: 500
    noise_features: 8
