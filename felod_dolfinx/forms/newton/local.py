"""A solve with Newton's method in Ω₁ alone, from top to bottom.

1. Assemble F(u) on the whole mesh.
2. Solve the model of `model.py` by SNES, with the rest eliminated or else met by the cycle.
3. Assemble F(u) again. Its defect from the model's residual is what is not linear outside Ω₁.
4. Stop if a further step would change no component, and F(u) meets the tolerances of the SNES.
   A given tolerance asks only for the first.
5. Else add to Ω₁ the cells where the defect lies, or leave it to the next pass. Go back to 2.
"""

import numpy as np
import ufl

from felod_dolfinx.decomposition.coarse_grid import CoarseLike
from felod_dolfinx.forms.elimination import Elimination
from felod_dolfinx.forms.inspection import suits_cycle, voxels_of
from felod_dolfinx.forms.kept import Inspected, KeptMatrix, Prepared, Unsymmetric
from felod_dolfinx.forms.method import Outcome
from felod_dolfinx.forms.newton.model import LocalModel
from felod_dolfinx.forms.newton.whole import MARGIN, Spread, WholeNewton
from felod_dolfinx.forms.region import CellMasks, RegionTerms
from felod_dolfinx.forms.responses import Responses
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.error_bound import DEFAULT_TOLERANCE, Stalled
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.parallel import total

_MOST_PASSES = 30
#: Until a pass has shown how a defect shrinks, its effect counts so many times.
_UNSEEN = 1e4
#: Ω₁ tries to grow where a pass leaves a further step of more than this share of its own.
_SLOW = 0.1
#: If it cannot, and a pass leaves more than this, the problem is nonlinear everywhere.
_TOO_SLOW = 0.4
#: A defect that is spread wide is strong where it has this share of its largest value.
_STRONG = 0.01
#: A smaller defect, over the diagonal times u, is round-off.
_ROUND_OFF = 1e-13
#: A residual that no longer falls may be so many times the model's `noise`.
_STAGNANT = 1e3


