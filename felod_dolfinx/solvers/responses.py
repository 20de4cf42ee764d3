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

from felod_dolfinx.lod.enriched import beyond
from felod_dolfinx.lod.method import CoarseSolver
from felod_dolfinx.models.interface import Operator
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solvers.bores import BoreSolver
from felod_dolfinx.solvers.controls import Controls
from felod_dolfinx.solvers.coupling import Coupling, Plumbing
from felod_dolfinx.solvers.engine import Field, Load, segment_responses
from felod_dolfinx.solvers.fine import FineEngine

#: The residual of the iterated ψ. The wells' results have about its square as their error.
TOLERANCE, TOLERANCE_IN_TIME = 1e-5, 1e-3


def _unit_flows(fine: FineEngine) -> tuple[Array, Array]:
    """Return the ψ and their segments' rates, in columns."""
    wells, levels = fine.wells, fine.system.null_space
    count, segments = len(wells.completions), len(wells.well_of)
    # With no fixed value, the same pressure in all wells drives nothing.
    units = np.eye(count)[: count - min(1, levels.count)]
    controls = [Controls(unit, np.ones(count, dtype=bool)) for unit in units]
    zeros, rates = np.zeros(len(units)), np.zeros((segments, len(units)))
    if BoreSolver.suits(fine):
        bores, load = BoreSolver(fine), Load(rates, zeros, zeros)
        values = [bores.solve(load.column(i), c)[0].values() for i, c in enumerate(controls)]
        return np.hstack([np.empty((fine.system.dofs.size, 0)), *values]), rates
    samples = segment_responses(fine)
    coupling = Coupling(wells, Plumbing(wells, levels), samples, wells.resistances)
    for column, each in zip(rates.T, controls, strict=True):
        column[:] = coupling.flow(each, np.zeros(len(samples)), np.zeros(levels.count)).rates
    return fine.solve(Load(rates, zeros, zeros)).values(), rates


def with_storage(fine: FineEngine, operator: Operator) -> Array:
    """Return the ψ of a time step's matrix, in columns. Collective."""
    fine.local, wells, zero = operator.to_sparse(), fine.wells, np.zeros(1)
    bores, units = BoreSolver(fine), np.eye(len(wells.completions))
    load, given = Load(np.zeros((len(wells.well_of), 1)), zero, zero), np.ones(len(units), bool)
    return np.hstack([bores.solve(load, Controls(unit, given))[0].values() for unit in units])


def well_functions(fine: FineEngine, coarse: CoarseSolver, solve: Callable[[Load], Field]) -> Array:
    """Return the orthonormal e at the local unknowns, in columns. Collective.

    `solve` is the multiscale solver, which adds the wells' correctors to that of `coarse`.
    """
    system, (exact, rates) = fine.system, _unit_flows(fine)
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
