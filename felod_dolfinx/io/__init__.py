"""Reading data and meshes, and writing results."""

from felod_dolfinx.io.columns import read_series
from felod_dolfinx.io.deck import read_deck
from felod_dolfinx.io.grids import read_grid
from felod_dolfinx.io.images import read_image
from felod_dolfinx.io.meshes import MeshFile, read_mesh
from felod_dolfinx.io.tables import read_scenarios, write_inflow, write_wells
from felod_dolfinx.io.xdmf import write_series, write_solution

__all__ = [
    "MeshFile",
    "read_deck",
    "read_grid",
    "read_image",
    "read_mesh",
    "read_scenarios",
    "read_series",
    "write_inflow",
    "write_series",
    "write_solution",
    "write_wells",
]
