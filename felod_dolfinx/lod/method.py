"""The method, from top to bottom.

Numbers in brackets are the equations of the paper. The fine model gives a form a = Σ_T a_T over
the coarse cells T, coarse functions v, and constraints C, which stand for the interpolation (3.3).
The fine scales of (3.4) are W = {w : w = 0 in Ω₁ and at fixed values, C w = 0}.

1. Condense each coarse cell of Ω₂, with its right-hand sides.
2. On the patch of each cluster K, solve (3.14) for the correctors q_K.
3. The basis functions are v - Σ_K q_K(v) as in (3.16), and the data's g - Σ_K q_K(g, ℓ).
4. Sum their Galerkin matrix, that of (3.17).
5. Online, solve with that matrix: `MultiscaleSpace`.
"""

import functools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from felod_dolfinx.decomposition.interface import Condensation, CondensedCell
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.lod import galerkin
from felod_dolfinx.lod.basis import Basis, Block, blocks_by_rank
from felod_dolfinx.lod.cell_store import CellStore
from felod_dolfinx.lod.functions import DataFunctions, Functions
from felod_dolfinx.lod.patch_ksp import patch_ksp
from felod_dolfinx.lod.patches import Layout, Patch
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.runtime.arrays import Array, Sparse, distinct
from felod_dolfinx.runtime.environment import require_memory
from felod_dolfinx.runtime.parallel import exchange, on_all_ranks
from felod_dolfinx.runtime.progress import Progress

#: From a patch to the numbers of its cluster's functions and, in columns, their correctors.
PatchSolver = Callable[[Patch], tuple[Array, Array]]
#: Makes one from a model, its functions, the cells of this rank's patches, and options.
PatchSolverMaker = Callable[..., PatchSolver]


# Step 1 ------------------------------------------------------------------------------------------


def _right_hand_sides(
    functions: Functions, position: int, cell: CondensedCell
) -> tuple[Array, Array]:
    """Return the numbers of a cell's functions g, and a_T(g, ·) - ℓ without its interior."""
    local = functions.of(position)
    interior, (multipliers, own) = local.element.interior, cell.constraints.shape
    skeleton, g = own - interior, local.values
    size = skeleton + multipliers

    # The condensed matrix is that of [[A, Cᵀ], [C, 0]], which maps (g, 0) to (A g, C g). Condensing
    # that image needs g on the skeleton alone. So (A g, 0) condenses to the same less (0, C g).
    result = cell.matrix[:size, :skeleton] @ g[interior:own] + cell.matrix[:size, size:] @ g[own:]
    result[skeleton:] -= cell.constraints @ g[:own]

    # A load condenses to ℓ_S - [A_IS, C_Iᵀ]ᵀ A_II⁻¹ ℓ_I.
    if local.loads is not None:
        result[:skeleton] -= local.loads[interior:own]
        if len(loaded := np.flatnonzero(local.loads[:interior].any(axis=0))):
            result[:, loaded] += cell.of_load(local.loads[:interior, loaded])[:size]
    return local.numbers, result


# Step 2 ------------------------------------------------------------------------------------------


def _solve_patch(
    store: CellStore, options: SolverOptions, definite: bool, patch: Patch
) -> tuple[Array, Array]:
    """Return the numbers of a cluster's functions, and their correctors on the patch's skeletons.

    This is (3.14), summed over the cluster K. The corrector q and its multipliers μ solve, for
    all w that vanish outside the patch,

        a(q, w) + μ·C w = Σ_{T in K} a_T(g, w) - ℓ_T(w),        C q = 0.
    """
    sides = [store.right_hand_sides[cell] for cell in patch.centre.tolist()]
    numbers = distinct(np.concatenate([own for own, _ in sides]))
    rhs = np.zeros((patch.size + 1, len(numbers)), order="F")  # the last row takes index -1
    for cell, (own, values) in zip(np.searchsorted(patch.cells, patch.centre), sides, strict=True):
        rhs[patch.index[cell][:, None], np.searchsorted(numbers, own)] += values
    if len(numbers) == 0 or patch.size == 0:
        return numbers, rhs[:-1]
    return numbers, patch_ksp(store, patch, options, definite=definite).solve(rhs[:-1])


def needed_bytes(layout: Layout, clusters: Array, cells: Array) -> float:
    """Estimate the memory for a rank's clusters, and for some condensed cells."""
    blocks = layout.sizes[clusters] * layout.columns[clusters]
    sizes = layout.cells.condensed_sizes[cells]
    return 8.0 * float((sizes**2.0).sum() + blocks.sum() + 4 * blocks.max(initial=0))


