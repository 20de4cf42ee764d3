"""The wells' exact responses, as further basis functions.

Let ψ be the fine solution for a unit pressure in one well and zero in all others, and e = ψ - ψ_ms
what the multiscale space lacks of it. The e are orthogonal to that space in energy. Once they are
orthonormal too, Galerkin's method on both together gives

    u = u_ms + Σ e ⟨ℓ - A p, e⟩,

where p is the data's function. If p has the wells' correctors, those for ψ's rates join the e.
The space now holds every flow that the wells alone drive. By reciprocity, the steady rates and bore
pressures are exact under any source too.
"""

from collections.abc import Callable

import numpy as np

from felod_dolfinx.decomposition.interface import Operator
from felod_dolfinx.lod.enriched import beyond
from felod_dolfinx.lod.method import CoarseSolver
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.bores import BoreSolver
from felod_dolfinx.solve.engine import Field, Load
from felod_dolfinx.solve.fine import FineEngine
from felod_dolfinx.wells.controls import Controls

#: The residual of the iterated ψ. The wells' results have about its square as their error.
TOLERANCE, TOLERANCE_IN_TIME = 1e-5, 1e-3


def unit_flows(fine: FineEngine, operator: Operator, count: int) -> tuple[Array, Array]:
    """Return the first so many ψ of A or of a time step's matrix, and their segments' rates."""
    fine.local, wells, zeros = operator.to_sparse(), fine.wells, np.zeros(count)
    bores, units = BoreSolver(fine), np.eye(len(wells.completions))
    load, values = Load(np.zeros((len(wells.well_of), count)), zeros, zeros), []
    for well in range(count):
        field, _ = bores.solve(load.column(well), Controls(units[well], np.ones(len(units), bool)))
        values.append(field.values())
    return np.hstack([np.empty((fine.system.dofs.size, 0)), *values]), load.rates


def well_functions(fine: FineEngine, coarse: CoarseSolver, solve: Callable[[Load], Field]) -> Array:
    """Return the orthonormal e at the local unknowns, in columns. Collective.

    `solve` is the multiscale solver, which adds the wells' correctors to that of `coarse`.
    """
    # With no fixed value, the same pressure in all wells drives nothing.
    system, count = fine.system, len(fine.wells.completions) - fine.system.null_space.count
    exact, rates = unit_flows(fine, system.stiffness, count)
    if rates.shape[1] == 0:
        return exact
    zeros = np.zeros(rates.shape[1])
    sizes = total(system.comm, np.einsum("ij,ij->j", exact, fine.wells.loads @ rates))
    parts = (
        [exact, solve(Load(rates, zeros, zeros)).values()] if fine.wells.outside.any() else [exact]
    )
    return beyond(
        coarse, np.hstack([part / np.sqrt(np.where(sizes > 0, sizes, np.inf)) for part in parts])
    )
