"""Compiled kernels that only the competitors use. Not public."""
