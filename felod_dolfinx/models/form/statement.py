"""A user's problem as DOLFINx states it: checked and compiled."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from petsc4py import PETSc

import dolfinx
import numpy as np
import ufl

from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.cpp_layer import coefficient_arrays, coefficient_spaces, unwrapped
from felod_dolfinx.runtime.environment import require_real_petsc
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.jit import compile_forms
from felod_dolfinx.runtime.parallel import on_all_ranks, own_communicator, total

if TYPE_CHECKING:
    from felod_dolfinx.models.form.coupling import LoadTerms, MatrixTerms, PenaltyCoupling

#: A UFL form, a compiled one, or blocks of those.
type FormLike = ufl.Form | dolfinx.fem.Form | Sequence[Any]
type Unknown = dolfinx.fem.Function | Sequence[dolfinx.fem.Function]
type Conditions = Sequence[dolfinx.fem.DirichletBC]

NOT_SYMMETRIC = "is not symmetric, as with convection"
NOT_FINITE = "L or a Dirichlet value is not finite. Check their coefficients."


def refusal(reason: str, name: str = "a") -> InputError:
    """Return the error for a form that the multiscale method cannot take."""
    return InputError(
        f"The form {name} {reason}. The multiscale method takes one real, symmetric, definite form "
        "on one space. Without `solver`, `coarse`, `fine_region`, `layers` and `tolerance`, "
        "solve() takes any problem that DOLFINx does."
    )


def outside_warning(reason: str) -> str:
    """Return the warning for such a form, if the multiscale solver was not asked for."""
    return f"The form a {reason}. DOLFINx's own solver takes this problem."


def blocks_of(forms: Any) -> Iterator[Any]:
    """Give the items of nested lists, but for None."""
    if isinstance(forms, Sequence) and not isinstance(forms, str):
        for each in forms:
            yield from blocks_of(each)
    elif forms is not None:
        yield forms


def _not_linear(name: str, partner: str) -> InputError:
    return InputError(f"{name} must be a linear UFL form, with the test function of {partner}.")


def spaces_of(form: object, rank: int, name: str, partner: str = "a") -> list[Any]:
    """Return the test and the trial space of a form. A compiled one has the C++ layer's."""
    if isinstance(form, dolfinx.fem.Form) and form.rank == rank:
        return list(form.function_spaces)
    if isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        arguments = form.arguments()
        if {each.number() for each in arguments} == set(range(rank)):
            _require_scalar_type(form, name)
            return [each.ufl_function_space() for each in arguments]
    if rank == 1:
        raise _not_linear(name, partner)
    raise InputError(f"{name} must be a bilinear UFL form, with a trial and a test function.")


def _require_scalar_type(form: ufl.Form | ufl.ZeroBaseForm, name: str) -> None:
    if np.dtype(PETSc.ScalarType).kind == "c" or not isinstance(form, ufl.Form):
        return
    values = [each.x.array for each in form.coefficients()]
    values += [each.value for each in form.constants()]
    literals = ufl.algorithms.extract_type(form, ufl.classes.ComplexValue)
    if literals or any(map(np.iscomplexobj, values)):
        raise InputError(
            f"The form {name} is complex, and this build of PETSc is real. Use a complex build."
        )


def _are_alike(first: Any, second: Any) -> bool:
    """Tell whether two spaces have the same unknowns."""
    first, second = unwrapped(first), unwrapped(second)
    if first.mesh is not second.mesh or first.element.signature != second.element.signature:
        return False
    return _layout(first) == _layout(second)


def _layout(space: Any) -> tuple[int, int]:
    return space.dofmap.index_map.size_global, space.dofmap.index_map_bs


class CoupledForm(dolfinx.fem.Form):
    """A compiled form, and the terms on Γ that DOLFINx's assembler leaves out of it."""

    def __init__(self, form: dolfinx.fem.Form, terms: "MatrixTerms | LoadTerms") -> None:
        self.__dict__.update(vars(form))
        self.on_interface = terms


