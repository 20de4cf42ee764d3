"""The offline stage of the compact basis, from top to bottom.

The basis of `lod/method.py` is accurate by itself, and dense. This one is rough, and as sparse
as the fine matrix. A few steps of conjugate gradients do the rest.

1. Lay a grid of cells that are three or four fine ones wide.
2. For each cell T and its hats v, assemble a_T(v, ·).
3. On the patch of T, which reaches half a cell further, solve (3.14) for the correctors q_T(v).
4. The basis functions are v - Σ_T q_T(v) as in (3.16), with the Galerkin matrix of (3.17).
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.error_bound import Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.multilevel.correctors import Patches, corrections, element_loads
from felod_dolfinx.multilevel.cycle import Cycle, irregular
from felod_dolfinx.multilevel.grid import grid_for, keys_of, neighbourhoods
from felod_dolfinx.runtime.arrays import Array, axes_of
from felod_dolfinx.runtime.environment import require_memory
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import bounding_box

#: H/h for a scalar, and for several components, whose stiff grains can also rotate.
_RATIOS = 4, 3
#: Patches may hold so many times the nodes that they would on a uniform mesh.
_CROWDING = 16


@dataclass(frozen=True)
class Nodes:
    """The nodes of a fine space.

    Attributes:
        index: Their numbering.
        x: The local ones' coordinates, along the axes on which the mesh has an extent.
        keys: Whole numbers that order the owned ones alike on any number of ranks.
        components: The unknowns at each.
        axes: Those of the coordinates.
    """

    index: LocalIndex
    x: Array
    keys: Array
    components: int
    axes: Array

    @classmethod
    def of(cls, comm: MPI.Comm, space: dolfinx.fem.FunctionSpace) -> "Nodes":
        """Find those of a space. Collective."""
        index, x = LocalIndex.of_map(comm, space.dofmap.index_map), space.tabulate_dof_coordinates()
        bounds = bounding_box(comm, x)
        axes = axes_of(bounds)
        apart = x = np.ascontiguousarray(x[:, axes])
        if space.ufl_element().discontinuous:  # nodes at one place differ in their cells
            cells, apart = space.dofmap.list, x.copy()
            apart[cells] += (x[cells].mean(axis=1, keepdims=True) - x[cells]) / 7
        keys = keys_of(bounds[:, axes], apart[: index.owned])
        return cls(index, x, keys, space.dofmap.bs, axes)

    @functools.cached_property
    def irregular(self) -> Array:
        """Values between 1 and 2 at the owned unknowns, the same on any number of ranks."""
        return irregular(self.keys, self.components)


def build_cycle(
    nodes: Nodes,
    matrix: BlockMatrix,
    free: Array,
    terms: Iterable[tuple[Array, Array]],
    options: PetscOptions,
) -> tuple[Cycle, int]:
    """Take steps 1 to 4, and return the preconditioner and the number of patches. Collective.

    Args:
        nodes: The fine nodes.
        matrix: A, whose entries should be of size one.
        free: The mask of the local nodes' free unknowns.
        terms: Chunks of this rank's terms of A, each with its nodes and its matrix.
        options: The PETSc options.

    Raises:
        Stalled: If the mesh is too strongly graded for a grid of equal cells.
    """
    index, n, dim = nodes.index, nodes.components, nodes.x.shape[1]
    x, own_free, ratio = nodes.x[: index.owned], free[: index.owned], _RATIOS[n > 1]
    needed = 8 * n**2 * index.size * (4**dim + 6 * 3**dim)
    require_memory(index.comm, needed, "The offline stage", "Use a coarser mesh, or add machines.")

    lower, reaches = neighbourhoods(matrix.offsets, matrix.indices, matrix.columns.with_ghosts(x))
    grid = grid_for(index.comm, x, reaches, ratio)
    loads, cells = element_loads(grid, nodes.x, free, terms)
    patches = Patches(grid, index, cells, x, lower, nodes.keys)
    if patches.crowding > _CROWDING * (2 * ratio) ** dim:
        raise Stalled("needs a mesh that is less graded")
    loads = index.summed_in_place(loads)
    windows = corrections(patches, matrix, own_free, loads, options.only_for("patch"))
    del loads
    cycle = Cycle(matrix, own_free, x, nodes.keys, grid, windows, options.of("coarse"))
    return cycle, patches.count
