"""Sources and boundary data as vectors on the local unknowns."""

from typing import Any

import numba
import numpy as np
import scipy.sparse

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.problem.boundary import BoundaryPart
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.sampling import scalar_at
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total


@numba.njit(cache=True)
def _spread(cells: Array, volumes: Array, values: Array, load: Array) -> None:
    for cell in range(len(values)):
        share = values[cell] * volumes[cell] / cells.shape[1]
        for corner in range(cells.shape[1]):
            load[np.uint32(cells[cell, corner])] += share


def source_load(mesh: TwoScaleMesh, values: Array | None) -> Array:
    """Return this rank's part of (f, v), for f given on the owned fine cells."""
    load = np.zeros(mesh.dofs.size)
    if values is not None:
        _spread(mesh.cells, mesh.volumes, np.ascontiguousarray(values, dtype=np.float64), load)
    return load


def facet_outflows(problem: DiffusionProblem, part: BoundaryPart) -> tuple[Array, Array, Array]:
    """Return a flux part's owned fine facets, as cells and corners, and their outflows."""
    mesh = problem.mesh
    cells, facets = mesh.boundary_facets(part.facets)
    centres = mesh.x[mesh.facet_dofs(cells, facets)].mean(axis=1)
    flux = scalar_at(mesh, part.condition.value, centres, f"flux on boundary.{part.name}")
    areas = simplex.facet_areas(mesh.x[mesh.cells[cells]])[np.arange(len(cells)), facets]
    return cells, facets, flux * areas * (1 if problem.active is None else problem.active[cells])


class BoundaryData:
    """The boundary conditions on the fine mesh.

    Where fixed parts meet, each has an equal share in the node: in its value and in its flow.

    Attributes:
        fixed_entities: The mask of the coarse entities that have a fixed value.
        fixed: The same for the local unknowns.
        values: The fixed values, and zero elsewhere.
        shares: The share of each fixed part in each local unknown, as a sparse matrix.
        load: This rank's part of the load of the given fluxes.
        outflows: The total outflow through each flux part.
        is_zero: Whether all values and fluxes vanish.

    Note:
        The constructor is collective.
    """

    def __init__(self, problem: DiffusionProblem) -> None:
        self._mesh = mesh = problem.mesh
        self.fixed_parts = [part for part in problem.parts if part.is_fixed]
        closures = [mesh.topology.closure(part.facets) for part in self.fixed_parts]
        sharing = np.sum([np.zeros(len(mesh.topology.entity_dims)), *closures], axis=0)
        self.fixed_entities = sharing > 0
        self.fixed = self.fixed_entities.repeat(2)[mesh.dof_keys]
        dofs = np.flatnonzero(self.fixed)
        entities = mesh.dof_keys[dofs] // 2
        shares = np.zeros((len(dofs), len(closures)))
        self.values = np.zeros(mesh.dofs.size)
        for column, (part, closure) in enumerate(zip(self.fixed_parts, closures, strict=True)):
            shares[:, column] = closure[entities] / sharing[entities]
            at = np.flatnonzero(shares[:, column])
            name = f"value on boundary.{part.name}"
            given = scalar_at(mesh, part.condition.value, mesh.x[dofs[at]], name)
            self.values[dofs[at]] += shares[at, column] * given
        rows, columns = np.nonzero(shares)
        shape = mesh.dofs.size, len(closures)
        self.shares = scipy.sparse.csc_array((shares[rows, columns], (dofs[rows], columns)), shape)

        self.load = np.zeros(mesh.dofs.size)
        self.outflows = {}
        for part in problem.parts:
            if not part.is_fixed:
                cells, facets, flows = facet_outflows(problem, part)
                np.subtract.at(self.load, mesh.facet_dofs(cells, facets), flows[:, None] / mesh.dim)
                self.outflows[part.name] = float(total(mesh.comm, flows.sum()))
        self.is_zero = not total(mesh.comm, self.values.any() or self.load.any())

    def lift(self, values: Any) -> Any:
        """Extend columns of boundary values into Ω₂ by the hats of the coarse vertices."""
        mesh = self._mesh
        touching = np.flatnonzero(self.fixed[mesh.outer_dofs[:, mesh.lattice.corners]].any(axis=1))
        values = scipy.sparse.csc_array(values)
        extended = (mesh.hats(touching) @ values).tocoo()
        extended.data[self.fixed[extended.row]] = 0.0
        return scipy.sparse.csc_array(values + extended)
