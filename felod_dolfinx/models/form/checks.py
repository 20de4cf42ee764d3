"""Which forms the method can take, and why not the others."""

import numbers
from collections.abc import Sequence

import basix
import dolfinx
import numpy as np
import scipy.linalg
import ufl

from felod_dolfinx.linalg.definite import SINGULAR
from felod_dolfinx.mesh.cover import Cover
from felod_dolfinx.models.interface import FineModel
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array, Sparse, scrambled
from felod_dolfinx.runtime.exceptions import IndefiniteError, InputError
from felod_dolfinx.runtime.parallel import total

_ONE_SPACE = "LinearProblem takes one symmetric positive definite form on one Lagrange or DG space."


def _require_real(form: ufl.Form, name: str) -> None:
    values = [each.x.array for each in form.coefficients()] + [
        each.value for each in form.constants()
    ]
    if any(np.iscomplexobj(value) for value in values) or ufl.algorithms.extract_type(
        form, ufl.classes.ComplexValue
    ):
        raise InputError(f"The form {name} is complex. LinearProblem takes real forms.")


def space_of(a: ufl.Form, name: str = "a") -> dolfinx.fem.FunctionSpace:
    """Return the space of a bilinear form, if the method can work on it."""
    if isinstance(a, list | tuple):
        raise InputError(f"The form {name} has blocks, as of a mixed problem. {_ONE_SPACE}")
    if not isinstance(a, ufl.Form) or {each.number() for each in a.arguments()} != {0, 1}:
        raise InputError(f"{name} must be a bilinear UFL form, with a trial and a test function.")
    space, *others = (each.ufl_function_space() for each in a.arguments())
    if len(others) > 1 or others[0] != space or space.ufl_element().is_mixed:
        raise InputError(f"The form {name} is mixed: it has more than one space. {_ONE_SPACE}")
    element = space.ufl_element()
    if (
        element.is_quadrature
        or element.is_custom_element
        or element.element_family != basix.ElementFamily.P
    ):
        raise InputError(f"The element {element.family_name} is not supported. {_ONE_SPACE}")
    if space.component():
        raise InputError(f"The form {name} is on a subspace of a mixed space. Collapse that first.")
    if space.mesh.geometry.x.dtype != np.float64:
        raise InputError("The mesh is in single precision. Create it with dtype=np.float64.")
    if len(a.ufl_domains()) > 1:
        raise InputError(f"The form {name} is on several meshes. {_ONE_SPACE}")
    _require_real(a, name)
    return space


def require_load(L: ufl.Form, space: dolfinx.fem.FunctionSpace) -> None:
    """Refuse what is no real linear form on a space."""
    arguments = L.arguments() if isinstance(L, ufl.Form | ufl.ZeroBaseForm) else None
    if not arguments or len(arguments) != 1 or arguments[0].ufl_function_space() != space:
        raise InputError("L must be a linear UFL form, with the test function of a.")
    if isinstance(L, ufl.Form):
        _require_real(L, "L")


def require_conditions(bcs: Sequence[object], space: dolfinx.fem.FunctionSpace) -> None:
    """Refuse Dirichlet conditions of another space, which DOLFINx would ignore."""
    for condition in bcs:
        if not isinstance(condition, dolfinx.fem.DirichletBC):
            raise InputError("bcs must be a list of conditions from dolfinx.fem.dirichletbc.")
        own = condition.function_space
        if not space._cpp_object.contains(getattr(own, "_cpp_object", own)):
            raise InputError("A condition in bcs belongs to another space than the form's.")


def require_symmetric(model: FineModel, local: Sparse, dof_of: Array, name: str) -> None:
    """Compare A x with Aᵀ x row by row, given this rank's terms on copies. Collective."""
    dofs, x = model.dofs, (scrambled(model.dofs.numbers() ** 2) * ~model.fixed)[dof_of]
    parts = [np.bincount(dof_of, y, dofs.size) for y in (local @ x - x @ local, abs(local) @ x)]
    excess, size = (dofs.summed(np.column_stack(parts)) * ~model.fixed[: dofs.owned, None]).T
    finite, symmetric = np.isfinite(size).all(), (np.abs(excess) <= 1e-11 * size).all()
    if total(model.comm, not finite):
        raise InputError(f"The form {name} is not finite. Check its coefficients.")
    if total(model.comm, not symmetric):
        raise InputError(f"The form {name} is not symmetric, as with convection. {_ONE_SPACE}")


def require_null_space(model: FineModel, cover: Cover) -> None:
    """Refuse a wrong null space, free rigid motions, and a diagonal ≤ 0. Collective."""
    dofs, free, components = model.dofs, ~model.fixed[:, None], cover.components
    if model.null_space.count and model.varies(model.null_space.basis * free, 1e-13).any():
        raise InputError(
            "A function in nullspace has energy, or is not zero at a Dirichlet condition. "
            "Give only those that the form and the conditions leave free."
        )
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
            raise InputError(SINGULAR)


def as_coefficient(value: FieldLike, mesh: dolfinx.mesh.Mesh) -> ufl.core.expr.Expr:
    """Turn a number, a function of x or a scalar UFL expression into the last of these."""
    if isinstance(value, numbers.Real):
        return dolfinx.fem.Constant(mesh, float(value))
    if isinstance(value, ufl.core.expr.Expr) and value.ufl_shape == ():
        return value
    if isinstance(value, ufl.core.expr.Expr) or not callable(value):
        raise InputError("The capacity must be a number, a scalar expression or a bilinear form.")
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    function.interpolate(value)
    return function
