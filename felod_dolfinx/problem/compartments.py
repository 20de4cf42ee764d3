"""Compartments: the parts of the domain between which inactive cells let nothing pass."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.problem.pinches import Pinches
from felod_dolfinx.runtime.arrays import Array, find


@dataclass(frozen=True)
class Compartments:
    """The compartments, in an order that does not depend on the ranks.

    Attributes:
        of_dofs: The compartment of each local unknown, or -1 where all cells are inactive. If
            nothing is split, all unknowns are in compartment 0.
        floating: Whether each has no fixed value, so that its level is free.
        places: A point in each.
        is_split: Whether inactive cells seal anything off, from other cells or all fixed values.
    """

    of_dofs: Array
    floating: Array
    places: Array
    is_split: bool = False

    def __len__(self) -> int:
        """Return the number of compartments."""
        return len(self.floating)

    @classmethod
    def single(cls, mesh: FineMesh, closed: bool) -> "Compartments":
        """Take the whole domain as one."""
        everywhere = np.broadcast_to(np.int32(0), mesh.dofs.size)
        return cls(everywhere, np.array([closed]), mesh.topology.corners[:1].mean(axis=1))

    @classmethod
    def of(
        cls, mesh: FineMesh, active: Array, pinches: Pinches, fixed_facets: Array, held: Array
    ) -> "Compartments":
        """Join the active cells through the nodes that they keep. Collective.

        `held` lists the owned cells in which a level or a value is given.
        """
        owned = mesh.cell_index.owned
        dofs = pinches.kept_dofs(mesh.cells)
        joined = dofs[mesh.interface.cells[active[mesh.interface.cells].all(axis=1)], 0]
        joined = joined[:, np.minimum(np.arange(mesh.dim + 1), 1)]  # what meets across Γ
        names = mesh.lowest_connected_vertex(np.vstack([dofs[active], joined]))
        everywhere = np.unique(np.concatenate(mesh.comm.allgather(np.unique(names[names >= 0]))))
        labels = find(everywhere, names).astype(np.int32)
        of_cells = labels[dofs[:owned, 0]]

        on_rim = np.append(mesh.boundary_facets(fixed_facets)[0], held)
        anchored = np.zeros(len(everywhere), dtype=bool)
        anchored[of_cells[on_rim[active[on_rim]]]] = True
        mesh.comm.Allreduce(MPI.IN_PLACE, anchored, op=MPI.LOR)
        if len(everywhere) == 1 and anchored[0] == bool(mesh.comm.allreduce(len(on_rim))):
            return cls.single(mesh, not anchored[0])

        cells = np.flatnonzero(active[:owned])
        found, first = np.unique(of_cells[cells], return_index=True)
        places = np.empty((len(everywhere), mesh.dim))
        for seen, points in mesh.comm.allgather((found, mesh.midpoints[:, cells[first]]))[::-1]:
            places[seen] = points[: mesh.dim].T
        return cls(labels, ~anchored, places, is_split=True)
