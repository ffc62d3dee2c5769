"""The methods with which RMBC is compared, written from their descriptions.

    _tclust        TClust
    _otrimle       OTRIMLE and its start; _rimle fits each noise density of its grid
    _mclust        MClust; _covariance_models has the M-steps of its 14 models
    _heavy_tailed  TMixture and ContaminatedMixture; _tails has their distributions
    _cellgmm       CellGMM; _cellgmm_start has its start
    _partition     the starting partitions that MClust and OTRIMLE share
    kernels/       the compiled inner loops

TClust, OTRIMLE and MClust do not import each other, so that editing one does not make the study
refit the others.
"""

from competitors._cellgmm import CellGMM
from competitors._heavy_tailed import ContaminatedMixture, TMixture
from competitors._mclust import MClust
from competitors._otrimle import OTRIMLE
from competitors._tclust import TClust

__all__ = ["OTRIMLE", "CellGMM", "ContaminatedMixture", "MClust", "TClust", "TMixture"]
