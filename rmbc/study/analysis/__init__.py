"""From rows to means, verdicts and comparisons, and the frozen run."""
