"""RobustMixture and its parts. docs/robust-mixture.md states the algorithm."""
