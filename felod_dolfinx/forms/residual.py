"""What the true residual tells of a direct solve."""

from petsc4py import PETSc

import numpy as np

from felod_dolfinx.forms.system import System
from felod_dolfinx.runtime.parallel import total

#: A direct solve with a smaller relative residual counts as exact.
_EXACT = 1e-6


def relative_residual(system: System, load: PETSc.Vec) -> float:
    """Return |b - A x| / |b|, and leave b - A x in the first work vector. Collective."""
    residual = system.work[0]
    system.A.mult(system.x, residual)
    residual.aypx(-1.0, load)
    # The rows that only repeat a fixed value have other units, and would hide the rest.
    b, r = np.abs(load.array_r), np.abs(residual.array_r)
    counts = ~(np.abs(system.x.array_r - load.array_r) + r <= 1e-14 * b)
    misfit, size = total(system.comm, [(r * r) @ counts, (b * b) @ counts])
    return float(np.sqrt(misfit / size)) if size else np.inf if misfit else 0.0


def direct_error(system: System, load: PETSc.Vec) -> tuple[float, float | None]:
    """Return the relative residual of x, and its relative error if round-off is all. Collective."""
    residual, other, terms = system.work[:3]
    if (relative := relative_residual(system, load)) <= _EXACT:
        return relative, 0.0

    # Round-off leaves a residual of about ε |A| |x|, and the error is then about A⁻¹ r.
    other.setRandom()
    other.pointwiseMult(other, system.x)
    system.A.mult(other, terms)
    if not residual.norm() <= 1e-10 * terms.norm():
        return relative, None
    system.ksp.pc.apply(residual, other)
    return relative, other.norm() / system.x.norm()
