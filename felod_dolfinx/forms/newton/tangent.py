"""The tangent K that stands for the problem outside Ω₁, with its preconditioner M."""

import numpy as np
import scipy.sparse
import ufl

from felod_dolfinx.forms.inspection import suits_cycle
from felod_dolfinx.forms.kept import Builder, Cycles, KeptMatrix, Prepared, Unsuitable, Unsymmetric
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.blocks import BlockMatrix
from felod_dolfinx.linalg.definite import definite_solver
from felod_dolfinx.linalg.error_bound import Stalled
from felod_dolfinx.linalg.fixed_pattern import places_of
from felod_dolfinx.linalg.ksp import petsc_matrix
from felod_dolfinx.linalg.options import PetscOptions, SolverOptions
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.multilevel.method import Nodes
from felod_dolfinx.runtime.arrays import NONE, Array
from felod_dolfinx.runtime.exceptions import IndefiniteError, SingularError, SolverError


class _Inverse:
    """M = K⁻¹, for small problems and for those that the compact basis does not suit."""

    def __init__(self, statement: Statement) -> None:
        self.nodes = Nodes.of(statement.comm, statement.space)
        self._space = statement.space

    def cycle(self, matrix: BlockMatrix, scale: float, fixed: Array) -> "_Inverse":
        index, n = self.nodes.index, self.nodes.components
        if not costs.Costs.of(index.comm, self._space, matrix.blocks.size).fits:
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
        self._solver = definite_solver(whole, diagonal, NONE, "the tangent", SolverOptions())
        self._free = ~held[:, None]
        return self

    def apply(self, load: Array) -> Array:
        return self._solver.precondition(load.reshape(-1, 1) * self._free).reshape(load.shape)

    def new_patches(self) -> int:
        return 0


class KeptTangent:
    """Keeps J, or its symmetric part, as it was at some earlier values.

    Attributes:
        method: What M is: "compact" or "factor".
        matrix: What keeps K.

    Note:
        The constructor and `renewed` are collective.
    """

    def __init__(self, statement: Statement, options: PetscOptions) -> None:
        self._options = options.with_roles_only()
        self.method = "compact" if suits_cycle(statement) else "factor"
        self._is_part = False
        self._begin(statement)

    def _begin(self, statement: Statement) -> None:
        is_cycle = self.method == "compact"
        builder: Builder = Cycles(statement, self._options) if is_cycle else _Inverse(statement)
        # Newton's method applies M so often that a factor is cheaper than a slow cycle.
        self.matrix = KeptMatrix(statement, None, builder, goes_on=False)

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
            if (
                error.share > costs.LARGEST_REGION
                or not isinstance(form, ufl.Form)
                or self._is_part
            ):
                raise
            self._is_part = True
            self._begin(statement.with_form(0.5 * (form + ufl.adjoint(form))))
        except Unsuitable:
            raise
        except (Stalled, SolverError, IndefiniteError, SingularError) as error:
            if self.method == "factor":
                raise Stalled("needs a definite matrix") from error
            self.method = "factor"
            self._begin(statement)
        return self.renewed()
