"""DOLFINx's own matrix, vectors and KSP for a problem, with the matrix kept while it holds."""

import functools
from typing import Any

from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.forms.owner import Owner, parts_of
from felod_dolfinx.models.form.null_space import NullSpaceLike, null_space_of
from felod_dolfinx.models.form.snapshot import Snapshot
from felod_dolfinx.models.form.statement import NOT_FINITE, Statement
from felod_dolfinx.models.null_space import NullSpace
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.libraries import load_dolfinx_petsc
from felod_dolfinx.runtime.parallel import total

#: The kinds of matrix that MUMPS takes as they are.
FACTORISABLE = ("seqaij", "mpiaij", "nest")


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
        """Assemble b, and A and P unless all that they depend on is as it was."""
        statement, petsc, fixed = self._statement, self._petsc, self._fixed()
        has_moved, has_changed = self._changes(fixed)
        if has_changed:
            for matrix, form in ((self.A, statement.a), (self.P_mat, statement.P)):
                if matrix is not None:
                    matrix.zeroEntries()
                    petsc.assemble_matrix(matrix, form, bcs=statement.bcs)
                    matrix.assemble()
            values = Snapshot([statement.a, statement.P])
            self._assembled = values, [np.copy(each) for each in fixed], self.A.stateGet()
            self.version += 1
            self.version_of_conditions += has_moved

        # b = ℓ - A g at the free unknowns, and g at the fixed ones.
        rows, lifted, fixing = [statement.a], [statement.bcs], statement.bcs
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
        for part in parts_of(self.b):
            part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(self.b, fixing)
        if not np.isfinite(self.b.norm(PETSc.NormType.NORM_1)):
            raise InputError(NOT_FINITE)


def _values(condition: dolfinx.fem.DirichletBC) -> Array:
    given = condition.g
    return np.asarray(given.x.array if hasattr(given, "x") else given.value)
