"""The methods with which the paper compares RMBC, written from their descriptions."""

from competitors._mclust import MClust
from competitors._otrimle import OTRIMLE
from competitors._tclust import TClust

__all__ = ["OTRIMLE", "MClust", "TClust"]
