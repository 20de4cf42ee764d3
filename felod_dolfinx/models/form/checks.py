"""A user's forms as checked matrices: which the method can take, and why not the others."""

import numbers
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np
import scipy.linalg
import scipy.sparse
import ufl

from felod_dolfinx.linalg.cg import Product, asymmetry
from felod_dolfinx.mesh.cover import Cover
from felod_dolfinx.models.form.null_space import HAS_ENERGY
from felod_dolfinx.models.form.statement import (
    NOT_SYMMETRIC,
    CoupledForm,
    Statement,
    add_interface_load,
    refusal,
    spaces_of,
)
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array, Sparse, scrambled, sum_blocks
from felod_dolfinx.runtime.cpp_layer import unwrapped
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError, SingularError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import on_all_ranks, total


def require_symmetric(model: FineModel, local: Sparse, dof_of: Array, name: str) -> None:
    """Refuse a form that is not, given this rank's terms on copies of unknowns. Collective."""
    dofs = model.dofs

    def owned(copies: Array) -> Array:
        return dofs.summed(np.bincount(dof_of, copies, dofs.size))

    def product(matrix: Sparse) -> Product:
        return lambda x: owned(matrix @ dofs.with_ghosts(x)[dof_of, 0])[:, None]

    x = (scrambled(dofs.numbers() ** 2) * ~model.fixed)[: dofs.owned, None]
    sizes = owned(abs(local) @ np.ones(len(dof_of)))  # a mass may have next to no diagonal
    uneven = asymmetry(product(local), product(local.T), sizes, x)
    if total(model.comm, not np.isfinite(uneven).all()):
        raise InputError(f"The form {name} is not finite. Check its coefficients.")
    if total(model.comm, (uneven > 1).any()):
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


def require_on(space: Any, form: object, name: str, trial: Any = None) -> None:
    """Refuse what is not a bilinear form on a space, or on that and a trial space."""
    found = [unwrapped(each) for each in spaces_of(form, 2, f"The {name}")]
    if found != [unwrapped(space), unwrapped(space if trial is None else trial)]:
        raise InputError(f"The form of the {name} must be on the space of the solution.")


def sparse_part(form: dolfinx.fem.Form, shape: tuple[int, int]) -> Sparse:
    """Return this rank's part of a form's matrix, between so many local unknowns. Collective."""
    assembled = dolfinx.fem.assemble_matrix(form)
    whole = scipy.sparse.csr_array(assembled.to_scipy(True).tocsr(copy=True))
    whole.eliminate_zeros()
    part = scipy.sparse.csr_array((whole.data, whole.indices, whole.indptr), shape)
    part.has_canonical_format = True  # DOLFINx has sorted the columns, which SciPy would do again
    if isinstance(form, CoupledForm):
        part += sum_blocks(form.on_interface.values(), form.on_interface.unknowns, shape[0])
    return part


def part_of(model: FineModel, form: dolfinx.fem.Form, name: str) -> Sparse:
    """Do the same for a form on a model's space, which must be symmetric. Collective."""
    part = sparse_part(form, (model.dofs.size,) * 2)
    require_symmetric(model, part, np.arange(model.dofs.size), name)
    return part


def load_part(statement: Statement, dofs: LocalIndex, load: Any) -> Array:
    """Return this rank's part of a linear form or a PETSc vector. Collective."""
    with on_all_ranks(dofs.comm):
        if not isinstance(load, PETSc.Vec):
            statement.require_load(load, "A load that is no PETSc vector")
        elif load.getLocalSize() != dofs.owned:
            raise InputError("A load's vector has another size or layout than the solution.")
    if isinstance(load, PETSc.Vec):
        part = dofs.as_parts(load.array_r)
    else:
        compiled = load if load is statement.L else statement.compile(load)
        part = add_interface_load(compiled, dolfinx.fem.assemble_vector(compiled).array)
    if total(dofs.comm, not np.isfinite(part).all()):
        raise InputError("A load is not finite. Check its coefficients.")
    return part
