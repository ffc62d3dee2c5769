"""The methods with which RMBC is compared, written from their descriptions."""

from competitors._heavy_tailed import ContaminatedMixture, TMixture
from competitors._mclust import MClust
from competitors._otrimle import OTRIMLE
from competitors._tclust import TClust

__all__ = ["OTRIMLE", "ContaminatedMixture", "MClust", "TClust", "TMixture"]
