"""The values that the boundary conditions have on the fine mesh."""

from dataclasses import dataclass

from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.problem.parts import BoundaryPart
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


def nodal_values(
    mesh: FineMesh, dofs: Array, field: FieldLike, name: str, active: Array | None
) -> NodalValues:
    """Evaluate fixed values. Only those at active cells need data. Collective."""
    needed = True if active is None else mesh.at_same_vertex(mesh.cells[active])[dofs]
    return NodalValues(dofs, scalar_at(mesh, field, mesh.x[dofs], name, needed))


def sample_part(
    mesh: FineMesh, part: BoundaryPart, field: FieldLike, active: Array | None = None
) -> NodalValues | FacetOutflows:
    """Evaluate a part's value at its nodes, or its flux at its facets' midpoints. Collective."""
    if part.is_fixed:
        dofs = mesh.dofs_on(part.facets)
        return nodal_values(mesh, dofs, field, f"value on boundary.{part.name}", active)
    facets = part.fine_facets(mesh)
    needed = True if active is None else active[facets.cells]
    flux = scalar_at(mesh, field, facets.centres, f"flux on boundary.{part.name}", needed)
    return FacetOutflows(facets.cells, facets.opposite, flux * facets.areas(mesh))