def add_interface_load(form: dolfinx.fem.Form, load: Array) -> Array:
    """Add a linear form's terms on Γ to this rank's part of its vector, and return that."""
    if isinstance(form, CoupledForm):
        np.add.at(load, form.on_interface.unknowns, form.on_interface.values())
    return load


def why_not_nodal(space: dolfinx.fem.FunctionSpace) -> str | None:
    """Say why a space's unknowns are not values at points, if so."""
    element = space.ufl_element()
    if element.is_mixed:
        return "is mixed: it has more than one space"
    is_nodal = not element.is_quadrature and space.element.interpolation_ident
    if not is_nodal or space.element.needs_dof_transformations or element.is_real:
        return (
            f"has the element {element.family_name}, which is not supported, as its unknowns "
            "are not values at points"
        )
    if space.component():
        return "is on a subspace of a mixed space, which is not collapsed"
    return None


class Statement:
    """The arguments of DOLFINx's `LinearProblem`. The constructor and the methods are collective.

    Args:
        a, L, P, u, bcs: As in DOLFINx.
        compiler: The keyword arguments of `dolfinx.fem.form`.
        refuses: Whether it is an error to lie outside the multiscale method.
        names: What messages call a and L.
        couple: Makes the terms on Γ, if the space is cut there. Without it, that is an error.

    Attributes:
        comm: The ranks.
        a, L, P: The compiled forms.
        given_form, given_load: a and L as they were given.
        u: The solution.
        bcs: The caller's own list of conditions.
        entity_maps: The maps between the meshes of the forms.
        is_blocked: Whether the forms come in blocks.
        space: That of the trial function; of the first, if there are blocks.
        outside: Why the problem lies outside the method whatever its values, if it does.
        coupling: The terms on Γ, or None if the space needs none.
    """

    def __init__(
        self,
        a: FormLike,
        L: FormLike,
        P: FormLike | None,
        u: Unknown | None,
        bcs: Conditions | None,
        compiler: Mapping[str, Any],
        refuses: bool,
        names: tuple[str, str] = ("a", "L"),
        couple: Callable[["Statement"], "PenaltyCoupling"] | None = None,
    ) -> None:
        of_a, of_load = names
        spaces = [spaces_of(form, 2, of_a) for form in list(blocks_of(a)) or [None]]
        self.comm = own_communicator(spaces[0][0].mesh.comm)
        self.is_blocked = isinstance(a, Sequence)
        self.entity_maps = list(compiler["entity_maps"] or [])
        self._compiler = compiler
        self._spaces = spaces[0]
        with on_all_ranks(self.comm):
            if isinstance(L, ufl.Form) and not L.arguments() and _is_zero(L):
                L = self._no_load(u)
            tests = [spaces_of(form, 1, of_load, of_a)[0] for form in list(blocks_of(L)) or [None]]
            if self.is_blocked != isinstance(L, Sequence):
                raise InputError(f"{of_a} and {of_load} must both have blocks, or neither.")
            if not self.is_blocked and not _are_alike(tests[0], self._spaces[0]):
                raise _not_linear(of_load, of_a)
            for form in blocks_of(P):
                spaces_of(form, 2, "P")
            if self._spaces[0].mesh.geometry.x.dtype != np.dtype(PETSc.RealType):
                raise InputError(
                    "The mesh has another precision than PETSc. Create it with "
                    f"dtype=np.{np.dtype(PETSc.RealType)}."
                )
            trials = tests if self.is_blocked else self._spaces[-1:]
            _require_unknown(u, trials, self.is_blocked)
            self.bcs = bcs
            self._require_conditions()
        if u is None:
            made = [dolfinx.fem.Function(space) for space in trials]
            u = made if self.is_blocked else made[0]
        self.u: Any = u
        own = trials[0]
        if not isinstance(own, dolfinx.fem.FunctionSpace):
            own = next(blocks_of(u)).function_space
        self.space = own
        self.given_form = a
        self.given_load = L
        self.outside = self._why_outside()
        if self.outside and refuses:
            require_real_petsc()
            raise refusal(self.outside)
        self.coupling = self._coupling([own, *(each for pair in spaces for each in pair)], couple)
        self._freed = None if self.coupling is None else self.coupling.not_to_fix(self._bcs)
        self.a, self.L, self.P = (self.compile(each, is_own=True) for each in (a, L, P))

    def _coupling(
        self, spaces: list[Any], couple: Callable[["Statement"], "PenaltyCoupling"] | None
    ) -> "PenaltyCoupling | None":
        """Return the terms on Γ, if a space lies on a `TwoScaleMesh` and is cut there."""
        if not any(hasattr(each.mesh, "splits") and each.mesh.splits(each) for each in spaces):
            return None
        if couple is None or not hasattr(self.space.mesh, "splits"):
            raise InputError(
                "The space has separate unknowns on the two sides of Γ, which only LinearProblem "
                "joins, for a form on that one space. Take a mesh that matches on Γ, and the space "
                "from dolfinx.fem.functionspace."
            )
        return couple(self)

    def compile(self, forms: FormLike | None, *, is_own: bool = False) -> Any:
        """Compile forms with the user's options, and with their terms on Γ."""
        plain = functools.partial(compile_forms, comm=self.comm, options=self._compiler)
        return self.coupling.compile(forms, plain, is_own=is_own) if self.coupling else plain(forms)

    def require_load(self, load: FormLike, name: str) -> None:
        """Refuse all but a linear form on the problem's space. Not collective."""
        if not _are_alike(spaces_of(load, 1, name)[0], self.space):
            raise _not_linear(name, "a")

    def with_form(self, a: ufl.Form) -> "Statement":
        """Return the problem with another form on the same space."""
        return Statement(a, self.L, None, self.u, self.bcs, self._compiler, False)

    def _no_load(self, u: Unknown | None) -> ufl.ZeroBaseForm:
        """Return a zero L. UFL drops the test function from one whose terms all vanish."""
        space = self._spaces[0]
        if not isinstance(space, dolfinx.fem.FunctionSpace):
            _require_unknown(u, [space], False)
            space = next(blocks_of(u)).function_space
        return ufl.ZeroBaseForm((ufl.TestFunction(space),))

    def _why_outside(self) -> str | None:
        test, *others = map(unwrapped, self._spaces)
        if np.dtype(PETSc.ScalarType).kind == "c":
            return "is complex, as this build of PETSc is"
        if np.dtype(PETSc.ScalarType) != np.float64:
            return "is in single precision, as this build of PETSc is"
        if self.is_blocked:
            return "is blocked, as that of a mixed problem is"
        if others != [test] or self.space.ufl_element().is_mixed:
            return "is mixed: it has more than one space"
        return None

    def why_not_nodal(self) -> str | None:
        """Say why the unknowns are not values at points of one mesh, if so. Not collective."""
        return self.outside or why_not_nodal(self.space)

    @property
    def couples_cells(self) -> bool:
        """Whether a joins any two fine cells, as a DG mass matrix does not."""
        has_jumps = dolfinx.fem.IntegralType.interior_facet in self.a.integral_types
        return has_jumps or not self.space.ufl_element().discontinuous

    @property
    def bcs(self) -> Any:
        """The caller's own list, so that later changes to it count, as in DOLFINx."""
        return self._bcs

    @bcs.setter
    def bcs(self, given: Conditions | None) -> None:
        if isinstance(given, dolfinx.fem.DirichletBC):
            given = [given]
        self._bcs = given if isinstance(given, Sequence) else list(given or [])

    def _require_conditions(self) -> None:
        """Refuse conditions of another space, which DOLFINx would apply to the wrong unknowns."""
        for condition in self.bcs:
            if not isinstance(condition, dolfinx.fem.DirichletBC):
                raise InputError("bcs must be a list of conditions from dolfinx.fem.dirichletbc.")
            own = unwrapped(condition.function_space)
            is_known = any(unwrapped(each).contains(own) for each in self._spaces)
            if not self.is_blocked and not is_known:
                raise InputError("A condition in bcs belongs to another space than the form's.")

    def require_conditions(self) -> None:
        """Check the list as it is now."""
        with on_all_ranks(self.comm):
            self._require_conditions()
        if self.coupling is not None:
            self._freed = self.coupling.not_to_fix(self.bcs)

    def conditions(self) -> Conditions:
        """Return those to apply: the user's, but for unknowns on Γ that they do not mean."""
        if self.coupling is None or not total(self.comm, np.any(self._freed)):
            return self.bcs  # type: ignore[no-any-return]
        values, rows = self.u.copy(), np.flatnonzero(self.fixed()).astype(np.int32)
        values.x.array[:] = self.fixed_values(self.coupling.dofs)
        return [dolfinx.fem.dirichletbc(values, [rows, rows], self.space)]

    def fixed(self) -> Array:
        """Return the mask of the local unknowns that this rank's conditions fix. Not collective."""
        index_map = self.space.dofmap.index_map
        size = (index_map.size_local + index_map.num_ghosts) * self.space.dofmap.index_map_bs
        fixed = np.zeros(size, dtype=bool)
        for condition in self.bcs:
            fixed[condition.dof_indices()[0]] = True
        return fixed if self._freed is None else fixed & ~self._freed

    def free_count(self) -> int:
        """Return the number of unknowns that no condition fixes."""
        spaces, groups = [self.space], [self.conditions()]
        if self.is_blocked:
            spaces = dolfinx.fem.extract_function_spaces(self.L)
            groups = dolfinx.fem.bcs_by_block(spaces, self.bcs)
        count = 0
        for space, conditions in zip(spaces, groups, strict=True):
            free = np.ones(space.dofmap.index_map.size_local * space.dofmap.index_map_bs, bool)
            for rows, owned in (condition.dof_indices() for condition in conditions):
                free[rows[:owned]] = False
            count += int(np.count_nonzero(free))
        return int(total(self.comm, count))

    def fixed_values(self, dofs: LocalIndex) -> Array:
        """Return the values that the conditions set, and zero at the other local unknowns."""
        values = np.zeros(dofs.size)
        for condition in self.bcs:
            condition.set(values)
        if self._freed is not None:
            values[self._freed] = 0.0
        if total(self.comm, not np.isfinite(values).all()):
            raise InputError(NOT_FINITE)
        return dofs.with_ghosts(values[: dofs.owned])

    def states(self) -> list[Array]:
        """Copy the owned values of the Functions in L that could hold an earlier solution."""
        owned = self.space.dofmap.index_map.size_local * self.space.dofmap.index_map_bs
        functions = zip(coefficient_spaces(self.L), coefficient_arrays(self.L), strict=True)
        return [
            array[:owned, None].copy()
            for space, array in functions
            if _are_alike(space, self.space)
        ]


def _is_zero(form: ufl.Form) -> bool:
    return all(isinstance(each.integrand(), ufl.classes.Zero) for each in form.integrals())


def _require_unknown(u: Unknown | None, spaces: list[Any], is_blocked: bool) -> None:
    if u is None:
        if not all(isinstance(space, dolfinx.fem.FunctionSpace) for space in spaces):
            raise InputError("With compiled forms, give the Function u that takes the solution.")
        return
    listed = list(blocks_of(u))
    fits = isinstance(u, Sequence) == is_blocked and len(listed) == len(spaces)
    if not fits or not all(
        isinstance(each, dolfinx.fem.Function) and _are_alike(each.function_space, space)
        for each, space in zip(listed, spaces, strict=True)
    ):
        raise InputError("u must be a Function in the space of the forms, or one for each block.")
