"""Fine matrices, kept by coarse cell.

Every coarse cell of Ω₂ has the same sparsity, so its matrix is one row of values. A matrix here is
a rank's own part of the sum: it maps values at the local unknowns to this rank's part of a load.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import scipy.sparse

from felod_dolfinx.linalg.costs import BLOCK
from felod_dolfinx.linalg.vectors import row_times
from felod_dolfinx.mesh import simplex
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.problem.coefficient import unit_tensors
from felod_dolfinx.runtime.arrays import Array, Sparse, sum_blocks

#: Maps simplices' corners and a number of components to the local matrix of each component.
ElementMatrices = Callable[[Array, int], Array]
_LANES = (0,), (0,) * BLOCK


def stiffness_element(corners: Array, components: int) -> Array:
    """Return the matrices of (A∇u, ∇v) for each simplex and each entry of A."""
    slopes = simplex.gradients(corners)[:, None]
    products = slopes @ unit_tensors(components, corners.shape[2]) @ slopes.mT
    return products * simplex.volumes(corners)[:, None, None, None]


def mass_element(corners: Array, components: int) -> Array:
    """Return the matrices of (u, v) for each simplex; further components lump at one corner."""
    count = corners.shape[1]
    identity = np.eye(count)
    patterns = [(1 + identity) / (count * (count + 1)), *(np.diag(row) for row in identity)]
    return np.array(patterns[:components]) * simplex.volumes(corners)[:, None, None, None]


def assemble_cells(
    element: ElementMatrices, corners: Array, values: Array, dofs: Array, size: int
) -> Sparse:
    """Assemble a sparse matrix over any simplices."""
    blocks = np.empty((len(dofs), dofs.shape[1], dofs.shape[1]))
    for start in range(0, len(dofs), 2**16):
        part = slice(start, start + 2**16)
        local = element(corners[part], values.shape[1])
        blocks[part] = np.einsum("ck,ckij->cij", values[part], local)
    return sum_blocks(blocks, dofs, size)


@numba.njit(cache=True)
def _accumulate(
    values: Array, first: Array, tables: Array, shape_of: Array, slots: Array, stencils: Array
) -> None:
    for cell in range(len(first)):
        stencil = stencils[cell]
        for child in range(len(shape_of)):
            for component in range(values.shape[1]):
                value = values[first[cell] + child, component]
                table = tables[cell, shape_of[child], component]
                for entry in range(slots.shape[1]):
                    stencil[np.uint32(slots[child, entry])] += value * table[entry]


def lattice_stencils(
    mesh: TwoScaleMesh, element: ElementMatrices, values: Array, cells: Array
) -> Array:
    """Return the entries of the lattice's matrix in some owned coarse cells of Ω₂."""
    lattice, dim = mesh.lattice, mesh.dim
    stencils = np.zeros((len(cells), len(lattice.indices)))
    first = mesh.first_fine_cells(cells)
    slots = lattice.slots.reshape(len(lattice.cells), -1)
    for start in range(0, len(cells), 4096):
        part = slice(start, start + 4096)
        corners = mesh.topology.corners[cells[part]]
        shapes = (lattice.shapes @ (corners - corners[:, :1])[:, None]).reshape(-1, dim + 1, dim)
        tables = element(shapes, values.shape[1]).reshape(
            len(corners), -1, values.shape[1], (dim + 1) ** 2
        )
        _accumulate(values, first[part], tables, lattice.shape_of, slots, stencils[part])
    return stencils


def inner_matrix(mesh: TwoScaleMesh, element: ElementMatrices, values: Array) -> Sparse:
    """Assemble the volume term over the owned cells of Ω₁."""
    cells = mesh.fine_cells_in(mesh.inside)
    dofs = mesh.cells[cells]
    return assemble_cells(element, mesh.x[dofs], values[cells], dofs, mesh.dofs.size)


@numba.njit(cache=True)
def _multiply(
    indptr: Array, indices: Array, stencils: Array, dofs: Array, x: Array, result: Array
) -> None:
    local = np.empty(dofs.shape[1])
    for cell in range(len(dofs)):
        stencil = stencils[cell]
        for column in range(x.shape[1]):
            for node in range(len(local)):
                local[node] = x[dofs[cell, node], column]
            for node in range(len(local)):
                value = 0.0
                for entry in range(np.uint32(indptr[node]), np.uint32(indptr[node + 1])):
                    value += stencil[entry] * local[np.uint32(indices[entry])]
                result[dofs[cell, node], column] += value


