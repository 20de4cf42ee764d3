"""A multiscale basis B with a few further functions E, such as the wells' exact responses.

They are made orthonormal in energy, and orthogonal to B. The stiffness matrix of [B E] is then
that of B beside an identity.
"""

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.lod.space import MultiscaleSpace
from felod_dolfinx.models.data import Load
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.models.space import Space
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.parallel import total


def of_unit_energy(model: FineModel, functions: Array, operator: Operator) -> Array:
    """Scale each column to the energy 1. Collective."""
    sizes = total(model.comm, np.einsum("ij,ij->j", functions, operator @ functions))
    return functions / np.sqrt(np.where(sizes > 0, sizes, np.inf))  # type: ignore[no-any-return]


class EnrichedSpace(Space):
    """The space of [B E]. The last rank owns the rows of E.

    Args:
        space: That of B.
        functions: Functions of about unit energy. E spans what B lacks of them.

    Attributes:
        added: E at the local unknowns.
    """

    def __init__(self, space: MultiscaleSpace, functions: Array) -> None:
        super().__init__(space.model, space.options)
        model = space.model
        self._space = space
        self._comm = model.comm

        for _ in range(2):  # where much cancels, a second pass removes the round-off of the first
            # What the functions have beyond their Galerkin projections is orthogonal to B.
            rest = functions - space.correction(model.stiffness @ functions)
            rest = model.null_space.removed_from(rest)
            gram = total(model.comm, rest.T @ (model.stiffness @ rest))
            energies, mixtures = np.linalg.eigh(gram)
            kept = energies > 1e-12  # less is round-off
            functions = rest @ (mixtures[:, kept] / np.sqrt(energies[kept]))
            if (energies[kept] > 1e-8).all():
                break
        self.added = functions
        self._own = functions.shape[1] if model.comm.rank == model.comm.size - 1 else 0

    def _bordered(self, rows: Sparse, border: Array, corner: Array) -> Sparse:
        """Return the owned rows of [[rows, border], [borderᵀ, corner]]."""
        last = np.hstack([np.vstack(self._comm.allgather(border)).T, corner])[: self._own]
        upper = scipy.sparse.hstack([rows, scipy.sparse.csr_array(border)], format="csr")
        return scipy.sparse.vstack([upper, scipy.sparse.csr_array(last)], format="csr")

    def stiffness_rows(self) -> Sparse:
        """Return the owned rows of the stiffness matrix."""
        rows, count = self._space.stiffness_rows(), self.added.shape[1]
        return self._bordered(rows, np.zeros((rows.shape[0], count)), np.eye(count))

    def galerkin_rows(self, operator: Operator) -> Sparse:
        """Return those of a volume term."""
        image = operator @ self.added
        corner = total(self._comm, self.added.T @ image)
        rows = self._space.galerkin_rows(operator)
        return self._bordered(rows, self._space.restrict(image), corner)

    def prolong(self, coefficients: Array) -> Array:
        """Apply [B E] to owned rows."""
        first, last = np.split(coefficients, [len(coefficients) - self._own])
        weights = self._comm.bcast(last, root=self._comm.size - 1)
        return self._space.prolong(first) + self.added @ weights  # type: ignore[no-any-return]

    def _with_added(self, restricted: Array, load: Array | Sparse) -> Array:
        return np.vstack([restricted, total(self._comm, (load.T @ self.added).T)[: self._own]])

    def restrict(self, load: Array) -> Array:
        """Apply its transpose to this rank's part of loads."""
        return self._with_added(self._space.restrict(load), load)

    @property
    def restricted_wells(self) -> Array:
        """The same for the wells' loads."""
        return self._with_added(self._space.restricted_wells, self.model.wells.loads)

    def solve(self, rhs: Array) -> Array:
        """Solve with the matrix of B, and with the identity."""
        first, last = np.split(rhs, [len(rhs) - self._own])
        return np.vstack([self._space.solve(first), last])

    def particular(self, load: Load) -> Array | None:
        """Return that of B."""
        return self._space.particular(load)

    @property
    def flow_tests(self) -> Array | Sparse:
        """Those of B."""
        return self._space.flow_tests
