"""The fine model of a bilinear form at the present values of its coefficients."""

import functools
from typing import Any

from mpi4py import MPI

import numpy as np

from felod_dolfinx.decomposition.algebraic import AlgebraicDecomposition
from felod_dolfinx.decomposition.interface import FineModel
from felod_dolfinx.decomposition.shares import SharedOperator
from felod_dolfinx.mesh.cover import Cover
from felod_dolfinx.models.form import checks
from felod_dolfinx.models.form.null_space import GivenNullSpace
from felod_dolfinx.models.form.terms import FormTerms
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total


class FormModel(FineModel):
    """A checked operator. The constructor and the methods are collective.

    Args:
        terms: The form.
        cover: The coarse cells over its mesh.
        decomposition: Its unknowns by coarse cell.
        fixed: The mask of those with a fixed value.
        null_basis: The functions that it gives no energy.
    """

    must_be_definite = True

    def __init__(
        self,
        terms: FormTerms,
        cover: Cover,
        decomposition: AlgebraicDecomposition,
        fixed: Array,
        null_basis: Array,
    ) -> None:
        self.cover, self._decomposition, self.fixed = cover, decomposition, fixed
        self.comm, self.dofs, self.changed = cover.comm, cover.dofs, decomposition.outer
        self._stiffness = self.operator_of(terms, "a")
        decomposition.share_loads_like(self._stiffness)
        self._null_space = GivenNullSpace(null_basis, self.dofs, self._stiffness, fixed)
        x = (cover.x - np.pad(cover.bounds.mean(axis=0), (0, 3 - cover.bounds.shape[1]))) / np.ptp(
            cover.bounds, axis=0
        ).max()
        self.free_size = int(total(self.comm, (~fixed[: self.dofs.owned]).sum()))
        checks.require_no_other_null_space(self, x, cover.components)

    def operator_of(self, terms: FormTerms, name: str) -> SharedOperator:
        """Assemble a symmetric form on the same space."""
        partition = self.cover.partition
        operator = self._decomposition.assemble(terms.matrices(partition.copies))
        checks.require_symmetric(self, operator.local, partition.dof_of, name)
        return operator.symmetrised()

    @property
    def decomposition(self) -> AlgebraicDecomposition:
        """The unknowns by coarse cell."""
        return self._decomposition

    @property
    def stiffness(self) -> SharedOperator:
        """A, with no boundary condition applied."""
        return self._stiffness

    @property
    def null_space(self) -> GivenNullSpace:
        """Its null space."""
        return self._null_space

    @functools.cached_property
    def diagonal(self) -> Array:
        """A's diagonal at the owned unknowns."""
        return self.dofs.summed(self._stiffness.diagonal())

    def contrast(self) -> float:
        """Return the ratio of the largest to the smallest diagonal entry off the boundary."""
        counted = ~self.fixed[: self.dofs.owned]
        largest = self.comm.allreduce(self.diagonal.max(where=counted, initial=0.0), op=MPI.MAX)
        least = self.comm.allreduce(self.diagonal.min(where=counted, initial=np.inf), op=MPI.MIN)
        return max(1.0, float(largest / least))

    def energies(self, values: Array) -> Any:
        """Return each coarse cell's share of a(u, u), on every rank."""
        partition = self.cover.partition
        copies = values[partition.dof_of]
        shares = np.bincount(
            partition.cell_of, copies * (self._stiffness.local @ copies), len(partition)
        )
        return self.comm.allreduce(shares)

    def fingerprints(self) -> dict[str, Array]:
        """Return the sums of the mesh, the fixed boundary and the matrix."""
        return self._decomposition.fingerprints(self._stiffness)
