"""DOLFINx's own problems and their PETSc objects, with the matrix kept while it holds."""

import atexit
import contextlib
import functools
import sys
import weakref
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.models.form.null_space import NullSpaceLike, null_space_of
from felod_dolfinx.models.form.snapshot import Snapshot
from felod_dolfinx.models.form.statement import (
    NOT_FINITE,
    CoupledForm,
    Statement,
    add_interface_load,
)
from felod_dolfinx.models.null_space import NullSpace
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.libraries import load_dolfinx_petsc
from felod_dolfinx.runtime.parallel import total

#: The kinds of matrix that MUMPS takes as they are.
FACTORISABLE = ("seqaij", "mpiaij", "nest")
#: A direct solve with a smaller relative residual counts as exact.
_EXACT = 1e-6
#: The parallel owners with their PETSc objects. To destroy those is collective, and the ranks may
#: drop an owner at different times. So they stay here until all ranks have dropped it.
_parallel: list[tuple[MPI.Comm, "weakref.ref[Owner]", contextlib.ExitStack]] = []


def free_dropped(comm: MPI.Comm) -> None:
    """Destroy the PETSc objects of the owners that all ranks have dropped. Collective."""
    if entries := [entry for entry in _parallel if entry[0] is comm]:
        dropped = np.array([owner() is None for _, owner, _ in entries])
        comm.Allreduce(MPI.IN_PLACE, dropped, op=MPI.LAND)
        for index in np.flatnonzero(dropped):
            _parallel.remove(entries[index])
            entries[index][2].close()


@atexit.register
def _free_all() -> None:
    """Destroy what is left in one order. Python's own at its exit differs between the ranks."""
    while _parallel and not hasattr(sys, "last_exc"):  # a rank that fails alone must not wait
        _parallel.pop(0)[2].close()


class Owner:
    """Holds one of DOLFINx's problems, whose finalizer is collective. So is the constructor.

    Args:
        statement: Its forms and its solution.
        make: Makes that problem, given its `petsc_options`.
        reads_options: Whether its solver takes the options in PETSc's database now.

    Attributes:
        A, P_mat, b, x: The problem's objects.
    """

    def __init__(self, statement: Statement, make: Callable[..., Any], reads_options: bool) -> None:
        self.comm = comm = statement.comm
        self._statement = statement
        self._petsc = load_dolfinx_petsc()
        free_dropped(comm)
        try:
            problem = make(petsc_options={} if reads_options else None)
        except PETSc.Error:
            if reads_options:  # DOLFINx leaves its prefix in force, which spoils all later options
                with contextlib.suppress(PETSc.Error):
                    PETSc.Options().prefixPop()
            raise
        self.A, self.P_mat, self.b, self.x = problem.A, problem.P_mat, problem.b, problem.x
        self._problem = problem
        self._owned = contextlib.ExitStack()
        self._owned.callback([problem].clear)  # DOLFINx destroys its objects with the problem
        if comm.size > 1:
            _parallel.append((comm, weakref.ref(self), self._owned))

    def own[T: PETSc.Object](self, item: T) -> T:
        """Let a PETSc object die with the problem. Not collective."""
        self._owned.callback(item.destroy)
        return item

    def copy_x_to_u(self) -> None:
        """Give the solution to the user's functions. Collective."""
        for part in parts_of(self.x):
            part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        self._petsc.assign(self.x, self._statement.u)

    def copy_u_to_x(self) -> None:
        """Take over the values of those functions."""
        self._petsc.assign(self._statement.u, self.x)


def parts_of(vector: PETSc.Vec) -> Sequence[PETSc.Vec]:
    """Return the vectors of a nest, or else the one."""
    return vector.getNestSubVecs() if vector.getType() == "nest" else [vector]  # type: ignore[no-any-return]


