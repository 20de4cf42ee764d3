"""The problem as Newton sees it: F itself in Ω₁, and the kept tangent outside.

With F₁ for the terms on Ω₁'s cells and K₂ = K - K₁, the model's residual near some values u₀ is

    R(u) = F(u₀) + F₁(u) - F₁(u₀) + K₂ (u - u₀).

It is F(u) wherever the problem is linear outside Ω₁, and takes no assembly there.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from petsc4py import PETSc

import dolfinx
import numpy as np

from felod_dolfinx.forms.newton.whole import NAME, run
from felod_dolfinx.forms.responses import Changed, Responses
from felod_dolfinx.linalg import ksp as ksps
from felod_dolfinx.linalg.error_bound import BoundedCG, Stalled
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.models.form.terms import FormTerms
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import SolverError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import total

#: The user's options that hold for the SNES of Ω₁ too.
_CARRIED = ("snes_linesearch_", "snes_tr_", "snes_monitor", "snes_converged_reason")
_ROUND_OFF = 1e-15
#: The most directions. A correction that needs more is taken as it is.
_MOST_DIRECTIONS = 12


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
    tangent: Changed

    def __init__(self, statement: Statement, dofs: LocalIndex, space: Responses) -> None:
        self.space = space
        self._statement = statement
        self._dofs = dofs
        self._part = part = space.part
        self._inner_residual = FormTerms(statement.L, statement).within(part.cells)
        self._inner_tangent = FormTerms(statement.a, statement).within(part.cells)
        self._outer = Changed(space, part.weakened(0.0))
        self._outer_matrix = space.new_matrix()
        self._snes: PETSc.SNES | None = None

    # The residuals -------------------------------------------------------------------------------

    def _assembled(self, form: dolfinx.fem.Form) -> Array:
        load = np.zeros(self._dofs.size)
        dolfinx.fem.assemble_vector(load, form)
        load *= 1 / self._part.scale
        return self.space.kept.balanced(self._dofs.summed_in_place(load)[:, None])

    def _set(self, values: Array) -> None:
        function = self._statement.u
        function.x.array[: len(values)] = values[:, 0]
        function.x.scatter_forward()

    def true_residual(self) -> Array:
        """Return F(u), from the whole mesh."""
        residual = self._assembled(self._statement.L)
        if total(self._dofs.comm, not np.isfinite(residual).all()):
            raise SolverError("The residual is not finite.")
        return residual

    def begin(self, residual: Array | None = None) -> None:
        """Take the function's values as u₀, where F(u₀) may be known."""
        self.values = self._statement.u.x.array[: self._dofs.owned, None].copy()
        self._set(self.values)
        self.residual = self.true_residual() if residual is None else residual
        self._inner = self._assembled(self._inner_residual)
        self._assemble_tangent()

    def _assemble_tangent(self) -> None:
        change = self._part.change(self._inner_tangent)
        self.tangent = Changed(self.space, change)

    def move(self, step: Array) -> None:
        """Add to u."""
        self.values = self.values + step
        self._set(self.values)
        before, self._inner = self._inner, self._assembled(self._inner_residual)
        outer = self._outer.balanced(self._outer.apply(step))
        self.residual = self.residual + (self._inner - before) + outer

    def norms(self, values: Array) -> Array:
        """Return the tangent's energy norms in Ω₁ and outside it."""
        inside = self.tangent.of_change(values) - self._outer.of_change(values)
        squares = [np.vdot(values, inside), np.vdot(values, self._outer.apply(values))]
        return np.sqrt(np.abs(total(self._dofs.comm, squares)))  # type: ignore[no-any-return]

    # Newton's method -----------------------------------------------------------------------------

    def newton(self, like: PETSc.SNES, options: SolverOptions, target: float) -> int:
        """Make R(u) orthogonal to the space, and return the steps that SNES has taken.

        Args:
            like: The user's SNES, whose method and tolerances hold.
            options: Its options.
            target: A norm of the residual that is small enough, in the user's units.
        """
        space, rows = self.space, self.space.rows
        space.hold(self.tangent.change)
        self._outer_matrix.set(space.entries(self._outer.change))
        x, residual = space.matrix.mat.createVecs()
        step = x.duplicate()
        # The unknowns y are u in Ω₁, and the coefficients of the coarse functions.
        start = np.zeros(x.getLocalSize())
        start[: len(rows)] = self.values[rows, 0]
        constant = space.restrict(self.residual - self._inner)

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
        terms = space.unit * (space.diagonal * self.values[:, 0])[rows]
        noise = _ROUND_OFF * np.sqrt(total(self._dofs.comm, terms @ terms))
        snes.setTolerances(atol=max(target, noise))
        snes.setFunction(function, residual)
        snes.setJacobian(jacobian, space.matrix.mat)
        x.array_w[:] = start
        try:
            run(snes, x)
        finally:  # the collector cannot see a cycle through PETSc, and would never free the factor
            snes.setAttr("__function__", None)
            snes.setAttr("__jacobian__", None)
        self.move(space.prolong(x.array_r - start))
        return snes.getIterationNumber()  # type: ignore[no-any-return]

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


