# The authors' later study of small samples: p = 2, equal weights, 50 rows a cluster.
title: Small samples
outdir: results/small
replications: 1000
batch_size: 250
judge: authors_small
only_scenarios: [SunSpot5, SideNoise2, SideNoise3, RandomScatter]
scenarios:
  SunSpot5: {n: 250, weights: equal, contamination: 0.03}
  SideNoise2: {n: 100, weights: equal}
  SideNoise3: {n: 150, weights: equal}
  RandomScatter: {n: 300, weights: equal}
methods:
  RMBC:
    params: {max_iter: 19}  # not recorded, but inferred from their fits: docs/what-reproduces.md
  otrimle:
    params: {start: raw}
  RefinedRMBC: {on_request: false}
  RobustMixture: {on_request: false}
  mclustnoise: {on_request: false}
