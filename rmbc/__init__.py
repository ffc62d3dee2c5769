"""Robust model-based clustering."""

from rmbc._ktau import KTau
from rmbc._rmbc import RMBC
from rmbc._s_estimator import SEstimator
