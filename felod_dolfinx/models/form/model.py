"""The fine model of a user's forms, at the present values of their coefficients."""

import dataclasses
import functools
import numbers
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse
import ufl

from felod_dolfinx.decomposition.coarse_grid import CoarseLike
from felod_dolfinx.decomposition.shares import SharedOperator
from felod_dolfinx.mesh.cover import Cover
from felod_dolfinx.mesh.regions import RegionLike, select_cells
from felod_dolfinx.models.data import Boundary, Data, Pair
from felod_dolfinx.models.form import checks
from felod_dolfinx.models.form.null_space import NullSpaceLike, null_vectors
from felod_dolfinx.models.form.terms import FormTerms, compile_form
from felod_dolfinx.models.form.view import FormView
from felod_dolfinx.models.interface import AlgebraicModel, Changes, DataInTime, Storage
from felod_dolfinx.models.null_space import NullSpace
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, warn
from felod_dolfinx.runtime.parallel import on_all_ranks, own_communicator, total
from felod_dolfinx.wells.near_fields import NearFields
from felod_dolfinx.wells.segments import Wells


class UserForm:
    """What stays while a user changes values: the compiled forms and the coarse cells.

    The arguments are those of `LinearProblem`. The constructor and the methods are collective.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: list[dolfinx.fem.DirichletBC],
        coarse: CoarseLike,
        fine_region: RegionLike,
        nullspace: NullSpaceLike,
        compiler: Mapping[str, Any],
    ) -> None:
        self.space = a.arguments()[0].ufl_function_space()
        self.bcs = bcs
        self.compile = functools.partial(
            compile_form, comm=own_communicator(self.space.mesh.comm), options=compiler
        )
        self.a = self.compile(a)
        self.terms = FormTerms(self.a)
        self.cover = Cover(self.space, coarse, self.terms.pairs)
        self.inside = select_cells(self.cover, fine_region)
        self.null_space = NullSpace(self.cover.dofs, null_vectors(nullspace, self.cover.dofs))
        #: A function to copy, which unlike its constructor is not collective.
        self.blank = dolfinx.fem.Function(self.space)
        # The integrals over cells are the source, and the others belong to the boundary.
        integrals = L.integrals() if isinstance(L, ufl.Form) else ()
        in_cells = [each for each in integrals if each.integral_type() == "cell"]
        others = [each for each in integrals if each.integral_type() != "cell"]
        self._loads = [group and self.compile(ufl.Form(group)) for group in (in_cells, others)]

    def fixed(self) -> Array:
        """Return the mask of the local unknowns that the conditions fix."""
        fixed = np.zeros(self.cover.dofs.size, dtype=bool)
        for condition in self.bcs:
            fixed[condition.dof_indices()[0]] = True
        return self.cover.dofs.anywhere(fixed)

    def data(self) -> Data:
        """Assemble L and the Dirichlet values."""
        dofs, fixed = self.cover.dofs, self.fixed()
        source, on_facets = (
            dolfinx.fem.assemble_vector(form).array * ~fixed if form else np.zeros(dofs.size)
            for form in self._loads
        )
        values = np.zeros(dofs.size)
        for condition in self.bcs:
            condition.set(values)
        if total(dofs.comm, not np.isfinite([source, on_facets, values]).all()):
            raise InputError("L or a Dirichlet value is not finite. Check their coefficients.")
        values = dofs.with_ghosts(values[: dofs.owned])
        no_parts = scipy.sparse.csc_array((dofs.size, 0))
        return Data.of(dofs.comm, source, Boundary(fixed, values, on_facets, no_parts, no_parts))


class FormModel(AlgebraicModel):
    """A checked operator.

    Args:
        form: The forms.
        data: Their present data.
        previous: The model at earlier values, whose coarse functions serve if they can.
    """

    name = "a user's form"
    matrix_name = "form"
    must_be_definite = True
    takes_wells = False
    problem: UserForm

    def __init__(self, form: UserForm, data: Data, previous: "FormModel | None" = None) -> None:
        self.problem = form
        self.cover = cover = form.cover
        self.comm = cover.comm
        self.dofs = cover.dofs
        self.dim = cover.bounds.shape[1]
        self.data = data
        self.fixed = data.boundary.fixed
        self.inside = form.inside
        self.null_space = form.null_space
        self.wells = Wells(cover.dofs)
        self._values = [array.copy() for array in form.terms.values()]
        if previous is None or total(self.comm, (previous.fixed != self.fixed).any()):
            previous = None
            self.decomposition = cover.decomposition(
                self.fixed, form.inside, form.null_space.count > 0
            )
        else:
            self.decomposition = previous.decomposition
        self.stiffness = self._assembled(form.terms, "a")
        self.decomposition = self.decomposition.with_loads_like(self.stiffness)
        checks.require_null_space(self, cover)
        if previous is not None:
            self.changed = self.stiffness.differs_from(previous.stiffness)

    def _assembled(self, terms: FormTerms, name: str) -> SharedOperator:
        partition = self.cover.partition
        operator = self.decomposition.assemble(terms.matrices(partition.copies))
        checks.require_symmetric(self, operator.local, partition.dof_of, name)
        return operator.symmetrised()

    def is_current(self, data: Data | None = None) -> bool:
        """Tell whether a and the fixed unknowns, or those of some data, are as they were."""
        fixed = self.problem.fixed() if data is None else data.boundary.fixed
        same = all(map(np.array_equal, self._values, self.problem.terms.values()))
        return not total(self.comm, not same or (fixed != self.fixed).any())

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
        return self.problem.data()

    def solvable(self, data: Data) -> Data:
        """Remove a load's part in the null space, as PETSc does, and warn if that is much."""
        null_space = self.null_space
        if null_space.count == 0:
            return data
        excess = null_space.sums(data.load)
        sizes = total(self.comm, np.abs(null_space.basis.T) @ np.abs(data.load))
        if (share := (np.abs(excess) / np.where(sizes > 0, sizes, 1.0)).max()) > 1e-3:
            warn(f"L does not balance: {share:.1e} of it acts on the null space, and is removed.")
        return dataclasses.replace(data, load=data.load - null_space.means @ excess)

    def corrected_pairs(self, data: Data, with_source: bool) -> dict[str, Pair]:
        """Return the Dirichlet values and the load apart, as users scale each by itself."""
        load = data.boundary.load + data.source if with_source else data.boundary.load
        return {"values": (data.boundary.values[:, None], None), "load": (None, load[:, None])}

    def storage(self, capacity: FieldLike | ufl.Form) -> Storage:
        """Assemble ∫ c u·v, or a whole bilinear form."""
        space = self.problem.space
        if not isinstance(capacity, ufl.Form):
            product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
            capacity = checks.as_coefficient(capacity, space.mesh) * product * ufl.dx
        name = "of the capacity"
        if checks.space_of(capacity, name) != space or capacity.integrals_by_type("interior_facet"):
            raise InputError("The capacity's form must be on the space of a, and have no dS.")
        mass = self._assembled(FormTerms(self.problem.compile(capacity)), name)
        if total(self.comm, (self.dofs.summed(mass.diagonal()) <= 0).any()):
            raise InputError("The capacity must be positive.")
        return Storage(mass, lambda: NearFields(self.wells))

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

    def data_in_time(self, changes: Changes) -> DataInTime:
        """Let the user's `update` set the values at each step's end."""
        update = changes.update
        if update is None or changes.source or changes.boundary:
            raise InputError("A LinearProblem has no source or boundary apart from L. Use update.")

        def data_at(_middle: float, end: float) -> Data:
            update(end)
            if not self.is_current(data := self.present_data()):
                raise InputError("update has changed the form a. Step with solve() for that.")
            return data

        return data_at
