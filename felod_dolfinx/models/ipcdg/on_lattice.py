"""The IPCDG problem (2.7) on the two-scale lattice."""

import dataclasses
import functools
import math

import numpy as np
import scipy.sparse

from felod_dolfinx.mesh.two_scale import TwoScaleMesh
from felod_dolfinx.models.ipcdg.coercivity import (
    is_surely_coercive,
    warn_if_indefinite,
    warn_if_overpenalised,
)
from felod_dolfinx.models.ipcdg.facets import facet_matrices
from felod_dolfinx.models.ipcdg.fingerprint import fingerprints
from felod_dolfinx.models.ipcdg.forms import Penalty
from felod_dolfinx.models.ipcdg.lattice import operators
from felod_dolfinx.models.ipcdg.lattice.decomposition import LatticeDecomposition
from felod_dolfinx.models.ipcdg.lattice.operators import (
    ElementMatrices,
    FineOperator,
    stiffness_element,
)
from felod_dolfinx.models.ipcdg.system import FineSystem
from felod_dolfinx.problem.coefficient import as_tensors
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array, Sparse, scrambled
from felod_dolfinx.runtime.parallel import on_all_ranks, total


class LatticeSystem(FineSystem):
    """Keeps the volume term in closed form, and takes the terms on Γ from their UFL forms.

    Attributes:
        fixed_entities: The mask of the coarse entities that have a fixed value.
    """

    mesh: TwoScaleMesh

    def __init__(
        self,
        problem: DiffusionProblem,
        penalty: Penalty,
        well_model: str = "green",
        previous: "LatticeSystem | None" = None,
    ) -> None:
        super().__init__(problem, penalty, well_model, previous)
        mesh = self.mesh
        self.fixed_entities = mesh.topology.closure(problem.fixed_facets)
        self.definite = is_surely_coercive(problem, penalty)
        self.indefinite = not self.definite and warn_if_indefinite(
            mesh, self.coefficient, penalty, self.fixed
        )
        warn_if_overpenalised(problem, penalty)
        if previous is not None:
            self.decomposition = previous.decomposition
            self.changed = self._changed_cells(previous.coefficient)
            if not problem.exchanges:
                self.stiffness = self._changed(previous.stiffness, self.changed)

    def _changed_cells(self, before: Array) -> Array:
        """Return the owned cells of Ω₂ in whose combined element T̃ the coefficient differs."""
        mesh, after = self.mesh, self.coefficient
        if before.shape != after.shape:
            before, after = as_tensors(before, mesh.dim), as_tensors(after, mesh.dim)
        fine = np.unique(np.flatnonzero(before != after) // math.prod(before.shape[1:]))
        across = mesh.interface.parent[np.isin(mesh.interface.cells[:, 0], fine)]
        return np.intersect1d(mesh.outer, np.concatenate([mesh.parent[fine], across]))

    def _changed(self, old: FineOperator, changed: Array) -> FineOperator:
        """Return the matrix, given one that differs in Ω₁ and in the changed cells alone."""
        mesh, stencils, facets = self.mesh, old.stencils, old.facet_matrices
        if len(changed):
            stencils = stencils.copy()
            rows = np.searchsorted(mesh.outer, changed)
            stencils[rows] = operators.lattice_stencils(
                mesh, stiffness_element, self.coefficient, changed
            )
        if total(self.comm, np.isin(mesh.interface.parent, changed).any()):
            facets = self._facet_matrices()
        return FineOperator(
            mesh,
            stencils,
            operators.inner_matrix(mesh, stiffness_element, self.coefficient),
            facets,
        )

    def _facet_matrices(self) -> Array:
        mesh, cut = self.mesh, self.mesh.interface
        sides = mesh.x[mesh.cells[cut.cells]], cut.facets, self.coefficient[cut.cells]
        with on_all_ranks(self.comm):
            return facet_matrices(*sides, cut.pieces, self.penalty)

    @functools.cached_property
    def decomposition(self) -> LatticeDecomposition:  # type: ignore[override]
        """The unknowns by coarse cell."""
        return LatticeDecomposition(self.mesh, self.fixed_entities)

    @functools.cached_property
    def stiffness(self) -> FineOperator:  # type: ignore[override]
        """The matrix of a(u, v), with no boundary condition applied."""
        volume = self.with_exchanges(self.volume_term(stiffness_element, self.coefficient))
        return dataclasses.replace(volume, facet_matrices=self._facet_matrices())

    def volume_term(self, element: ElementMatrices, values: Array) -> FineOperator:
        """Assemble a volume term with one row of `values` for each fine cell."""
        mesh = self.mesh
        stencils = operators.lattice_stencils(mesh, element, values, mesh.outer)
        return FineOperator(mesh, stencils, operators.inner_matrix(mesh, element, values))

    def lift(self, values: Array | Sparse) -> Sparse:
        """Extend columns of boundary values into Ω₂ by the hats of the coarse vertices."""
        mesh = self.mesh
        touching = np.flatnonzero(self.fixed[mesh.outer_dofs[:, mesh.lattice.corners]].any(axis=1))
        values = scipy.sparse.csc_array(values)
        extended = (mesh.hats(touching) @ values).tocoo()
        extended.data[self.fixed[extended.row]] = 0.0
        return scipy.sparse.csc_array(values + extended)

    def fingerprints(self) -> dict[str, Array]:
        """Return the sums of the mesh, the fixed boundary and the coefficient."""
        found = fingerprints(self.mesh, self.coefficient, self.fixed_entities)
        if self.problem.exchanges:
            mesh = self.mesh
            rows = self.exchange_rows @ scrambled(np.arange(self.mesh.dim + 2) ** 2)
            rows *= scrambled(mesh.cell_index.first + np.arange(len(rows)))
            sums = total(self.comm, np.bincount(mesh.parent[: len(rows)], rows, len(mesh.inside)))
            logarithms = np.log(sums, out=0 * sums, where=sums > 0)
            found["coefficient"] = np.column_stack([found["coefficient"], logarithms])
        return found
