"""A multiscale basis B with a few further functions E, such as the wells' exact responses.

They are made orthonormal in energy, and orthogonal to B. The stiffness matrix of [B E] is then
that of B beside an identity.
"""

from typing import Any

import numpy as np
import scipy.sparse

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.lod.method import CoarseSolver
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total


def beyond(coarse: CoarseSolver, functions: Array) -> Array:
    """Return the E that span what B lacks of some functions of about unit energy. Collective."""
    model, levels = coarse.model, coarse.model.null_space
    if functions.shape[1] == 0:
        return functions
    rest = functions - coarse.correction(model.stiffness @ functions)
    if levels.count:
        rest -= levels.basis @ total(model.comm, levels.means.T @ rest)
    energies, mixtures = np.linalg.eigh(total(model.comm, rest.T @ (model.stiffness @ rest)))
    kept = energies > 1e-12  # less is round-off
    return rest @ (mixtures[:, kept] / np.sqrt(energies[kept]))  # type: ignore[no-any-return]


class Enriched:
    """An engine on [B E], for time steps. The last rank owns the rows of E. All is collective.

    Args:
        engine: The engine on B, which answers all that does not depend on the basis.
        added: E at the local unknowns.
    """

    def __init__(self, engine: Any, added: Array) -> None:
        self._engine, self._added, self._comm = engine, added, engine.model.comm
        self._own = slice(None if self._comm.rank == self._comm.size - 1 else 0)

    def __getattr__(self, name: str) -> Any:
        """Pass a question on to the engine."""
        return getattr(self._engine, name)

    def _bordered(self, rows: Any, border: Array, corner: Array) -> Any:
        """Return the owned rows of [[rows, border], [borderᵀ, corner]]."""
        last = np.hstack([np.vstack(self._comm.allgather(border)).T, corner])[self._own]
        upper = scipy.sparse.hstack([rows, scipy.sparse.csr_array(border)], format="csr")
        return scipy.sparse.vstack([upper, scipy.sparse.csr_array(last)], format="csr")

    def stiffness_rows(self) -> Any:
        """Return the owned rows of the stiffness matrix."""
        rows, count = self._engine.stiffness_rows(), self._added.shape[1]
        return self._bordered(rows, np.zeros((rows.shape[0], count)), np.eye(count))

    def volume_rows(self, operator: Operator) -> Any:
        """Return those of a volume term."""
        image = operator @ self._added
        corner = total(self._comm, self._added.T @ image)
        return self._bordered(
            self._engine.volume_rows(operator), self._engine.restrict(image), corner
        )

    def expand(self, coefficients: Array) -> Array:
        """Apply [B E] to owned rows."""
        count = len(coefficients) - len(range(self._added.shape[1])[self._own])
        weights = self._comm.bcast(coefficients[count:], root=self._comm.size - 1)
        return self._engine.expand(coefficients[:count]) + self._added @ weights  # type: ignore[no-any-return]

    def _with_added(self, restricted: Array, load: Any) -> Array:
        return np.vstack([restricted, total(self._comm, (load.T @ self._added).T)[self._own]])

    def restrict(self, load: Array) -> Array:
        """Apply its transpose to this rank's part of loads."""
        return self._with_added(self._engine.restrict(load), load)

    @property
    def restricted_wells(self) -> Array:
        """The same for the wells' loads, if the engine has them."""
        return self._with_added(self._engine.restricted_wells, self._engine.wells.loads)


def for_steps(engine: Any, mass: Operator, lengths: Array) -> Any:
    """Return the engine for some time steps. Collective.

    If it has `added` the wells' steady responses, the basis also gets their responses to one step
    from rest: of the shortest length, and of one between that and the whole span.
    """
    if getattr(engine, "added", None) is None or not engine.wells.completions:
        return engine
    model, shortest, span, parts = engine.model, lengths.min(), lengths.sum(), [engine.added]
    for length in [shortest, np.sqrt(shortest * span) / 2][: 1 + (span > 20 * shortest)]:
        operator = model.stiffness.plus(1 / length, mass)
        found = engine.responses_with(operator)
        sizes = total(model.comm, np.einsum("ij,ij->j", found, operator @ found))
        parts.append(found / np.sqrt(np.where(sizes > 0, sizes, np.inf)))
    return Enriched(engine, beyond(engine, np.hstack(parts)))
