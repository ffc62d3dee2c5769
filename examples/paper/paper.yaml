# rmbc run --configfile examples/paper/paper.yaml
title: Fenced k-means on skewed clusters
outdir: results/paper
seed: 1
replications: 20

scenarios:
  Skewed:
    generator: mine.py:draw
    outliers: {box: doubled, redraw: true}
only_scenarios: Skewed
sweep:
  n: [100, 400]
  skew: [0, 1, 2]
  contamination: [0.05, 0.15]

methods:
  fenced:
    function: mine.py:cluster
    params: {k: $K, seed: $seed}
    sweep: {fence: [3, 4, 6]}
    tune: mcr_all
only_methods: [fenced, RMBC, RobustMixture]

measures:
  false_alarms: {function: mine.py:false_alarms, better: lower, name: False alarms %}

figures:
  trade_off: {function: mine.py:trade_off, name: Outliers found against false alarms}

tables:
  measures: [mcr_all, sensitivity, false_alarms, seconds]
  methods: [fenced, RMBC, RobustMixture]
  names: {fenced: Fenced k-means, skew: skewness}