class LocalNewton:
    """Keeps the tangent K, Ω₁ and its space between solves. It is collective throughout.

    Args:
        statement: The problem.
        whole: DOLFINx's objects, whose SNES has the user's settings.
        options: The PETSc options.
        fine_region, coarse: As for `NonlinearProblem`.

    Attributes:
        cells: The mask of the local cells of Ω₁.
    """

    def __init__(
        self,
        statement: Statement,
        whole: WholeNewton,
        options: PetscOptions,
        fine_region: RegionLike,
        coarse: CoarseLike,
    ) -> None:
        self._statement, self._whole, self._options = statement, whole, options.with_roles_only()
        voxels = None if whole.costs.allows_elimination else voxels_of(statement)
        self._kept = KeptMatrix(statement, None, self._options, voxels=voxels)
        self._mesh = CellMasks(statement)
        self.cells = self._mesh.named(fine_region, coarse)
        self._model: LocalModel | None = None
        #: The work that Ω₁ has saved so far, in steps on the whole mesh.
        self._saved = 1.0

    @one_blas_thread()
    def solve(self, tolerance: float | None) -> Outcome:
        """Solve from u into u.

        Raises:
            Spread, Stalled, SolverError: If Newton's method on the whole mesh must take over.
        """
        self._saved = min(self._saved + costs.NEWTON_SOLVE, costs.MOST_SAVED)
        if self._is_spent:
            raise Spread(has_helped=False)
        u = self._statement.u.x
        u.scatter_forward()
        if self._model is not None and self._is_current(self._model):
            before = u.array.copy()
            try:
                return self._solve(self._model, tolerance)
            except Spread:  # it may be K that is out of date
                if self._is_spent:
                    raise
                u.array[:] = before
        self._saved -= costs.NEWTON_SETUP * (self._model is not None)
        self._model = None  # its factor makes room for the next
        return self._solve(self._new_model(self._tangent(), self.cells), tolerance)

    @property
    def _is_spent(self) -> bool:
        """Whether the whole mesh would have been the faster."""
        return self._saved < 0

    # The model -----------------------------------------------------------------------------------

    def _is_current(self, model: LocalModel) -> bool:
        """Tell whether the conditions are those of K, and all but u that J reads outside Ω₁."""
        space, u = model.space, self._statement.u
        return self._kept.has_conditions_of(space.inspected) and space.part.is_kept_outside(but=u)

    def _tangent(self) -> Inspected:
        """Assemble K at the present values: J, or its symmetric part if few rows differ."""
        eliminates = self._whole.costs.allows_elimination
        if not (eliminates or suits_cycle(self._statement)):
            raise Stalled("needs a factor that does not fit the memory")
        try:
            return self._kept.inspect() if eliminates else self._kept.prepare()
        except Unsymmetric as error:
            form, is_part = self._statement.given_form, self._kept.statement is not self._statement
            if error.share > costs.LARGEST_REGION or not isinstance(form, ufl.Form) or is_part:
                raise
        symmetric = self._statement.with_form(0.5 * (form + ufl.adjoint(form)))
        self._kept = KeptMatrix(symmetric, None, self._options)
        return self._tangent()

    def _new_model(self, tangent: Inspected, cells: Array) -> LocalModel:
        part = RegionTerms(self._kept.statement, cells, tangent.values, tangent.operator.scale)
        space: Responses | Elimination
        if isinstance(tangent, Prepared):
            space = Responses(part, tangent, symmetric=False)
        else:
            space = Elimination(part, tangent, symmetric=False)
        self._model, self.cells = LocalModel(self._statement, self._kept.dofs, space), cells
        return self._model

    # A solve -------------------------------------------------------------------------------------

    def _solve(self, model: LocalModel, tolerance: float | None) -> Outcome:
        snes, comm = self._whole.snes, self._statement.comm
        model.begin()
        first, steps = model.take_conditions()
        history, previous = [first], None
        relative, absolute = snes.getTolerances()[:2]
        target = goal = max(absolute, relative * first)
        for number in range(_MOST_PASSES):
            norm = model.norm()
            norms = model.relax(self._whole, goal)
            steps, history = steps + len(norms), history + norms
            self._saved -= costs.NEWTON_PASS + (len(norms) + 1) * model.space.share
            defect = model.check()
            history[-1] = left = model.norm()
            terms = model.peaks(np.abs(model.values)).max() * model.space.kept.diagonal[:, None]
            nonlinear = np.abs(defect) > _ROUND_OFF * terms
            is_linear = not total(comm, nonlinear.any())
            is_stagnant = norm / 2 <= left <= _STAGNANT * model.noise()
            if is_linear and is_stagnant:
                return self._finished(model, 0.0, steps, history)

            # If each pass leaves the share q of its step, all further ones add up to 1 / (1 - q).
            further = model.further_step(is_linear=is_linear)
            size, share, weight = model.relative_size(further), 0.0, 1.0
            if not is_linear:
                share = size / previous if previous else model.ratio(further, model.step)
                weight = 1 / (1 - share) if previous and share <= _TOO_SLOW else _UNSEEN
            error = weight * size / MARGIN
            has_converged = left <= max(target, model.noise()) or is_stagnant
            if error <= (tolerance or DEFAULT_TOLERANCE) and (has_converged or tolerance):
                return self._finished(model, error, steps, history)
            if self._is_spent:
                raise Spread(has_helped=True)

            goal = min(goal, MARGIN * left)
            previous = None if is_linear else size
            if is_linear:
                continue
            cells = self._larger(model, defect, nonlinear, further if share > _SLOW else None)
            if cells is not None:
                model, previous = self._grown(model, cells), None
            elif share > _TOO_SLOW:
                raise Spread(has_helped=number > 0 or share < 1)
        raise Spread(has_helped=True)

    def _larger(
        self, model: LocalModel, defect: Array, nonlinear: Array, step: Array | None
    ) -> Array | None:
        """Return Ω₁ with all of a defect, or else with its strong part if that halves a step."""
        mesh = self._mesh
        cells = mesh.grown(self.cells, nonlinear, costs.LARGEST_REGION)
        if cells is not None or step is None:
            return cells
        diagonal = model.space.kept.diagonal[:, None]
        strength = np.abs(defect) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        strong = strength >= _STRONG * model.peaks(strength).max()
        cells = mesh.grown(self.cells, strong, costs.LARGEST_REGION)
        if cells is None:
            return None
        rest = model.tangent.coarse(defect * ~mesh.unknowns(cells))
        return cells if model.ratio(rest, model.tangent.coarse(defect)) <= 0.5 else None

    def _grown(self, old: LocalModel, cells: Array) -> LocalModel:
        self._saved -= costs.NEWTON_SETUP + self._mesh.share(cells)
        try:
            model = self._new_model(old.space.inspected, cells)
        except Stalled:  # scattered cells have a long rim
            raise Spread(has_helped=True) from None
        model.begin(old)
        return model

    def _finished(
        self, model: LocalModel, error: float, steps: int, history: list[float]
    ) -> Outcome:
        self._whole.take_result(model.residual[:, 0] * model.space.kept.scale, steps, history)
        if isinstance(model.space, Responses):
            model.space.remember(model.step)
        method = (
            model.space.inspected.method if isinstance(model.space, Responses) else "elimination"
        )
        reason = f"the problem is nonlinear in {self._mesh.share(self.cells):.1%} of the cells"
        return Outcome("local", method, reason, error, steps, patches=self._kept.new_patches())
