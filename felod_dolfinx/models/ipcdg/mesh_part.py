"""Parts of the fine mesh that travel between ranks and get a DOLFINx mesh of their own."""

from dataclasses import dataclass, fields

from mpi4py import MPI

import numpy as np

from felod_dolfinx.mesh.construct import unshared_mesh
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.models.ipcdg.facets import facet_matrices
from felod_dolfinx.models.ipcdg.forms import Penalty, diffusion_body, diffusion_forms
from felod_dolfinx.runtime.arrays import Array, Sparse, sum_blocks


@dataclass(frozen=True)
class MeshPart:
    """Fine cells and facets on Γ, in global numbers.

    Attributes:
        numbers: The cells' numbers, ascending.
        dofs: The unknown at each corner of each cell.
        vertices: The vertex there.
        corners: Its coordinates.
        inside: Whether each cell is in Ω₁.
        coefficient: Its row of the coefficient.
        facets: Rows (cell number, facet, cell number, facet), with Ω₁ first.
        pieces: As in the mesh's `Interface`.
    """

    numbers: Array
    dofs: Array
    vertices: Array
    corners: Array
    inside: Array
    coefficient: Array
    facets: Array
    pieces: Array

    @classmethod
    def cut(cls, mesh: FineMesh, coefficient: Array, cells: Array, facets: Array) -> "MeshPart":
        """Take local fine cells, and entries of the mesh's interface with their two cells."""
        pairs = mesh.interface.cells[facets]
        cells = np.union1d(cells, pairs).astype(np.int64)
        cells = cells[np.argsort(mesh.cell_index.numbers_of(cells))]
        ends = mesh.cell_index.numbers_of(pairs), mesh.interface.facets[facets]
        dofs = mesh.cells[cells]
        return cls(
            mesh.cell_index.numbers_of(cells),
            mesh.dofs.numbers_of(dofs),
            mesh.vertices[dofs],
            mesh.x[dofs],
            mesh.inside[mesh.parent[cells]] & mesh.has_jumps,
            coefficient[cells],
            np.stack(ends, axis=2).reshape(-1, 4),
            mesh.interface.pieces[facets],
        )

    @classmethod
    def around(cls, mesh: TwoScaleMesh, coefficient: Array, nodes: Array) -> "MeshPart":
        """Take this rank's share of all that couples to a mask of local unknowns."""
        touched = nodes[mesh.cells].any(axis=1)
        facets = np.flatnonzero(touched[mesh.interface.cells].any(axis=1))
        return cls.cut(mesh, coefficient, np.flatnonzero(touched[: mesh.cell_index.owned]), facets)

    @classmethod
    def join(cls, mesh_parts: list["MeshPart"]) -> "MeshPart":
        """Unite parts that may share cells, but no facets."""
        columns = [np.concatenate([getattr(p, f.name) for p in mesh_parts]) for f in fields(cls)]
        _, first = np.unique(columns[0], return_index=True)
        columns[:-2] = [column[first] for column in columns[:-2]]
        return cls(*columns)

    def only(self, kept: Array) -> "MeshPart":
        """Keep a mask of the cells, and the facets between them."""
        between = np.isin(self.facets[:, ::2], self.numbers[kept]).all(axis=1)
        columns = [getattr(self, field.name)[kept] for field in fields(self)[:-2]]
        return MeshPart(*columns, *(each[between] for each in (self.facets, self.pieces)))

    def matrix(self, penalty: Penalty, dofs: Array) -> Sparse:
        """Assemble the UFL forms on the part's own mesh, as a SciPy CSR matrix.

        Args:
            penalty: The interface terms.
            dofs: Ascending global unknowns that include the part's. They name the rows.
        """
        _, first, cells = np.unique(self.vertices, return_index=True, return_inverse=True)
        x = self.corners.reshape(self.vertices.size, -1)[first]
        facets, rows = self.facets.copy(), np.searchsorted(dofs, self.dofs)
        pairs = facets[:, ::2] = np.searchsorted(self.numbers, facets[:, ::2])
        matches = self.pieces.size == 0
        mesh = unshared_mesh(MPI.COMM_SELF, x, cells.reshape(self.vertices.shape))
        body = diffusion_body(mesh, self.inside, self.coefficient)
        forms = diffusion_forms(body, self.coefficient, facets if matches else facets[:0], penalty)
        result = forms.assemble(rows, len(dofs))
        if matches:
            return result
        sides = self.corners[pairs], facets[:, 1::2], self.coefficient[pairs]
        blocks = facet_matrices(*sides, self.pieces, penalty)
        return result + sum_blocks(blocks, rows[pairs].reshape(len(pairs), -1), len(dofs))