@numba.njit(cache=True)
def _multiply_block(
    indptr: Array, indices: Array, stencils: Array, dofs: Array, x: Array, result: Array
) -> None:
    """Do the same across a `BLOCK` of columns."""
    sums, columns = np.empty(BLOCK), np.empty(len(indices), np.int32)
    for cell in range(len(dofs)):
        for entry in range(len(indices)):
            columns[entry] = dofs[cell, indices[entry]]
        for node, dof in enumerate(dofs[cell]):
            row_times((indptr, columns, stencils[cell]), _LANES, node, x, sums)
            for lane in range(BLOCK):
                result[dof, lane] += sums[lane]


@numba.njit(cache=True)
def _entries(
    stencils: Array, dofs: Array, rows: Array, columns: Array, diagonal: Array
) -> tuple[Array, Array, Array]:
    """List the lattices' entries, but for the round-off that right angles leave of zeros."""
    values, at, count = np.empty(stencils.size), np.empty((2, stencils.size), np.int32), 0
    for cell in range(len(dofs)):
        stencil = stencils[cell]
        for entry in range(len(rows)):
            i, j = rows[entry], columns[entry]
            if abs(stencil[entry]) > 1e-15 * min(stencil[diagonal[i]], stencil[diagonal[j]]):
                values[count] = stencil[entry]
                at[0, count] = dofs[cell, i]
                at[1, count] = dofs[cell, j]
                count += 1
    return values[:count], at[0, :count], at[1, :count]


@dataclass(frozen=True)
class FineOperator:
    """The sum of the lattice matrices in Ω₂, the volume term in Ω₁, and the terms on Γ."""

    mesh: TwoScaleMesh
    stencils: Array
    inner: Any
    facet_matrices: Array | None = None

    @functools.cached_property
    def interface(self) -> Sparse:
        """The sum of the matrices of the facets on Γ, or None."""
        mesh = self.mesh
        dofs = mesh.cells[mesh.interface.cells].reshape(-1, 2 * mesh.dim + 2)
        return (
            None
            if self.facet_matrices is None
            else sum_blocks(self.facet_matrices, dofs, mesh.dofs.size)
        )

    def on_cell(self, position: int) -> Sparse:
        """Return the lattice's matrix in an owned cell of Ω₂."""
        lattice = self.mesh.lattice
        return scipy.sparse.csr_array((self.stencils[position], lattice.indices, lattice.indptr))

    def __matmul__(self, x: Array) -> Array:
        """Apply the operator to each column of `x`."""
        x, lattice = np.ascontiguousarray(x), self.mesh.lattice
        result = self.inner @ x
        if self.interface is not None:
            result += self.interface @ x
        multiply = _multiply_block if x.shape[1] == BLOCK and x.dtype == float else _multiply
        multiply(lattice.indptr, lattice.indices, self.stencils, self.mesh.outer_dofs, x, result)
        return result

    def plus(self, factor: float, volume: "FineOperator") -> "FineOperator":
        """Return this operator plus a multiple of a volume term."""
        stencils = self.stencils + factor * volume.stencils
        inner = self.inner + factor * volume.inner
        return FineOperator(self.mesh, stencils, inner, self.facet_matrices)

    def diagonal(self) -> Array:
        """Return this rank's part of the volume term's diagonal."""
        lattice = self.mesh.lattice
        own = lattice.indices == np.repeat(np.arange(lattice.size), np.diff(lattice.indptr))
        entries = self.mesh.outer_dofs.ravel(), self.stencils[:, own].ravel()
        return self.inner.diagonal() + np.bincount(*entries, minlength=self.mesh.dofs.size)

    def to_sparse(self) -> Sparse:
        """Return this rank's part as a SciPy CSR matrix."""
        lattice, dofs = self.mesh.lattice, self.mesh.outer_dofs
        rows = np.arange(lattice.size).repeat(np.diff(lattice.indptr))
        diagonal = np.flatnonzero(lattice.indices == rows)
        values, *at = _entries(self.stencils, dofs, rows, lattice.indices, diagonal)
        inner = self.inner if self.interface is None else self.inner + self.interface
        return inner + scipy.sparse.csr_array((values, tuple(at)), inner.shape)
