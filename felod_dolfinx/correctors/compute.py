"""Running the patch problems over the ranks, and sending the correctors to their cells."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from felod_dolfinx.correctors.condensation import CondensedCells, Condenser
from felod_dolfinx.correctors.condensed import CondensedPatchSolver
from felod_dolfinx.correctors.functions import CoarseIndex, Functions, Particulars
from felod_dolfinx.correctors.interiors import Interiors
from felod_dolfinx.correctors.patches import Layout, Patch
from felod_dolfinx.correctors.submesh import SubmeshPatchSolver
from felod_dolfinx.ipcdg.system import FineSystem
from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import require_memory
from felod_dolfinx.runtime.options import SolverOptions
from felod_dolfinx.runtime.parallel import exchange, on_all_ranks, owners_of

PATCH_SOLVERS = ("condensed", "submesh")
Progress = Callable[[int, int], None]


class PatchSolver(Protocol):
    """What a patch solver offers."""

    def solve(self, patch: Patch) -> tuple[Array, Array]:
        """Return the numbers of the cluster's functions, and a corrector for each.

        A corrector is a column with a row for each of the patch's `dofs` and `vertices`.
        """


@dataclass(frozen=True)
class Block:
    """The correctors of one cluster, on the cells of one rank.

    Attributes:
        cluster: The cluster's number.
        rows: Ascending global rows: fine unknowns, then `multiplier_rows`.
        columns: The ascending numbers of the functions.
        values: A dense matrix.
    """

    cluster: int
    rows: Array
    columns: Array
    values: Array


def multiplier_rows(mesh: TwoScaleMesh, cells: Array) -> Array:
    """Return the global rows of the multipliers at the corners of coarse cells."""
    return mesh.numbering.size + cells[:, None] * (mesh.dim + 1) + np.arange(mesh.dim + 1)


def rows_in(mesh: TwoScaleMesh, patch: Patch, chosen: Array) -> tuple[Array, Array]:
    """Return the global rows of a patch in a mask of its cells, and the unknowns behind them."""
    nodes, corners = np.split(patch.index[chosen], [-mesh.dim - 1], axis=1)
    used = np.zeros(len(patch.dofs) + 1, dtype=bool)
    used[nodes] = True
    fine, held = np.flatnonzero(used[:-1]), corners >= 0
    rows = np.concatenate([patch.dofs[fine], multiplier_rows(mesh, patch.cells[chosen])[held]])
    return rows, np.concatenate([fine, corners[held]])


def needed_bytes(layout: Layout, clusters: Array, cells: int) -> float:
    """Estimate the memory for a rank's clusters, and for so many condensed cells."""
    lattice = layout.mesh.lattice
    core = lattice.size - lattice.interior + layout.mesh.dim + 1
    blocks = layout.sizes[clusters] * layout.columns[clusters]
    return 8.0 * (cells * core**2 + float(blocks.sum()) + 4 * float(blocks.max(initial=0)))


@dataclass(frozen=True)
class Correctors:
    """Computes correctors with one layout of patches and one kind of patch solver."""

    layout: Layout
    patch_solver: str
    options: SolverOptions

    def compute(
        self,
        system: FineSystem,
        condenser: Condenser,
        functions: Functions,
        clusters: Array,
        progress: Progress | None = None,
    ) -> tuple[list[Block], CondensedCells]:
        """Solve on the patches of some clusters. Collective.

        Returns:
            The correctors on this rank's cells, and the condensed cells of those patches.
        """
        mesh, layout = system.mesh, self.layout
        own = layout.assign(clusters, mesh.comm.size)[mesh.comm.rank]
        active, needed = layout.cells_of(clusters), layout.cells_of(own)
        matrix = 50 * layout.matrix_entries() / mesh.comm.size  # with its copies and its factor
        remedy = "Lower the layers, the refinement or the size of the fine region, or add machines."
        require_memory(
            mesh.comm, needed_bytes(layout, own, len(needed)) + matrix, "The offline stage", remedy
        )
        solver: PatchSolver
        if self.patch_solver == "condensed":
            cells = CondensedCells(condenser, active, needed, functions)
            solver = CondensedPatchSolver(cells, self.options)
        else:
            cells = CondensedCells(condenser, active, needed[:0])
            solver = SubmeshPatchSolver(system, functions, needed, self.options)
        outgoing = defaultdict(list)
        with on_all_ranks(mesh.comm):
            for done, cluster in enumerate(own.tolist(), start=1):
                patch = layout.patch(cluster)
                columns, values = solver.solve(patch)
                owners = owners_of(mesh.cell_ranges, patch.cells)
                for rank in set(owners.tolist()) if len(columns) else ():
                    rows, unknowns = rows_in(mesh, patch, owners == rank)
                    part = np.ascontiguousarray(values[unknowns])
                    outgoing[rank].append(Block(cluster, rows, columns, part))
                if progress is not None:
                    progress(done, len(own))
        return [block for part in exchange(mesh.comm, outgoing).values() for block in part], cells

    def of_particulars(
        self, system: FineSystem, index: CoarseIndex, interiors: Interiors, particulars: Particulars
    ) -> list[Block]:
        """Correct particular functions alone, with one more pass over the patches. Collective."""
        functions = Functions(system.mesh, index, particulars, basis=False)
        clusters = np.arange(len(self.layout))
        return self.compute(system, Condenser(system, interiors), functions, clusters)[0]
