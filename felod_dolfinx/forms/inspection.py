"""The fine problem as the methods find it: assembled, inspected and with its costs."""

import functools
from typing import Any

from petsc4py import PETSc

import basix
import dolfinx

from felod_dolfinx.forms.ksp import ConfiguredKSP
from felod_dolfinx.forms.operators import FreeMatrix
from felod_dolfinx.forms.system import System, free_dropped
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.models.form.null_space import NullSpaceLike
from felod_dolfinx.models.form.statement import Statement, refusal
from felod_dolfinx.runtime.exceptions import SingularError

IS_SINGULAR = "is singular"
#: The cycle takes so many components. Its memory grows with their square.
_COMPONENTS = 4


def suits_cycle(statement: Statement) -> bool:
    """Tell whether the cycle is worth a try. Small problems do as well without."""
    if statement.why_not_nodal() or not statement.couples_cells:
        return False
    dofmap = statement.space.dofmap
    unknowns = dofmap.index_map.size_global * dofmap.bs
    return bool(dofmap.bs <= _COMPONENTS and unknowns >= costs.SMALL)


def suits_multigrid(space: dolfinx.fem.FunctionSpace) -> bool:
    """Tell whether constants or rigid motions are likely to be the modes of low energy."""
    element = space.ufl_element()
    if element.is_quadrature or element.element_family != basix.ElementFamily.P:
        return False
    has_shape = space.dofmap.bs in (1, space.mesh.geometry.dim)
    return bool(has_shape and not element.discontinuous and element.degree <= 2)


class FineProblem:
    """DOLFINx's system, which is made and assembled when a method first needs it.

    Args:
        statement: The problem.
        options: The PETSc options.
        kind: That of the matrix.
        nullspace: What the user has given as that argument.
        refuses: Whether it is an error to lie outside the multiscale method.

    Attributes:
        excess: What iterating on the present matrix has cost beyond back-substitutions.

    Note:
        The methods and properties are collective when they make, assemble or inspect.
    """

    def __init__(
        self,
        statement: Statement,
        options: PetscOptions,
        kind: Any,
        nullspace: NullSpaceLike,
        refuses: bool,
    ) -> None:
        self.statement, self.options = statement, options
        self._kind, self._nullspace, self._refuses = kind, nullspace, refuses
        self._is_current = False
        self._inspected: tuple[tuple[int, ...], FreeMatrix | None] = (), None
        self.excess = 0.0

    @functools.cached_property
    def ksp(self) -> ConfiguredKSP:
        """The KSP, with DOLFINx's other objects."""
        return ConfiguredKSP(self.statement, self._kind, self.options)

    @property
    def exists(self) -> bool:
        """Whether those have been made."""
        return "ksp" in vars(self)

    def expire(self) -> None:
        """Begin a solve, before which the user may have changed any data."""
        self._is_current = False

    @property
    def system(self) -> System:
        """A x = b for this solve."""
        system = self.ksp.system
        if not self._is_current:
            if system.version == 0:
                self.ksp.begin()
            system.assemble()
            self._is_current = True
        return system

    @functools.cached_property
    def costs(self) -> costs.Costs:
        """Those of its matrix."""
        entries = max(1.0, self.system.A.getInfo()["nz_used"])
        return costs.Costs.of(self.statement.comm, self.statement.space, entries)

    @property
    def state(self) -> tuple[int, ...]:
        """Numbers that change with the matrix's values, its conditions, and its null space."""
        system = self.system
        return system.version, system.version_of_conditions, system.A.getNullSpace().handle

    def inspect(self) -> tuple[FreeMatrix | None, str | None]:
        """Return A if it is symmetric with a diagonal of one sign, or else why it is not."""
        if self._inspected[0] != self.state:
            free_dropped(self.statement.comm)
            null_space, matrix = self.system.take_null_space(self._nullspace), None
            if self.statement.outside is None:
                matrix = FreeMatrix(self.statement, self.system, null_space)
            self._inspected, self.excess = (self.state, matrix), 0.0
        matrix = self._inspected[1]
        outside = self.statement.outside if matrix is None else matrix.traits.outside
        return None if outside else matrix, self.allowed(outside)

    def allowed(self, outside: str | None) -> str | None:
        """Return why the form lies outside the method, unless that is an error."""
        if outside and self._refuses:
            raise SingularError() if outside == IS_SINGULAR else refusal(outside)
        return outside

    def load(self) -> PETSc.Vec:
        """Return b, with no part in the null space."""
        matrix = self.inspect()[0]
        return self.system.b if matrix is None else matrix.balanced_load()

    def charge(self, method: str, steps: int) -> None:
        """Count a solve by an iteration."""
        self.excess += self.costs.excess(method, steps)
