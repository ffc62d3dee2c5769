seed: 7
replications: 3
scenarios:
  Drawn: {generator: mine.py:draw, contamination: 0.1}
only_scenarios: Drawn
conditions: contaminated
sweep: {n: [60, 90], gap: [4, 6]}
methods:
  halves: {class: mine.py:Halves, keep: [scores_]}
only_methods: halves, RMBC
measures:
  largest_score: {function: mine.py:largest_score, better: lower}
