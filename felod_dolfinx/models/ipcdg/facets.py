"""The terms on Γ, one piece at a time, whether or not the two fine meshes match.

Each piece of Γ lies in one fine cell of Ω₁ and one of Ω₂. Joining it to those cells' far corners
gives two cells that do match on it. A function is the same polynomial on them as on the true cells,
and their heights over Γ are the same. So the UFL forms on such pairs give the true terms.
"""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse

from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.construct import unshared_mesh
from felod_dolfinx.mesh.fine import Interface
from felod_dolfinx.models.ipcdg.forms import (
    Body,
    Forms,
    Material,
    Penalty,
    Seam,
    diffusion_material,
    linear_element,
    material_element,
)
from felod_dolfinx.runtime.arrays import Array, Sparse


def _entries(matrix: dolfinx.la.MatrixCSR, rows: Array, columns: Array) -> Array:
    """Return the blocks of a square matrix between the nodes in two lists, row by row of those."""
    size, width = len(matrix.indptr) - 1, matrix.block_size[0]
    names = size * np.arange(size).repeat(np.diff(matrix.indptr)) + matrix.indices
    at = np.searchsorted(names, size * rows[:, :, None].astype(np.int64) + columns[:, None])
    return matrix.data.reshape(-1, width, width)[at]  # type: ignore[no-any-return]


class Pairs:
    """The pairs of cells that some pieces of Γ span.

    Args:
        corners: Those of the two true cells at each piece, the one of Ω₁ first.
        opposite: The corner of each that is not on Γ.
        pieces: The corners of each piece, or none if it is the whole facet of both cells.
    """

    def __init__(self, corners: Array, opposite: Array, pieces: Array) -> None:
        self._count, _, size, self._dim = corners.shape
        self._matches = pieces.shape[1] == 0
        if self._matches:
            pieces = simplex.facet_corners(corners[:, 0], np.arange(self._count), opposite[:, 0])
        far = np.take_along_axis(corners, opposite[:, :, None, None], axis=2)
        cells = np.concatenate([pieces[:, None].repeat(2, axis=1), far], axis=2)
        slopes = simplex.gradients(corners.reshape(-1, size, self._dim)).reshape(corners.shape)
        # The new corners in the true cells: λ(x) = λ(far corner) + ∇λ · (x - far corner).
        weights = np.eye(size)[opposite][:, :, None] + (cells - far) @ slopes.mT
        weights[np.abs(weights) < 1e-13] = 0.0
        self._weights = weights.round() if self._matches else weights
        self._points = np.concatenate([pieces, far[:, :, 0]], axis=1) - pieces[:, :1]

    @property
    def shares(self) -> Array:
        """The share that each piece has of its facet on each side."""
        return np.abs(np.linalg.det(self._weights))  # type: ignore[no-any-return]

    def restriction(self, element: Any) -> Array:
        """Return the matrices from an element's nodes in the true cells to those in the pairs."""
        element = element.basix_element
        if element.embedded_superdegree == 1:
            return self._weights
        x = element.points
        places = np.column_stack([1 - x.sum(axis=1), x]) @ self._weights[..., 1:]
        table = element.tabulate(0, places.reshape(-1, self._dim))[0]
        return element.interpolation_matrix @ table.reshape(*places.shape[:3], element.dim)  # type: ignore[no-any-return]

    def seam(self, material: Material, penalty: Penalty, comm: MPI.Comm = MPI.COMM_SELF) -> Seam:
        """Make their mesh, given the material of the true cells by piece and side. Collective."""
        dim, numbers = self._dim, np.arange(2 * self._count)
        cells = np.array([[*range(dim), dim], [*range(dim), dim + 1]])
        cells = (cells + (dim + 2) * numbers[: self._count, None, None]).reshape(-1, dim + 1)
        own = {}
        for name, values in material.items():
            restriction = self.restriction(material_element(dim, values.shape[2]))
            values = np.einsum("psij,psj...->psi...", restriction, values)
            own[name] = values.reshape(len(numbers), *values.shape[2:])
        return Seam(
            unshared_mesh(comm, self._points.reshape(-1, dim), cells),
            numbers % 2 == 0,
            np.column_stack([numbers, 0 * numbers + dim]).reshape(-1, 4),
            own,
            penalty,
            # The paper's h is that of the smaller facet, as coercivity needs.
            None if self._matches else self.shares.max(axis=1).repeat(2),
        )

    def _forms(self, element: Any, material: Material, penalty: Penalty) -> Forms:
        seam = self.seam(material, penalty)
        return Forms(element, Body(seam.mesh, seam.inside), seam)

    def matrices(self, element: Any, material: Material, penalty: Penalty) -> Array:
        """Return the terms of a at each piece, on the unknowns of its two true cells."""
        to_pair, n = self.restriction(element), element.block_size
        nodes = to_pair.shape[-1]
        blocks = np.zeros((self._count, 2, nodes, n, 2, nodes, n))
        if self._count:
            forms = self._forms(element, material, penalty)
            compiled, lists = forms.compiled(forms.a), [each.dofmap.list for each in forms.spaces]
            for i, j in np.ndindex(2, 2):
                own = _entries(dolfinx.fem.assemble_matrix(compiled[i][j]), lists[i], lists[j])
                own = np.einsum("cpqab->cabpq", own)
                own = to_pair[:, i, None, None].mT @ own @ to_pair[:, j, None, None]
                blocks[:, i, :, :, j] = np.einsum("cabpq->cpaqb", own)
        return blocks.reshape(self._count, 2 * nodes * n, 2 * nodes * n)

    def vectors(self, element: Any, material: Material, penalty: Penalty) -> Array:
        """Do the same for L, if there are pieces."""
        forms, to_pair = self._forms(element, material, penalty), self.restriction(element)
        sides = [
            dolfinx.fem.assemble_vector(form).array.reshape(-1, space.dofmap.bs)[space.dofmap.list]
            for form, space in zip(forms.compiled(forms.L), forms.spaces, strict=True)
        ]
        return (to_pair.mT @ np.stack(sides, axis=1)).reshape(self._count, -1)  # type: ignore[no-any-return]


