"""The methods that the paper compares FE-LOD with, as we read them from its outline."""

from felod_dolfinx.comparison.fe_omspg import FEOMsPGM
from felod_dolfinx.comparison.g_msfem import GMsFEM

__all__ = ["FEOMsPGM", "GMsFEM"]