@dataclass(frozen=True)
class Correction:
    """An approximate solution of (K + Δ) e = ℓ, whose residual r is orthogonal to the space.

    Attributes:
        values: That solution.
        gained: Its energy. For the solution in the space, that by K counts if it is larger.
        smoothed: M r.
        product: r·M r.
    """

    values: Array
    gained: float
    smoothed: Array
    product: float

    def left(self, cg: BoundedCG) -> Array:
        """Return the bounds of its error, in energy and at any unknown."""
        return np.array(
            [np.sqrt(self.product / cg.lowest), cg.scale.peak(self.smoothed) / cg.lowest]
        )

    def whole(self, cg: BoundedCG) -> Array:
        """Return the same bounds of e itself."""
        return self.left(cg) + [np.sqrt(self.gained), cg.scale.peak(self.values)]  # type: ignore[no-any-return]


def corrections(system: Changed, load: Array) -> Iterator[Correction]:
    """Give the solution in the space, and then better ones. Collective.

    Conjugate gradients need a symmetric Δ. So this keeps its few directions Z, and takes Galerkin's
    solution among them.
    """
    first = system.coarse(load)
    rest = system.balanced(load - system.apply(first))
    values, residual = first, rest
    directions: list[Array] = []
    images: list[Array] = []
    matrix, right = np.zeros((_MOST_DIRECTIONS, _MOST_DIRECTIONS)), np.zeros(_MOST_DIRECTIONS)
    for k in range(_MOST_DIRECTIONS + 1):
        smoothed = system.patches(residual)
        gained, product = total(system.comm, [np.vdot(values, load), np.vdot(smoothed, residual)])
        if not np.isfinite(gained + product):
            raise Stalled("has met values that are not finite")
        if k == 0:  # where the tangent is soft, a large strain has little of its energy
            gained = max(abs(gained), system.dot(values, system.space.kept.apply(values))[0])
        yield Correction(values, abs(gained), smoothed, abs(product))
        if k == _MOST_DIRECTIONS or product == 0:
            return
        # z is M r less its part in the space, so that (K + Δ) z is orthogonal to that too.
        smoothed = smoothed / np.sqrt(abs(product))
        directions.append(smoothed - system.coarse(system.apply(smoothed)))
        images.append(system.balanced(system.apply(directions[k])))
        # Zᵀ (K + Δ) Z c = Zᵀ r₀.
        matrix[k, : k + 1] = total(system.comm, [np.vdot(directions[k], each) for each in images])
        matrix[:k, k] = total(system.comm, [np.vdot(each, images[k]) for each in directions[:k]])
        right[k] = system.dot(directions[k], rest)[0]
        weights = np.linalg.lstsq(matrix[: k + 1, : k + 1], right[: k + 1])[0]
        values, residual = first.copy(), rest.copy()
        for weight, direction, image in zip(weights, directions, images, strict=True):
            values += weight * direction
            residual -= weight * image
