seed: 7
replications: 3
scenarios:
  Drawn: {generator: mine.py:draw, params: {gap: 6}, contamination: 0.1}
  Table: {file: mine.csv, label: class}
only_scenarios: Drawn, Table
methods:
  cut: {function: mine.py:cut, sweep: {at: [2, 3]}}
only_methods: cut, RMBC
measures:
  largest: {function: mine.py:largest, better: higher}
