"""The problem as Newton sees it: F itself in Ω₁, and the kept tangent outside.

With F₁ for the terms on Ω₁'s cells and K₂ = K - K₁, the model's residual near some values u₀ is

    R(u) = F(u₀) + F₁(u) - F₁(u₀) + K₂ (u - u₀).

It is F(u) wherever the problem is linear outside Ω₁, and takes no assembly there.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.forms.elimination import Changed, Elimination
from felod_dolfinx.forms.newton.whole import NAME, WholeNewton, run
from felod_dolfinx.forms.responses import Responses
from felod_dolfinx.linalg import ksp as ksps
from felod_dolfinx.linalg.error_bound import LEAST_STEP
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.models.form.terms import FormTerms
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.cpp_layer import coefficient_arrays
from felod_dolfinx.runtime.exceptions import SolverError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total

#: The user's options that hold for the SNES of Ω₁ too.
_CARRIED = ("snes_linesearch_", "snes_tr_", "snes_monitor", "snes_converged_reason")
_ROUND_OFF = 1e-15
#: With the cycle: the most rounds of SNES and a correction, and the least reduction in each.
_MOST_ROUNDS, _REDUCTION = 12, 0.002
#: A correction of more than this share of the whole step needs the line search.
_LONG = 0.1
#: The residual that a step of Newton's method may leave. It is less than its curvature leaves.
_FORCING = 1e-5


class LocalModel:
    """Holds u and R(u) as columns of owned rows. Like K, R is divided by the matrix's scale.

    Args:
        statement: The problem, with J as its form a and F as L.
        dofs: Its unknowns.
        space: Where Newton's steps lie.

    Attributes:
        values: u, which the user's function has too.
        residual: R(u), with zeros at the fixed unknowns.
        tangent: K + Δ at the latest values for which it was assembled.

    Note:
        The constructor and the methods are collective.
    """

    values: Array
    residual: Array
    _start: Array

    def __init__(
        self, statement: Statement, dofs: LocalIndex, space: Elimination | Responses
    ) -> None:
        self.space = space
        self._statement = statement
        self._dofs = dofs
        self._part = part = space.part
        self._inner_residual = FormTerms(statement.L, statement).within(part.cells)
        self._inner_tangent = FormTerms(statement.a, statement).within(part.cells)
        self._outer = Changed(space, part.weakened(0.0))
        self.tangent = Changed(space, part.weakened(1.0))
        self._outer_matrix = space.new_matrix(symmetric=False)
        self._snes: PETSc.SNES | None = None
        self._packed: tuple[list[Array], Any] | None = None
        #: The residual in the space at the start of the latest solve, and that solve's step there.
        self._secant: tuple[Array, Array] | None = None

    # The residuals -------------------------------------------------------------------------------

    def _assembled(self, form: dolfinx.fem.Form, packed: Any = None) -> Array:
        load = np.zeros(self._dofs.size)
        dolfinx.fem.assemble_vector(load, form, coeffs=packed)
        load *= 1 / self._part.scale
        return self.space.kept.balanced(self._dofs.summed_in_place(load)[:, None])

    def _set(self, values: Array) -> None:
        function = self._statement.u
        function.x.array[: len(values)] = values[:, 0]
        function.x.scatter_forward()

    def _true_residual(self) -> Array:
        """Return F(u), from the whole mesh. A new load in a Constant needs no new packing."""
        form = self._statement.L
        arrays = coefficient_arrays(form)
        if self._packed is None or not all(map(np.array_equal, arrays, self._packed[0])):
            self._packed = None
            self._packed = [*map(np.copy, arrays)], dolfinx.fem.pack_coefficients(form)
        residual = self._assembled(form, self._packed[1])
        if total(self._dofs.comm, not np.isfinite(residual).all()):
            raise SolverError("The residual is not finite.")
        return residual

    def begin(self, old: "LocalModel | None" = None) -> None:
        """Take the function's values as u₀: at the start of a solve, or from a smaller Ω₁."""
        self.values = self._statement.u.x.array[: self._dofs.owned, None].copy()
        self.residual = self._true_residual() if old is None else old.residual
        self._inner = self._assembled(self._inner_residual)
        self._start = self.values if old is None else old._start

    def take_conditions(self) -> tuple[float, int]:
        """Reach new fixed values g by a linear step. Return the residual's norm, and the steps."""
        dofs = self._dofs
        lift = (
            self._statement.fixed_values(dofs)[: dofs.owned, None] - self.values
        ) * self.space.kept.fixed
        if not total(dofs.comm, lift.any()):
            return self.norm(), 0
        # (K + Δ) e = -F(u) - (K + Δ) (g - u).
        self._assemble_tangent()
        load = self.tangent.balanced(-self.residual - self.tangent.apply(lift))
        self._move(lift + self._response(load, _LONG))
        return self.space.unit * float(np.sqrt(self.tangent.dot(load, load)[0])), 1

    def check(self) -> Array:
        """Take F(u) from the whole mesh as the residual, and return its defect from R(u)."""
        modelled, self.residual = self.residual, self._true_residual()
        return self.residual - modelled

    def _assemble_tangent(self) -> None:
        self.tangent = Changed(self.space, self._part.change(self._inner_tangent))

    def _move(self, step: Array) -> None:
        self.values = self.values + step
        self._set(self.values)
        before, self._inner = self._inner, self._assembled(self._inner_residual)
        outer = self._outer.balanced(self._outer.apply(step))
        self.residual = self.residual + (self._inner - before) + outer

    # Sizes ---------------------------------------------------------------------------------------

    @property
    def step(self) -> Array:
        """The change of u in this solve. Not collective."""
        return self.values - self._start  # type: ignore[no-any-return]

    def norm(self) -> float:
        """Return that of the residual, in the user's units."""
        return self.space.unit * float(np.sqrt(self._outer.dot(self.residual, self.residual)[0]))

    def noise(self, rows: Array | slice = slice(None)) -> float:
        """Return what round-off in u leaves of that norm, in some rows."""
        terms = self.space.unit * self.space.kept.diagonal[rows] * self.values[rows, 0]
        return _ROUND_OFF * float(np.sqrt(total(self._dofs.comm, terms @ terms)))

    def peaks(self, values: Array) -> Array:
        """Return the largest value of each component."""
        n = len(self.tangent.change.size)
        largest = np.array([values[i::n].max(initial=-np.inf) for i in range(n)])
        self._dofs.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        return largest

    def ratio(self, step: Array, other: Array) -> float:
        """Return the largest entry of a step over that of another."""
        return float(self.peaks(np.abs(step)).max() / (self.peaks(np.abs(other)).max() or np.inf))

    def relative_size(self, step: Array) -> float:
        """Return the largest share that a step has of the range of any component of u.

        A constant counts by its level, and a solution that goes back to rest by its start.
        """
        ranges = self.peaks(self.values) + self.peaks(-self.values)
        least = LEAST_STEP * self.peaks(np.abs(self.values) + np.abs(self._start)).max()
        return float((self.peaks(np.abs(step)) / np.maximum(ranges, least or np.inf)).max())

    # Newton's method -----------------------------------------------------------------------------

    def _response(self, load: Array, reduction: float) -> Array:
        """Solve with the tangent. The cycle does so roughly, and its space gains the result."""
        if isinstance(self.space, Elimination):
            return self.tangent.coarse(load)
        self.space.add(values := self.space.response(self.tangent, load, reduction))
        return values

    def further_step(self, *, is_linear: bool) -> Array:
        """Return about the next step of Newton's. With no defect, elimination leaves it in Ω₁."""
        space, step = self.space, np.zeros(self.values.shape)
        if not (is_linear and isinstance(space, Elimination)):
            return self._response(-self.residual, 1.0)
        load = np.zeros(space.matrix.mat.getLocalSize()[0])
        load[: len(space.rows)] = space.unit * self.residual[space.rows, 0]
        step[space.rows, 0] = space.matrix.solve(load)[: len(space.rows)]
        return step

    def relax(self, whole: WholeNewton, target: float) -> list[float]:
        """Bring the norm of R(u) below a target, and return it after each of Newton's steps."""
        norms = self._newton(whole.snes, whole.options, target / 2)
        for _ in range(_MOST_ROUNDS):
            wanted = max(target / 2, self.noise() / 2)
            if isinstance(self.space, Elimination) or (norm := self.norm()) <= wanted:
                return norms
            step = self._response(-self.residual, max(_REDUCTION, wanted / norm))
            if self.ratio(step, self.step) <= _LONG and norms:
                self._move(step)
            norms += self._newton(whole.snes, whole.options, target / 4)
        return norms

    def _newton(self, like: PETSc.SNES, options: SolverOptions, target: float) -> list[float]:
        """Make R(u) orthogonal to the space, and return its norm there after each step.

        Args:
            like: The user's SNES, whose method holds.
            options: Its options.
            target: A norm that is small enough, in the user's units.
        """
        space, rows = self.space, self.space.rows
        space.hold(self.tangent.change)
        if isinstance(space, Responses) or self._snes is None:  # only coarse functions change it
            self._outer_matrix.set(space.entries(self._outer.change))
        x, residual = space.matrix.mat.createVecs()
        step = x.duplicate()
        # The unknowns y are u in Ω₁, and the coefficients of the coarse functions.
        start = np.zeros(x.getLocalSize())
        start[: len(rows)] = self.values[rows, 0]
        load = self._inner - self.residual
        constant = -space.restrict(load)

        def take(y: PETSc.Vec) -> None:
            self._statement.u.x.array[rows] = y.array_r[: len(rows)]
            self._statement.u.x.scatter_forward()

        def function(_: PETSc.SNES, y: PETSc.Vec, result: PETSc.Vec) -> None:
            # Sᵀ R = Sᵀ (R(u₀) - F₁(u₀)) + Sᵀ K₂ S (y - y₀) + F₁(u).
            take(y)
            step.array_w[:] = y.array_r - start
            self._outer_matrix.mat.mult(step, result)
            result.array[:] += constant
            result.array[: len(rows)] += space.unit * self._assembled(self._inner_residual)[rows, 0]

        def jacobian(_: PETSc.SNES, y: PETSc.Vec, *_matrices: PETSc.Mat) -> None:
            take(y)
            self._assemble_tangent()
            space.hold(self.tangent.change)

        snes = self._snes_like(like, options)
        snes.setTolerances(rtol=0.0, atol=max(target, self.noise(rows) / 4), stol=100 * _ROUND_OFF)
        snes.ksp.setTolerances(rtol=_FORCING, atol=snes.atol / 4)
        snes.setFunction(function, residual)
        snes.setJacobian(jacobian, space.matrix.mat)
        x.array_w[:] = start
        is_first = isinstance(space, Elimination) and self.values is self._start
        if is_first:
            first = self._predict(x, residual, function)
        try:
            run(snes, x)
        finally:  # the collector cannot see a cycle through PETSc, and would never free the factor
            snes.setAttr("__function__", None)
            snes.setAttr("__jacobian__", None)
            snes.ksp.setTolerances(atol=0.0)
        if is_first:
            self._secant = first, x.array_r - start
        self._move(space.prolong(x.array_r - start, load))
        return snes.getConvergenceHistory()[0][1:].tolist()  # type: ignore[no-any-return]

    def _predict(self, x: PETSc.Vec, residual: PETSc.Vec, function: Callable[..., None]) -> Array:
        """Repeat the latest step in proportion to the load, if that helps. Return the residual."""
        function(None, x, residual)
        start, first, norm = x.array_r.copy(), residual.array_r.copy(), residual.norm()
        if self._secant is not None:
            earlier, step = self._secant
            along, square = total(self._dofs.comm, [first @ earlier, earlier @ earlier])
            x.array_w[:] = start + along / (square or np.inf) * step
            function(None, x, residual)
            if not residual.norm() <= _LONG * norm:
                x.array_w[:] = start
        return first

    def _snes_like(self, like: PETSc.SNES, options: SolverOptions) -> PETSc.SNES:
        if self._snes is None or self._snes.getType() != like.getType():
            carried = {k: v for k, v in options.values.items() if k.startswith(_CARRIED)}
            own = SolverOptions(f"{options.prefix}region_", values=carried)
            self._snes = PETSc.SNES().create(self._dofs.comm)
            self._snes.setOptionsPrefix(own.prefix)
            self._snes.setType(like.getType())
            with ksps.reporting(NAME), own.in_database():
                self._snes.setFromOptions()
            self._snes.setKSP(self.space.matrix.ksp)
            for monitor, arguments, keywords in like.getMonitor() or []:
                self._snes.setMonitor(monitor, arguments, keywords)
        if like.getType() == "newtonls":
            self._snes.getLineSearch().setType(like.getLineSearch().getType())
        self._snes.setTolerances(*like.getTolerances())
        self._snes.setDivergenceTolerance(like.getDivergenceTolerance())
        return self._snes
