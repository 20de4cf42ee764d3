"""The fine model of a user's forms, at the present values of their coefficients."""

import dataclasses
import functools
import numbers
from typing import Any, Self

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from felod_dolfinx.decomposition.algebraic import AlgebraicDecomposition
from felod_dolfinx.decomposition.coarse_grid import CoarseGrid, CoarseLike
from felod_dolfinx.decomposition.interpolation import Interpolation
from felod_dolfinx.decomposition.shares import SharedOperator
from felod_dolfinx.mesh.cover import Cover
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.mesh.regions import RegionLike, select_cells
from felod_dolfinx.models.data import Boundary, Data, Pair
from felod_dolfinx.models.form import checks
from felod_dolfinx.models.form.null_space import NullSpaceLike, null_space_of
from felod_dolfinx.models.form.snapshot import Snapshot
from felod_dolfinx.models.form.statement import NOT_FINITE, Statement, add_interface_load, refusal
from felod_dolfinx.models.form.terms import FormTerms
from felod_dolfinx.models.form.view import FormView
from felod_dolfinx.models.interface import (
    AlgebraicModel,
    BilinearForm,
    DataInTime,
    Storage,
    VaryingData,
    is_form,
)
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import NONE, Array, Sparse
from felod_dolfinx.runtime.environment import require_real_petsc
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.parallel import call_on_all_ranks, on_all_ranks, total
from felod_dolfinx.wells.near_fields import NearFields
from felod_dolfinx.wells.segments import Wells

_NEGATIVE = "Time steps, waves and eigenpairs need a positive form a. Negate a and L."


def _coarse_cells(
    space: dolfinx.fem.FunctionSpace, coarse: CoarseLike | FineMesh, is_split: bool
) -> tuple[CoarseLike | CoarseGrid, Array]:
    """Return the coarse grid that `coarse` names, and the local fine cells of its own Ω₁."""
    if isinstance(coarse, FineMesh):
        if coarse.fine is not space.mesh:
            raise InputError(
                "The forms are not on the TwoScaleMesh in coarse. Take its function_space."
            )
        grid = coarse.topology.grid if isinstance(coarse.topology, Cover) else coarse.coarse
        return grid, np.flatnonzero(coarse.inside[coarse.parent])
    if coarse is None and is_split:
        return space.mesh.coarse, np.flatnonzero(space.mesh.inside)
    return coarse, NONE


class UserForm:
    """What stays while a user changes values: the compiled forms and the coarse cells.

    Args:
        statement: The problem.
        coarse, fine_region, nullspace, interpolation: As for `LinearProblem`.
        parts_load: Whether L's integrals over cells must be told from the others.
        as_published: Whether the coarse functions are the paper's on any coarse mesh.

    Note:
        The constructor and the methods are collective.
    """

    def __init__(
        self,
        statement: Statement,
        coarse: CoarseLike | FineMesh,
        fine_region: RegionLike,
        nullspace: NullSpaceLike,
        interpolation: Interpolation | None,
        *,
        parts_load: bool,
        as_published: bool,
    ) -> None:
        require_real_petsc()
        if reason := statement.why_not_nodal():
            raise refusal(reason)
        self.statement = statement
        self.space = space = statement.space
        self.terms = FormTerms(statement.a, statement)
        grid, in_fine_region = _coarse_cells(space, coarse, is_split := bool(statement.coupling))
        self.cover = Cover(space, grid, self.terms.pairs, is_split=is_split)
        self.inside = select_cells(self.cover, fine_region) | self.cover.cell_mask(in_fine_region)
        self.interpolation = interpolation
        self.as_published = as_published or grid is getattr(space.mesh, "coarse", NONE)
        self.null_space = null_space_of(nullspace, self.cover.dofs)
        #: A function to copy, which unlike its constructor is not collective.
        self.blank = dolfinx.fem.Function(space)
        self._loads = _source_and_rest(statement, parts_load)

    def fixed(self) -> Array:
        """Return the mask of the local unknowns that the conditions fix."""
        return self.cover.dofs.anywhere(self.statement.fixed())

    def data(self, sign: float) -> Data:
        """Assemble ±L and the Dirichlet values."""
        dofs, fixed = self.cover.dofs, self.fixed()
        source, on_facets = (
            sign * ~fixed * add_interface_load(form, dolfinx.fem.assemble_vector(form).array)
            if form
            else np.zeros(dofs.size)
            for form in self._loads
        )
        if total(dofs.comm, not np.isfinite([source, on_facets]).all()):
            raise InputError(NOT_FINITE)
        values = self.statement.fixed_values(dofs)
        no_parts = scipy.sparse.csc_array((dofs.size, 0))
        return Data.of(dofs.comm, source, Boundary(fixed, values, on_facets, no_parts, no_parts))


