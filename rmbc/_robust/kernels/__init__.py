"""The kernels that only RobustMixture uses."""
