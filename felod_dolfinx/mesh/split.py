"""The fine DOLFINx mesh of a `TwoScaleMesh`, which knows Γ, and its spaces that jump there."""

from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from felod_dolfinx.mesh import construct, simplex
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.cpp_layer import space_with
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import on_all_ranks

if TYPE_CHECKING:
    from felod_dolfinx.mesh.two_scale import TwoScaleMesh


def is_lagrange(space: dolfinx.fem.FunctionSpace) -> bool:
    """Tell whether a space has continuous scalar or vector Lagrange elements, and is no part."""
    element = space.ufl_element()
    if element.is_mixed or element.is_quadrature or space.component():
        return False
    return element.family_name == "P" and element in ufl.H1 and len(space.value_shape) <= 1


class SplitMesh(dolfinx.mesh.Mesh):
    """A fine mesh that takes along what a form on it needs. It does not hold its maker.

    Attributes:
        coarse, interface, matches, cell_index: Those of the `TwoScaleMesh`.
        inside: The mask of Ω₁ among the local cells.
    """

    def __init__(self, fine: dolfinx.mesh.Mesh, maker: "TwoScaleMesh") -> None:
        self.__dict__.update(vars(fine))
        self.coarse, self.interface, self.matches = maker.coarse, maker.interface, maker.matches
        self.cell_index, self.inside = maker.cell_index, maker.inside[maker.parent]
        self._coarse, self._parent = maker.topology, maker.parent
        self._rim = self.corners_of(self.interface.cells)

    def corners_of(self, cells: Array) -> Array:
        """Return the corners of some local cells."""
        return self.geometry.x[self.geometry.dofmaps[0][cells], : self.topology.dim]  # type: ignore[no-any-return]

    def require_unmoved(self) -> None:
        """Refuse points that a user has changed, since the pieces of Γ stay. Collective."""
        with on_all_ranks(self.cell_index.comm):
            if not np.array_equal(self._rim, self.corners_of(self.interface.cells)):
                raise InputError(
                    "The points of the fine mesh have moved. Move those of the coarse mesh, and "
                    "then make the TwoScaleMesh."
                )

    def facets_on_interface(self) -> Array:
        """Return the mask of Γ, by local cell and opposite corner. Collective."""
        marked = np.zeros((self.cell_index.size, self.topology.dim + 1), dtype=bool)
        marked[self.interface.cells, self.interface.facets] = True
        return self.cell_index.anywhere(marked)

    def are_on_boundary(self, cells: Array, x: Array) -> Array:
        """Tell which points lie on the true boundary, given a row of them for each cell."""
        coarse, parents = self._coarse, self._parent[cells]
        corners = coarse.corners[parents]
        weights = (x[..., : coarse.dim] - corners[:, :1]) @ simplex.gradients(corners).mT
        weights[..., 0] += 1
        subsets = (weights > 1e-11) @ 2 ** np.arange(coarse.dim + 1)
        return coarse.closure(coarse.on_boundary)[coarse.entities[parents[:, None], subsets]]  # type: ignore[no-any-return]

    def splits(self, space: dolfinx.fem.FunctionSpace) -> bool:
        """Tell whether Γ cuts a space in two that is joined elsewhere. Collective."""
        sides = space.dofmap.list[self.interface.cells[:1].ravel()]
        is_cut = len(sides) and space.ufl_element() in ufl.H1 and not np.isin(*sides).any()
        return not self.matches or bool(self.cell_index.comm.allreduce(bool(is_cut), op=MPI.LOR))


def split_space(mesh: "TwoScaleMesh", element: Any) -> dolfinx.fem.FunctionSpace:
    """Return a Lagrange space on the fine mesh with separate unknowns on Γ. Collective."""
    # A mesh whose vertices are the unknowns of P1 has a crack along Γ, and the same cells.
    cracked = construct.distributed_mesh(mesh.comm, mesh.x, mesh.cells, mesh.dofs, mesh.cell_index)
    numbered = dolfinx.fem.functionspace(cracked, element)
    if not is_lagrange(numbered):
        raise InputError(
            "function_space takes continuous Lagrange elements, scalar or vector. For a "
            "coefficient's space, give mesh.fine to dolfinx.fem.functionspace."
        )
    if numbered.ufl_element() == mesh.space.ufl_element():
        return mesh.space  # type: ignore[no-any-return]
    return space_with(mesh.fine, numbered.ufl_element(), numbered.dofmap)
