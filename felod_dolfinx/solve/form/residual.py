"""What the true residual tells of a direct solve."""

from petsc4py import PETSc

import numpy as np

from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.solve.form.system import System

#: A direct solve with a smaller relative residual counts as exact.
_EXACT = 1e-6


def direct_error(system: System, load: PETSc.Vec) -> tuple[float, float | None]:
    """Return the relative residual of x, and its relative error if round-off is all. Collective."""
    residual, other, terms = system.work[:3]
    system.A.mult(system.x, residual)
    residual.aypx(-1.0, load)

    # The rows that only repeat a fixed value have other units, and would hide the rest.
    b, r = load.array_r, residual.array_r
    counts = np.abs(system.x.array_r - b) + np.abs(r) > 1e-14 * np.abs(b)
    squares = [np.linalg.norm(each[counts]) ** 2 for each in (r, b)]
    misfit, size = np.sqrt(total(system.comm, squares))
    if misfit <= _EXACT * size and np.isfinite(residual.norm()):
        return 0.0, 0.0

    # Round-off leaves a residual of about ε |A| |x|, and the error is then about A⁻¹ r.
    other.setRandom()
    other.pointwiseMult(other, system.x)
    system.A.mult(other, terms)
    relative = misfit / size if size else np.inf
    if not residual.norm() <= 1e-10 * terms.norm():
        return relative, None
    system.ksp.pc.apply(residual, other)
    return relative, other.norm() / system.x.norm()