def facet_matrices(
    corners: Array, opposite: Array, coefficient: Array, pieces: Array, penalty: Penalty
) -> Array:
    """Return the `Pairs.matrices` of diffusion, given the rows of A in each piece's two cells."""
    count, _, _, dim = corners.shape
    material = diffusion_material(coefficient.reshape(2 * count, coefficient.shape[2]), dim)
    by_piece = {name: each.reshape(count, 2, *each.shape[1:]) for name, each in material.items()}
    return Pairs(corners, opposite, pieces).matrices(linear_element(dim), by_piece, penalty)


def _embedding(own: Any, whole: Any, parents: Array, restriction: Array | None = None) -> Sparse:
    """Return the matrix from a dofmap's unknowns to those on copies or parts of its cells."""
    sizes = [each.index_map.size_local + each.index_map.num_ghosts for each in (own, whole)]
    nodes, first = np.unique(own.list, return_index=True)
    cells, places = np.divmod(first, own.list.shape[1])
    rows = np.eye(own.list.shape[1])[places] if restriction is None else restriction[cells, places]
    at = nodes.repeat(rows.shape[1]), whole.list[parents[cells]].ravel()
    scalar = scipy.sparse.csr_array((rows.ravel(), at), sizes)
    scalar.eliminate_zeros()
    return scipy.sparse.kron(scalar, scipy.sparse.eye_array(own.bs), "csr")


def fine_forms(
    space: dolfinx.fem.FunctionSpace,
    body: Body,
    cut: Interface,
    material: Material,
    penalty: Penalty,
) -> Forms:
    """Return the forms of a whole fine mesh, given the material of each local cell. Collective."""
    mesh, element, dim = body.mesh, space.ufl_element(), body.mesh.topology.dim
    pairs = Pairs(
        mesh.geometry.x[mesh.geometry.dofmaps[0][cut.cells], :dim], cut.facets, cut.pieces
    )
    if cut.pieces.shape[1]:
        own = {name: values[cut.cells] for name, values in material.items()}
        seam = pairs.seam(own, penalty, mesh.comm)
    else:
        seam = Seam(mesh, body.inside, np.stack([cut.cells, cut.facets], axis=2), material, penalty)
    forms = Forms(element, body, seam)
    forms.embeddings = [
        _embedding(each.dofmap, space.dofmap, forms.parents(number))
        if number < 2
        else _embedding(
            each.dofmap,
            space.dofmap,
            cut.cells[:, number - 2],
            pairs.restriction(element)[:, number - 2],
        )
        for number, each in enumerate(forms.spaces)
    ]
    return forms
