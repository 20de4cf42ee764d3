"""The values that the boundary conditions have on the fine mesh."""

from dataclasses import dataclass

import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.problem.boundary import BoundaryPart
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.sampling import scalar_at
from felod_dolfinx.runtime.arrays import Array


@dataclass(frozen=True)
class NodalValues:
    """A fixed part's local unknowns and their values."""

    dofs: Array
    values: Array


@dataclass(frozen=True)
class FacetOutflows:
    """A flux part's owned fine facets, as cells and opposite corners, and the flows out of them."""

    cells: Array
    facets: Array
    values: Array

    def through(self, active: Array | None) -> Array:
        """Return the flows, with none out of inactive cells."""
        return self.values if active is None else self.values * active[self.cells]


BoundaryValues = dict[str, NodalValues | FacetOutflows]


def sample_part(
    mesh: FineMesh, part: BoundaryPart, field: FieldLike
) -> NodalValues | FacetOutflows:
    """Evaluate a part's value at its nodes, or its flux at its facets' midpoints. Collective."""
    if part.is_fixed:
        dofs = mesh.dofs_on(part.facets)
        return NodalValues(
            dofs, scalar_at(mesh, field, mesh.x[dofs], f"value on boundary.{part.name}")
        )
    cells, facets = mesh.boundary_facets(part.facets)
    centres = mesh.x[mesh.facet_dofs(cells, facets)].mean(axis=1)
    flux = scalar_at(mesh, field, centres, f"flux on boundary.{part.name}")
    areas = simplex.facet_areas(mesh.x[mesh.cells[cells]])[np.arange(len(cells)), facets]
    return FacetOutflows(cells, facets, flux * areas)
