"""What a diffusion problem asks of its fine simplex mesh, be it our lattice or a user's mesh."""

import abc
import functools
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.cells import CellTable
from felod_dolfinx.runtime.arrays import Array, components, find
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex


@dataclass(frozen=True)
class Interface:
    """The fine facets with jump terms, of the cells of Ω₂ that a rank owns, in order of those.

    Attributes:
        parent: The coarse cell of Ω₂.
        cells: The two local fine cells, that of Ω₁ first.
        facets: Their corners opposite the facet.
        pieces: Where the two meshes do not match, an entry is the overlap of two facets or a part
            of it, and these are its corners. Where they match, it has none.
    """

    parent: Array
    cells: Array
    facets: Array
    pieces: Array


class FineMesh(abc.ABC):
    """A rank's fine cells, ghosts last, with their P1 unknowns and their coarse cells.

    Attributes:
        topology: The coarse cells.
        inside: The mask of Ω₁ among them.
        dofs, cell_index: The numberings of the unknowns and of the fine cells.
        cells: The local unknowns of each local cell.
        x: The coordinates of each local unknown.
        vertices: Its vertex, by a global number. Γ may have two unknowns at a vertex.
        volumes, parent: The volume and the coarse cell of each local cell.
        fine_widths: The largest extent of a fine cell along each axis.
        relative_width: H over the size of the domain.
        has_jumps: Whether Ω₁ has unknowns of its own on Γ.
        matches: Whether the two sides of Γ have the same facets. If not, they share no vertex.
    """

    comm: MPI.Comm
    dim: int
    coarse: Any
    fine: dolfinx.mesh.Mesh
    space: Any
    refinement: Any
    topology: CellTable
    inside: Array
    dofs: LocalIndex
    cell_index: LocalIndex
    cells: Array
    x: Array
    vertices: Array
    volumes: Array
    parent: Array
    interface: Interface
    fine_widths: Array
    relative_width: float
    has_jumps: bool
    matches: bool = True
    _blank: dolfinx.fem.Function

    @property
    @abc.abstractmethod
    def in_fine_region(self) -> Array:
        """The mask of the local unknowns of Ω₁."""

    @abc.abstractmethod
    def fine_cells_in(self, parents: Array) -> Array:
        """Return the owned fine cells of a mask of coarse cells, ascending."""

    @abc.abstractmethod
    def boundary_facets(self, mask: Array) -> tuple[Array, Array]:
        """Return the owned fine cells and their corners for a mask of the surface's facets."""

    @abc.abstractmethod
    def dofs_on(self, mask: Array) -> Array:
        """Return the local unknowns on a mask of the surface's facets. Collective."""

    @abc.abstractmethod
    def shapes_along(self, start: Array, end: Array) -> tuple[Array, Array]:
        """Return simplices like the ungraded fine ones at a segment, and around it. Collective."""

    @functools.cached_property
    def midpoints(self) -> Array:
        """The midpoints of the owned fine cells, with shape (3, cells). Read-only."""
        points = simplex.midpoints(self.x, self.cells[: self.cell_index.owned])
        points[self.dim :] = self.topology.height
        points.flags.writeable = False
        return points

    def function_space(self, element: Any) -> dolfinx.fem.FunctionSpace:
        """Return a space on `fine`. Collective."""
        return dolfinx.fem.functionspace(self.fine, element)

    def require_matching(self, what: str) -> None:
        """Refuse what needs a conforming mesh."""
        if not self.matches:
            raise InputError(
                f"{what} needs fine meshes that match on Γ. Give Ω₁ no refinement of its own."
            )

    def on_interface(self) -> Array:
        """Return the mask of the local unknowns on Γ. Collective."""
        marked, cut = np.zeros(self.dofs.size, dtype=bool), self.interface
        marked[self.facet_dofs(cut.cells.ravel(), cut.facets.ravel())] = True
        return self.dofs.anywhere(marked)

    def new_function(self, name: str) -> dolfinx.fem.Function:
        """Return a zero function in `space`. Unlike its constructor, this is not collective."""
        function = self._blank.copy()
        function.name = name
        return function

    def has_cells_of(self, other: "FineMesh") -> bool:
        """Tell whether another mesh has the same fine cells in the same order. Collective."""
        owned = self.cell_index.owned
        same = other is self or (
            (other.comm.size, other.cell_index.owned) == (self.comm.size, owned)
            and np.allclose(
                self.x[self.cells[:owned]],
                other.x[other.cells[:owned]],
                rtol=0,
                atol=1e-9 * self.fine_widths.min(),
            )
        )
        return bool(self.comm.allreduce(same, op=MPI.LAND))

    def facet_dofs(self, cells: Array, facets: Array) -> Array:
        """Return the local unknowns on the facets opposite the given corners of fine cells."""
        others = np.arange(self.dim) + (np.arange(self.dim) >= facets[:, None])
        return self.cells[cells[:, None], others]

    def at_same_vertex(self, dofs: Array) -> Array:
        """Mark the local unknowns at the vertices of those that any rank names. Collective."""
        marked = np.zeros(self.dofs.size, dtype=bool)
        marked[dofs] = True
        marked = self.dofs.anywhere(marked)
        on_interface = self.cells[self.interface.cells].ravel()
        marked[on_interface] = np.isin(self.vertices[on_interface], self.vertices[marked])
        return self.dofs.anywhere(marked)

    def lowest_connected_vertex(self, cells: Array) -> Array:
        """Name each local unknown by the lowest vertex that rows of unknowns join it to.

        One that is in no row on any rank gets -1. Collective.
        """
        vertices, node = np.unique(self.vertices, return_inverse=True)
        first, others = node[cells[:, 0]].repeat(self.dim), node[cells[:, 1:]].ravel()
        _, part = components(first, others, len(vertices))
        lowest = vertices[np.unique(part, return_index=True)[1]]
        used = np.zeros(len(vertices), dtype=bool)
        used[node[cells]] = True
        names = np.where(used, lowest[part], -1)[node]

        # Parts on different ranks are one if they share a vertex.
        shared = (self.dofs.with_ghosts(self.dofs.summed(np.ones(self.dofs.size))) > 1) & (
            names >= 0
        )
        links = np.hstack(self.comm.allgather(np.stack([names[shared], self.vertices[shared]])))
        known, ends = np.unique(links, return_inverse=True)
        _, part = components(ends[0], ends[1], len(known))
        lowest = np.append(known[np.unique(part, return_index=True)[1]][part], -1)
        at = find(known, np.where(names >= 0, names, self.vertices))
        return self.dofs.with_ghosts(np.where(at >= 0, lowest[at], names)[: self.dofs.owned])
