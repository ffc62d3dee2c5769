seed: 7
replications: 3
scenarios:
  Drawn: {generator: mine.py:draw, params: {gap: 6}, contamination: 0.1}
only_scenarios: Drawn
sweep: {gap: [4, 6], contamination: [0.05, 0.1]}
methods:
  cut: {function: mine.py:cut, params: {at: 3}, by_scenario: {Drawn@gap=4@contamination=0.1: {at: 2}}}
only_methods: cut, RMBC
measures:
  mean_error: {function: mine.py:mean_error, better: higher}
judge: printed.csv
