"""The lowest modes of a problem that is too large to factorise: from the localised basis on.

The Ritz pairs (λ, x) of the basis leave the residuals r = K x - λ M x. The two-level iteration
gives e = K⁻¹ r, and rᵀ e / λ is about the relative error of λ. The functions e join the space until
that is small. So do a few functions that inverse iteration makes of noise, to bring in a mode that
the basis does not see at all.
"""

import numpy as np

from felod_dolfinx.dynamics.modes import Modes, Unsuited, ritz_pairs
from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.dynamics.shift_invert import basis_pairs
from felod_dolfinx.dynamics.subspace import Subspace
from felod_dolfinx.linalg.costs import BLOCK
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.runtime.progress import Stages
from felod_dolfinx.solve.solver import Solver

#: The relative energy error of each e.
_ROUGHLY = 0.1
#: The columns of noise, and the least and the most rounds.
_NOISE, _FEWEST, _MOST = 4, 4, 30
#: An eigenvalue's error may be so many times rᵀ e / λ, as K - λM is softer than K.
_SAFETY = 4.0


def iterated_modes(
    pencil: Pencil, solver: Solver, count: int, tolerance: float, begin: Stages
) -> Modes:
    """Return the lowest modes, with their frequencies to a relative tolerance. Collective."""
    basis, levels, comm = solver.require_multiscale(), solver.two_level, pencil.comm
    coarse = solver.model.decomposition.function_count

    def inverse(loads: Array) -> Array:
        values = np.zeros(loads.shape)
        for first in range(0, loads.shape[1], BLOCK):
            load = levels.balanced(loads[:, first : first + BLOCK] * pencil.free[:, None])
            found = solver.iterated(load, 0 * load, _ROUGHLY)
            values[:, first : first + BLOCK] = np.hstack([each.values for each in found])
        return values

    kept = count + max(4, count // 5)  # the modes beyond the wanted ones speed these up
    if kept > 0.8 * coarse:
        raise Unsuited(f"the basis has only {coarse} functions for {count} modes")
    advance = begin(f"{count} modes on {coarse} coarse functions")
    values, coefficients = basis_pairs(pencil, basis, kept, basis.options, advance)
    space, noise = Subspace(pencil), pencil.white_loads(_NOISE)
    space.add(basis.prolong(coefficients))
    null = solver.model.null_space.basis
    space.add(null if isinstance(null, np.ndarray) else null.toarray())
    scale, before = values[-1] + pencil.shift, np.full(count, np.inf)
    advance = begin(f"iterating {count} modes")
    for step in range(_MOST):
        values, rounding, coefficients = ritz_pairs(space, kept, scale)
        x = space.prolong(coefficients)
        inertia = pencil.mass @ x
        residuals = pencil.stiffness @ x - inertia * values
        noise = noise - inertia @ total(comm, x.T @ noise)
        found = inverse(np.hstack([residuals * (values > 0), noise]))
        energies = total(comm, np.einsum("ij,ij->j", found[:, :count], residuals[:, :count]))
        falls = np.maximum(_SAFETY * np.abs(energies), before - values[:count])
        errors = np.divide(falls / 2, values[:count], out=np.zeros(count), where=values[:count] > 0)
        advance(int((errors <= tolerance).sum()), count)
        if errors.max() <= tolerance and step + 1 >= _FEWEST:
            pairs = values[:count], errors, rounding[:count], space, coefficients[:, :count]
            return Modes(*pairs, coarse, lambda: inverse)
        if len(space) > 3 * kept + _FEWEST * _NOISE:
            space = Subspace(pencil)
            space.add(x)
        # Modes that have long converged need no further function.
        wanted = np.append(errors > tolerance / 10, np.ones(found.shape[1] - count, dtype=bool))
        space.add(np.ascontiguousarray(found[:, wanted | (step == 0)]))
        before, noise = values[:count], scale * (pencil.mass @ found[:, -_NOISE:])
    raise Unsuited(f"the iteration for {count} modes does not converge")
