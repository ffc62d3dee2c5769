"""Compiled kernels that only RobustMixture uses. The compile cache hashes this folder."""
