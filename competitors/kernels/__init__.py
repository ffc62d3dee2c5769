"""Compiled kernels that only the competitors use. The compile cache hashes this folder."""
