"""Which forms the method can take, and why not the others."""

import numbers

import dolfinx
import numpy as np
import scipy.linalg
import ufl

from felod_dolfinx.mesh.cover import Cover
from felod_dolfinx.models.form.null_space import HAS_ENERGY
from felod_dolfinx.models.form.statement import NOT_SYMMETRIC, refusal
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array, Sparse, scrambled
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError, SingularError
from felod_dolfinx.runtime.parallel import on_all_ranks, total


def require_symmetric(model: FineModel, local: Sparse, dof_of: Array, name: str) -> None:
    """Compare A x with Aᵀ x row by row, given this rank's terms on copies. Collective."""
    dofs, x = model.dofs, (scrambled(model.dofs.numbers() ** 2) * ~model.fixed)[dof_of]
    parts = [np.bincount(dof_of, y, dofs.size) for y in (local @ x - x @ local, abs(local) @ x)]
    excess, size = (dofs.summed(np.column_stack(parts)) * ~model.fixed[: dofs.owned, None]).T
    finite, symmetric = np.isfinite(size).all(), (np.abs(excess) <= 1e-11 * size).all()
    if total(model.comm, not finite):
        raise InputError(f"The form {name} is not finite. Check its coefficients.")
    if total(model.comm, not symmetric):
        raise refusal(NOT_SYMMETRIC, name)


def require_null_space(model: FineModel, cover: Cover) -> None:
    """Refuse a wrong null space, free rigid motions, and a diagonal ≤ 0. Collective."""
    dofs, free, components = model.dofs, ~model.fixed[:, None], cover.components
    if model.null_space.count and model.varies(model.null_space.basis * free, 1e-13).any():
        raise InputError(HAS_ENERGY)
    centre = np.pad(cover.bounds.mean(axis=0), (0, 3 - model.dim))
    x = (cover.x - centre) / np.ptp(cover.bounds, axis=0).max()
    diagonal = model.stiffness.diagonal()
    if total(model.comm, (dofs.summed(diagonal) <= 0)[free[: dofs.owned, 0]].any()):
        raise IndefiniteError
    units = np.eye(components)
    motions = [np.broadcast_to(unit, (len(x), components)) for unit in units]
    for i, j in zip(*np.triu_indices(components if components in (2, 3) else 0, 1), strict=True):
        motions.append(np.outer(x[:, i], units[j]) - np.outer(x[:, j], units[i]))
    trials = np.column_stack([motion.ravel() for motion in motions]) * free
    energies, sizes = total(
        model.comm, [trials.T @ (model.stiffness @ trials), trials.T @ (diagonal[:, None] * trials)]
    )
    values, axes = np.linalg.eigh(sizes)
    axes = axes[:, values > 1e-10 * values.max()]
    if axes.size:
        quotients = scipy.linalg.eigvalsh(axes.T @ energies @ axes, axes.T @ sizes @ axes)
        if quotients.min() < -1e-13:
            raise IndefiniteError
        if (quotients < 2e-16).sum() > model.null_space.count:
            raise SingularError


def as_coefficient(value: FieldLike, mesh: dolfinx.mesh.Mesh, name: str) -> ufl.core.expr.Expr:
    """Turn a number, a function of x or a scalar UFL expression into the last of these."""
    if isinstance(value, numbers.Real):
        return dolfinx.fem.Constant(mesh, float(value))
    if isinstance(value, ufl.core.expr.Expr) and value.ufl_shape == ():
        return value
    if isinstance(value, ufl.core.expr.Expr) or not callable(value):
        raise InputError(f"The {name} must be a number, a scalar expression or a bilinear form.")
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    with on_all_ranks(mesh.comm):
        function.interpolate(value)
    return function