def _source_and_rest(statement: Statement, apart: bool) -> list[dolfinx.fem.Form | None]:
    """Return L's integrals over cells, which are the source, and those of the boundary.

    An L that has both counts as the boundary's, unless they must be apart and it is not compiled.
    """
    given, cell = statement.given_load, dolfinx.fem.IntegralType.cell
    if statement.L.integral_types == {cell}:
        return [statement.L, None]
    if not (apart and isinstance(given, ufl.Form) and cell in statement.L.integral_types):
        return [None, statement.L]
    integrals = given.integrals()
    in_cells = ufl.Form([each for each in integrals if each.integral_type() == "cell"])
    others = ufl.Form([each for each in integrals if each.integral_type() != "cell"])
    return [statement.compile(part) if part.arguments() else None for part in (in_cells, others)]


class FormModel(AlgebraicModel):
    """A user's operator. Its shares are assembled and checked by `checked`, or on first use.

    Args:
        form: The forms.
        earlier: A model of the same forms, whose coarse functions serve if they can.
        is_positive: Whether the caller refuses a negated equation, so that no share need show it.

    Attributes:
        values: Those of a's coefficients.
    """

    name = "a user's form"
    matrix_name = "form"
    must_be_definite = True
    takes_wells = False
    problem: UserForm

    def __init__(
        self, form: UserForm, earlier: "FormModel | None" = None, *, is_positive: bool = False
    ) -> None:
        self.problem = form
        self.cover = cover = form.cover
        self.components = cover.components
        self.comm = cover.comm
        self.dofs = cover.dofs
        self.dim = cover.bounds.shape[1]
        self.fixed = form.fixed()
        self.inside = form.inside
        self.null_space = form.null_space
        self.wells = Wells(cover.dofs)
        self.values = Snapshot(form.statement.a)
        self._is_positive = is_positive
        if earlier is not None and not total(self.comm, (earlier.fixed != self.fixed).any()):
            self._hats = earlier.decomposition
            self.changed = self.stiffness.differs_from(earlier.stiffness)

    def checked(self) -> Self:
        """Assemble it at the present values, and refuse what the method cannot take."""
        self.data, self.decomposition  # noqa: B018
        checks.require_null_space(self, self.cover)
        return self

    @functools.cached_property
    def _hats(self) -> AlgebraicDecomposition:
        form, floats = self.problem, self.null_space.count > 0
        parts = self.cover.decomposition(self.fixed, self.inside, floats, form.as_published)
        return parts.interpolating(form.interpolation)

    @functools.cached_property
    def _signed(self) -> tuple[float, SharedOperator]:
        operator = self._assembled(self.problem.terms, "a")
        if not self.is_current():
            raise InputError("This needs the form a as it was for the solution. Solve again.")
        is_negated = total(self.comm, operator.diagonal().sum()) < 0
        return (-1.0, operator.negated()) if is_negated else (1.0, operator)

    @property
    def sign(self) -> float:  # type: ignore[override]
        """-1 if the user's equation is negated, and else 1. The model has both sides times that."""
        return 1.0 if self._is_positive else self._signed[0]

    @property
    def stiffness(self) -> SharedOperator:  # type: ignore[override]
        """A, with no boundary condition applied."""
        return self._signed[1]

    @functools.cached_property
    def decomposition(self) -> AlgebraicDecomposition:  # type: ignore[override]
        """The unknowns by coarse cell."""
        return self._hats.with_loads_like(self.stiffness)

    @functools.cached_property
    def data(self) -> Data:  # type: ignore[override]
        """L and the Dirichlet values."""
        return self.present_data()

    def _assembled(self, terms: FormTerms, name: str) -> SharedOperator:
        partition = self.cover.partition
        operator = self._hats.assemble(terms.matrices(partition.copies))
        checks.require_symmetric(self, operator.local, partition.dof_of, name)
        return operator.symmetrised()

    def is_current(self) -> bool:
        """Tell whether a and the fixed unknowns are as they were."""
        has_moved = (self.problem.fixed() != self.fixed).any()
        return not total(self.comm, has_moved or not self.values.is_current())

    @property
    def view(self) -> FormView:
        """Its functions as users see them."""
        return FormView(self)

    def contrast(self) -> float:
        """Return the ratio of the largest to the smallest diagonal entry off the boundary."""
        diagonal = self.dofs.summed(self.stiffness.diagonal())[~self.fixed[: self.dofs.owned]]
        largest = self.comm.allreduce(diagonal.max(initial=0.0), op=MPI.MAX)
        least = self.comm.allreduce(diagonal.min(initial=np.inf), op=MPI.MIN)
        return max(1.0, float(largest / least))

    def present_data(self) -> Data:
        """Assemble L and the Dirichlet values."""
        return self.problem.data(self.sign)

    def solvable(self, data: Data) -> Data:
        """Remove a load's part in the null space, as PETSc does, and warn if that is much."""
        if self.null_space.count == 0:
            return data
        return dataclasses.replace(data, load=self.null_space.balanced(data.load))

    def corrected_pairs(self, data: Data, with_source: bool) -> dict[str, Pair]:
        """Return the Dirichlet values and the load apart, as users scale each by itself."""
        load = data.boundary.load + data.source if with_source else data.boundary.load
        return {"values": (data.boundary.values[:, None], None), "load": (None, load[:, None])}

    def storage(self, capacity: FieldLike | BilinearForm, name: str = "capacity") -> Storage:
        """Assemble the term of the time derivative, whose sign must be that of a."""
        if self.sign < 0:
            raise InputError(_NEGATIVE)
        form = self.form_for(capacity, name)
        return Storage(self.mass(form, name), lambda: NearFields(self.wells), form=form)

    def form_for(self, mass: FieldLike | BilinearForm, name: str) -> BilinearForm:
        """Return ∫ c u·v, or a whole bilinear form."""
        space = self.problem.space
        if not is_form(mass):
            product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
            mass = checks.as_coefficient(mass, space.mesh, name) * product * ufl.dx
        checks.require_on(space, mass, name)
        return mass

    def _form_of(self, mass: FieldLike | BilinearForm, name: str) -> dolfinx.fem.Form:
        return self.problem.statement.compile(self.form_for(mass, name))  # type: ignore[no-any-return]

    def mass(self, capacity: FieldLike | BilinearForm, name: str = "capacity") -> SharedOperator:
        """Assemble that in shares."""
        form = self._form_of(capacity, name)
        if dolfinx.fem.IntegralType.interior_facet in form.integral_types:
            raise InputError(f"On the basis, the form of the {name} must have no dS.")
        mass = self._assembled(FormTerms(form, self.problem.statement), f"of the {name}")
        if total(self.comm, (self.dofs.summed(mass.diagonal()) <= 0).any()):
            raise InputError(f"The {name} must be positive.")
        return mass

    @property
    def nodes(self) -> Array:
        """The positions of the space's nodes."""
        return self.cover.x

    def stiffness_part(self) -> Sparse:
        """Assemble this rank's part of A, which must not be negative."""
        part = checks.part_of(self, self.problem.statement.a, "a")
        if total(self.comm, part.trace()) < 0:
            raise InputError(_NEGATIVE)
        return part

    def part_of(self, form: FieldLike | BilinearForm, name: str) -> Sparse:
        """Do the same for a form or a density."""
        return checks.part_of(self, self._form_of(form, name), f"of the {name}")

    def mass_part(self, mass: FieldLike | BilinearForm, name: str) -> Sparse:
        """Do the same for the mass."""
        return self.part_of(mass, name)

    def load_part(self, load: Any) -> Array:
        """Assemble a linear form, or take a PETSc vector."""
        return checks.load_part(self.problem.statement, self.dofs, load)

    def initial_values(self, initial: FieldLike) -> Array:
        """Interpolate a number, a function of x, or a Function on the mesh."""
        space, function = self.problem.space, self.problem.blank.copy()
        with on_all_ranks(self.comm):
            if isinstance(initial, numbers.Real):
                function.x.array[:] = initial
            elif callable(initial) and getattr(initial, "function_space", space).mesh is space.mesh:
                function.interpolate(initial)
            else:
                raise InputError(
                    "initial must be a number, a function of x, or a Function on the mesh."
                )
            if not np.isfinite(function.x.array).all():
                raise InputError("The initial value is not finite. Correct it.")
        return self.dofs.with_ghosts(function.x.array[: self.dofs.owned].copy())

    def data_in_time(self, changes: VaryingData) -> DataInTime:
        """Let the user's `update` set the values at each step's end."""
        update = changes.update
        if update is None or changes.source or changes.boundary:
            raise InputError("A LinearProblem has no source or boundary apart from L. Use update.")

        def data_at(_middle: float, end: float) -> Data:
            call_on_all_ranks(self.comm, update, end)
            if not self.is_current():
                raise InputError("update has changed the form a. Step with solve() for that.")
            return self.present_data()

        return data_at
