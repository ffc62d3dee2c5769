"""The data sets: drawn from a scenario, from the authors' seeds, or from a user's code or file."""