class System(Owner):
    """A x = b as DOLFINx assembles it. The constructor and the methods are collective.

    Args:
        statement: The problem.
        kind: That of the matrix and the vectors.
        prefix: That of their PETSc options.
        reads_options: Whether the KSP takes those in PETSc's database now.

    Attributes:
        A, P_mat, b, x, ksp: The objects of DOLFINx's `LinearProblem`.
        version: Counts the assemblies of the matrix.
        version_of_conditions: Counts those with other fixed unknowns.
    """

    def __init__(self, statement: Statement, kind: Any, prefix: str, reads_options: bool) -> None:
        make = functools.partial(
            load_dolfinx_petsc().LinearProblem,
            statement.a,
            statement.L,
            P=statement.P,
            u=statement.u,
            kind=kind,
            petsc_options_prefix=prefix,
        )
        super().__init__(statement, make, reads_options)
        self.ksp = self._problem.solver
        self.version = self.version_of_conditions = 0
        self._copy: PETSc.Mat | None = None
        self._assembled: tuple[Snapshot, list[Any], int] | None = None

    @functools.cached_property
    def work(self) -> list[PETSc.Vec]:
        """Four vectors like b, for whoever needs one briefly."""
        return [self.own(self.b.duplicate()) for _ in range(4)]

    def factorisable(self) -> PETSc.Mat:
        """Return A in a format that MUMPS and GAMG take."""
        return self.A if self.A.getType() in FACTORISABLE else self.copy()

    def copy(self) -> PETSc.Mat:
        """Return a copy of A in that format, with no null space. It replaces the earlier one."""
        self._copy = self.A.convert("aij", self._copy or self.own(PETSc.Mat()))
        self._copy.setNullSpace(PETSc.NullSpace())
        return self._copy

    def take_null_space(self, given: NullSpaceLike) -> NullSpace | None:
        """Set a given null space on A. Return that of A, unless it has none or has blocks."""
        statement = self._statement
        if isinstance(given, PETSc.NullSpace):
            self.A.setNullSpace(given)
        elif given is not None and statement.is_blocked:
            raise InputError("With blocks, nullspace must be a PETSc.NullSpace.")
        on_a = self.A.getNullSpace()
        if isinstance(given, PETSc.NullSpace | None) and (statement.outside or not on_a):
            return None
        dofmap = statement.space.dofmap
        dofs = LocalIndex.of_map(statement.comm, dofmap.index_map, dofmap.index_map_bs)
        found = null_space_of(on_a if given is None else given, dofs)
        if found.count and not on_a:
            vectors = [self.own(self.A.createVecRight()) for _ in range(found.count)]
            for vector, column in zip(vectors, found.basis[: dofs.owned].T, strict=True):
                vector.array_w[:] = column
            made = PETSc.NullSpace().create(vectors=vectors, comm=self.A.comm)
            self.A.setNullSpace(self.own(made))
        return found if found.count else None

    def _fixed(self) -> list[Any]:
        """Return the unknowns of each condition, and their block."""
        statement = self._statement
        fixed = [condition.dof_indices()[0] for condition in statement.bcs]
        if not statement.is_blocked:
            return fixed
        blocks = dolfinx.fem.extract_function_spaces(statement.L)
        return fixed + [len(each) for each in dolfinx.fem.bcs_by_block(blocks, statement.bcs)]

    def _changes(self, fixed: list[Any]) -> list[bool]:
        """Tell whether the fixed unknowns have changed on any rank, and whether anything has."""
        if self._assembled is None:
            return [True, True]
        values, earlier, state = self._assembled
        has_moved = len(fixed) != len(earlier) or not all(map(np.array_equal, fixed, earlier))
        # The state changes if a user writes to A, which DOLFINx would overwrite.
        has_changed = has_moved or state != self.A.stateGet() or not values.is_current()
        return (total(self.comm, [has_moved, has_changed]) > 0).tolist()  # type: ignore[no-any-return]

    def assemble(self) -> None:
        """Assemble A, P and b."""
        self.assemble_matrices()
        self.assemble_load()

    def assemble_matrices(self) -> None:
        """Assemble A and P, unless all that they depend on is as it was."""
        statement, petsc, fixed = self._statement, self._petsc, self._fixed()
        (has_moved, has_changed), bcs = self._changes(fixed), statement.conditions()
        if has_changed:
            for matrix, form in ((self.A, statement.a), (self.P_mat, statement.P)):
                if matrix is not None:
                    matrix.zeroEntries()
                    self._add_interface_matrix(matrix, form)
                    petsc.assemble_matrix(matrix, form, bcs=bcs)
                    matrix.assemble()
            values = Snapshot([statement.a, statement.P])
            self._assembled = values, [np.copy(each) for each in fixed], self.A.stateGet()
            self.version += 1
            self.version_of_conditions += has_moved

    def assemble_load(self) -> None:
        """Assemble b, which is ℓ - A g at the free unknowns and g at the fixed ones."""
        statement, petsc, bcs = self._statement, self._petsc, self._statement.conditions()
        rows, lifted, fixing = [statement.a], [bcs], bcs
        if statement.is_blocked:
            spaces, by_block = dolfinx.fem.extract_function_spaces, dolfinx.fem.bcs_by_block
            rows = statement.a
            lifted = by_block(spaces(statement.a, 1), statement.bcs)
            fixing = by_block(spaces(statement.L), statement.bcs)
        for part in parts_of(self.b):
            with part.localForm() as local:
                local.set(0.0)
        petsc.assemble_vector(self.b, statement.L)
        if any(_values(condition).any() for condition in statement.bcs):
            petsc.apply_lifting(self.b, rows, bcs=lifted)
        self._add_interface_load()
        for part in parts_of(self.b):
            part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(self.b, fixing)
        if not np.isfinite(self.b.norm(PETSc.NormType.NORM_1)):
            raise InputError(NOT_FINITE)

    def _add_interface_matrix(self, matrix: PETSc.Mat, form: dolfinx.fem.Form) -> None:
        """Add a form's terms on Γ at the free unknowns, if it has any."""
        if isinstance(form, CoupledForm) and (coupling := self._statement.coupling):
            rows, values = coupling.unknowns.astype(PETSc.IntType), form.on_interface.values()
            rows[coupling.dofs.anywhere(self._statement.fixed())[rows]] = -1  # PETSc skips those
            for own, block in zip(rows, values, strict=True):
                matrix.setValuesLocal(own, own, block, PETSc.InsertMode.ADD)

    def _add_interface_load(self) -> None:
        """Add those of ℓ - A g to this rank's part of b."""
        statement = self._statement
        if isinstance(statement.a, CoupledForm) and (coupling := statement.coupling):
            g = statement.fixed_values(coupling.dofs)[coupling.unknowns]
            lifted = np.einsum("pij,pj->pi", statement.a.on_interface.values(), g)
            with self.b.localForm() as local:
                np.subtract.at(
                    add_interface_load(statement.L, local.array), coupling.unknowns, lifted
                )

    def relative_residual(self, load: PETSc.Vec) -> float:
        """Return |b - A x| / |b|, and leave b - A x in the first work vector."""
        residual = self.work[0]
        self.A.mult(self.x, residual)
        residual.aypx(-1.0, load)
        # The rows that only repeat a fixed value have other units, and would hide the rest.
        b, r = np.abs(load.array_r), np.abs(residual.array_r)
        counts = ~(np.abs(self.x.array_r - load.array_r) + r <= 1e-14 * b)
        misfit, size = total(self.comm, [(r * r) @ counts, (b * b) @ counts])
        return float(np.sqrt(misfit / size)) if size else np.inf if misfit else 0.0

    def direct_error(self, load: PETSc.Vec) -> tuple[float, float | None]:
        """Return the relative residual of x, and its relative error if round-off is all."""
        residual, other, terms = self.work[:3]
        if (relative := self.relative_residual(load)) <= _EXACT:
            return relative, 0.0

        # Round-off leaves a residual of about ε |A| |x|, and the error is then about A⁻¹ r.
        other.setRandom()
        other.pointwiseMult(other, self.x)
        self.A.mult(other, terms)
        if not residual.norm() <= 1e-10 * terms.norm():
            return relative, None
        self.ksp.pc.apply(residual, other)
        return relative, other.norm() / self.x.norm()


def _values(condition: dolfinx.fem.DirichletBC) -> Array:
    given = condition.g
    return np.asarray(given.x.array if hasattr(given, "x") else given.value)