@dataclass(frozen=True)
class Correctors:
    """How the correctors are computed.

    Attributes:
        layout: The patches.
        options: Those of their KSPs.
        other_solver: Makes a patch solver that does without condensation.
    """

    layout: Layout
    options: SolverOptions
    other_solver: PatchSolverMaker | None = None

    def compute(
        self,
        model: FineModel,
        condensation: Condensation,
        functions: Functions,
        clusters: Array,
        progress: Progress | None = None,
    ) -> tuple[list[Block], CellStore]:
        """Solve on the patches of some clusters, which the ranks share out. Collective.

        Returns:
            The correctors on this rank's cells, and the condensed cells of those patches.
        """
        comm, parts, layout = model.comm, model.decomposition, self.layout
        own = layout.assign(clusters, comm.size)[comm.rank]
        active, needed = layout.cells_of(clusters), layout.cells_of(own)
        matrix = 50 * layout.matrix_entries() / comm.size  # with its copies and its factor
        remedy = "Lower the layers, the refinement or the size of the fine region, or add machines."
        require_memory(
            comm, needed_bytes(layout, own, needed) + matrix, "The offline stage", remedy
        )

        solve: PatchSolver
        if self.other_solver is None:
            store = CellStore(
                parts, condensation, active, needed, functools.partial(_right_hand_sides, functions)
            )
            solve = functools.partial(_solve_patch, store, self.options, model.must_be_definite)
        else:
            store = CellStore(parts, condensation, active, needed[:0])
            solve = self.other_solver(model, functions, needed, self.options)
        outgoing = defaultdict(list)
        with on_all_ranks(comm):
            for done, cluster in enumerate(own.tolist(), start=1):
                patch = layout.patch(cluster)
                for rank, block in blocks_by_rank(parts.cells.ranges, patch, *solve(patch)):
                    outgoing[rank].append(block)
                if progress is not None:
                    progress(done, len(own))
        return [block for part in exchange(comm, outgoing).values() for block in part], store

    def of_data(
        self, model: FineModel, condensation: Condensation, data: DataFunctions
    ) -> tuple[list[Block], int]:
        """Correct data alone; return the correctors and the number of patches. Collective."""
        parts = model.decomposition
        clusters = np.flatnonzero(self.layout.clusters @ parts.cells_holding(data.support))
        functions = Functions(parts, data, coarse=False)
        return self.compute(model, condensation, functions, clusters)[0], len(clusters)


# Steps 3 and 4 -----------------------------------------------------------------------------------


@dataclass(frozen=True)
class OfflineStage:
    """A basis B and its stiffness matrix: the offline stage. All methods are collective.

    Attributes:
        model: The fine model.
        correctors: How the correctors are computed.
        basis: The basis, with the data's functions.
        outer_rows: The owned rows of Bᵀ A B over Ω₂ and Γ.
        peak: The largest that each of its diagonal entries has been since it was summed afresh.
        solved: The number of patch problems that were solved to make this space.
        cells: Its condensed cells, if they are kept for the patches of the iteration.
    """

    model: FineModel
    correctors: Correctors
    basis: Basis
    outer_rows: Sparse
    peak: Array | None = None
    solved: int = 0
    cells: CellStore | None = None

    @classmethod
    def build(
        cls,
        model: FineModel,
        correctors: Correctors,
        data: DataFunctions,
        progress: Progress | None = None,
        keep_cells: bool = False,
    ) -> "OfflineStage":
        """Take steps 1 to 4."""
        parts, layout = model.decomposition, correctors.layout
        condensation, clusters = parts.condensation(model.stiffness), np.arange(len(layout))
        blocks, store = correctors.compute(
            model, condensation, Functions(parts, data), clusters, progress
        )
        # (3.15) and (3.16): B v = v - Σ_K q_K(v).
        basis = Basis(parts, condensation, data, blocks)
        # The matrix of (3.17): Bᵀ A B = Σ_T Bᵀ A_T B.
        rows = galerkin.outer_rows(basis, layout, parts.outer, store.energy)
        return cls(
            model, correctors, basis, rows, solved=len(layout), cells=store if keep_cells else None
        )

    def corrected(self, data: DataFunctions) -> tuple[Array, int]:
        """Return g - Σ_K q_K(g, ℓ) for other pairs (g, ℓ), and the number of patches solved."""
        parts, condensation = self.model.decomposition, self.basis.condensation
        blocks, solved = self.correctors.of_data(self.model, condensation, data)
        return Basis(parts, condensation, data, blocks).expand(None, np.eye(data.count)), solved
