"""The tangent K that stands for the problem outside Ω₁, with its preconditioner M."""

from typing import Any

import numpy as np
import scipy.sparse
import ufl

from felod_dolfinx.decomposition.coarse_grid import CoarseLike
from felod_dolfinx.forms.basis import MultiscaleSolver
from felod_dolfinx.forms.compact_offline import Offline
from felod_dolfinx.forms.costs import Costs, suits_compact
from felod_dolfinx.forms.kept import Builder, KeptMatrix, Prepared, Unsuitable, Unsymmetric
from felod_dolfinx.forms.newton.growth import LARGEST_SHARE
from felod_dolfinx.forms.region.matrix import places_of
from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.definite import definite_solver
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, Stalled
from felod_dolfinx.linalg.ksp import petsc_matrix
from felod_dolfinx.linalg.options import PetscOptions, SolverOptions
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.multilevel.method import Nodes
from felod_dolfinx.runtime.arrays import NONE, Array
from felod_dolfinx.runtime.exceptions import IndefiniteError, SingularError, SolverError


class _Factor:
    """M = K⁻¹, for small problems and for those that the compact basis does not suit."""

    def __init__(self, statement: Statement) -> None:
        self.nodes = Nodes.of(statement.comm, statement.space)
        self._space = statement.space

    def cycle(self, matrix: BlockMatrix, scale: float, fixed: Array) -> "_Factor":
        index, n = self.nodes.index, self.nodes.components
        if not Costs.of(index.comm, self._space, matrix.blocks.size).fits:
            raise Stalled("needs a factor that does not fit the memory")
        # A fixed unknown gets a row of the identity, and no load.
        held, first = fixed[: n * index.owned, 0], n * index.first
        numbers = first + np.arange(len(held))
        (rows, columns), at = places_of(matrix, np.where(held, -1, numbers))
        entries = np.append(matrix.blocks.ravel()[at], np.ones(held.sum()))
        places = np.append(rows, numbers[held]) - first, np.append(columns, numbers[held])
        owned = scipy.sparse.csr_array((entries, places), (len(held), n * index.global_size))
        owned.eliminate_zeros()
        whole, diagonal = petsc_matrix(index.comm, owned), owned.diagonal(first)
        self.solver = definite_solver(whole, diagonal, NONE, "the tangent", SolverOptions())
        self._free = ~held[:, None]
        return self

    def apply(self, load: Array) -> Array:
        return self.solver.precondition(load.reshape(-1, 1) * self._free).reshape(load.shape)

    def new_patches(self) -> int:
        return 0


class _Wide:
    """M by the basis on wide patches, with Schwarz's method for what that lacks."""

    def __init__(self, statement: Statement, multiscale: MultiscaleSolver) -> None:
        self.nodes = Nodes.of(statement.comm, statement.space)
        self.new_patches = multiscale.new_patches
        self._multiscale = multiscale

    def cycle(self, matrix: BlockMatrix, scale: float, fixed: Array) -> "_Wide":
        solver = self._multiscale.layer().solver
        self.solver = solver.require_multiscale().solver
        self._levels = solver.two_level
        self._size = abs(scale)
        return self

    def apply(self, load: Array) -> Array:
        levels, dofs = self._levels, self._levels.model.dofs
        values = levels.precondition(levels.balanced(dofs.as_parts(load.reshape(-1, 1))))
        return self._size * values[: dofs.owned].reshape(load.shape)  # type: ignore[no-any-return]


class KeptTangent:
    """Keeps J, or its symmetric part, as it was at some earlier values.

    Args:
        statement: The problem.
        options: The PETSc options.
        coarse, layers: As for `NonlinearProblem`.

    Attributes:
        method: What M is: "compact", "wide patches" or "factor".
        matrix: What keeps K.

    Note:
        The constructor and `renewed` are collective.
    """

    def __init__(
        self, statement: Statement, options: PetscOptions, coarse: CoarseLike, layers: int | None
    ) -> None:
        self._options = options.with_roles_only()
        self._shape = {"coarse": coarse, "layers": layers}
        self._methods = ["compact"] * suits_compact(statement) + ["factor"]
        if coarse is not None or layers is not None:
            self._methods = ["wide patches", "factor"]
        self._is_part = False
        self._begin(statement)

    def _begin(self, statement: Statement) -> None:
        self.method = self._methods[0]
        self.matrix = KeptMatrix(statement, None, self._builder(statement))

    def _builder(self, statement: Statement) -> Builder:
        if self.method == "compact":
            return Offline(statement, self._options)
        if self.method == "factor":
            return _Factor(statement)
        settings: dict[str, Any] = {"fine_region": None, "source_correctors": False, **self._shape}
        solver = MultiscaleSolver(
            statement, None, self._options, tolerance=DEFAULT_TOLERANCE, **settings
        )
        return _Wide(statement, solver)

    def renewed(self) -> Prepared:
        """Assemble K at the present values.

        Raises:
            Stalled: If it is not definite, or is unsymmetric in much of the mesh.
        """
        statement = self.matrix.statement
        try:
            return self.matrix.prepare()
        except Unsymmetric as error:
            form = statement.given_form
            if error.share > LARGEST_SHARE or not isinstance(form, ufl.Form) or self._is_part:
                raise
            self._is_part = True
            self._begin(statement.with_form(0.5 * (form + ufl.adjoint(form))))
        except Unsuitable:
            raise
        except (Stalled, SolverError, IndefiniteError, SingularError) as error:
            if len(self._methods) == 1:
                raise Stalled("needs a definite matrix") from error
            del self._methods[0]
            self._begin(statement)
        return self.renewed()
