"""A solve with Newton's method in Ω₁ alone, from top to bottom.

1. Assemble F(u) on the whole mesh, and give the space the linear response to it.
2. Solve the model of `model.py` in that space, by SNES.
3. Bound what the space has missed. While that is too much, add it to the space and go back to 2.
4. Assemble F(u) again. Its defect from the model's residual is what is not linear outside Ω₁.
5. If that matters, add to Ω₁ the cells where it lies, or leave it to the next pass. Go back to 2.
"""

from dataclasses import dataclass

import numpy as np

from felod_dolfinx.decomposition.coarse_grid import CoarseLike
from felod_dolfinx.forms.kept import Prepared
from felod_dolfinx.forms.loop import States
from felod_dolfinx.forms.method import Outcome
from felod_dolfinx.forms.newton.model import Correction, LocalModel, corrections
from felod_dolfinx.forms.newton.tangent import KeptTangent
from felod_dolfinx.forms.newton.whole import WholeNewton
from felod_dolfinx.forms.region import CellMasks, RegionTerms
from felod_dolfinx.forms.responses import Responses
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.error_bound import LARGEST, LEAST_STEP, BoundedCG, Stalled
from felod_dolfinx.mesh.regions import RegionLike
from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread
from felod_dolfinx.runtime.parallel import total

_MOST_PASSES, _MOST_ROUNDS = 15, 12
#: The relative error of the linear response, and the least of each later correction.
_FIRST, _LATER = 0.1, 0.002
#: A correction goes so far below what is allowed, since Newton's steps disturb it.
_SPARE = 0.6
#: Until a pass has shown how a defect shrinks, its effect counts so many times.
_UNSEEN = 1e4
#: Ω₁ tries to grow where a pass leaves more than this share of its load as a defect.
_SLOW = 0.1
#: If it cannot, and a pass leaves more than this, the problem is nonlinear everywhere.
_TOO_SLOW = 0.4
#: A defect that is spread wide is strong where it has this share of its largest value.
_STRONG = 0.01
#: The energy norm in Ω₁ counts as at least this share of the whole.
_LEAST_INSIDE = 0.03
_ROUND_OFF = 1e-13
#: A solution that is not so many times its round-off is a constant or a rigid motion.
_ABOVE_NOISE = 100.0


class Spread(Exception):
    """The problem is not linear enough outside any Ω₁ that would pay.

    Attributes:
        has_helped: Whether u is a better start than it was.
    """

    def __init__(self, *, has_helped: bool) -> None:
        super().__init__()
        self.has_helped = has_helped


@dataclass
class _NewtonGoal:
    """What one solve must reach, and its steps so far.

    Attributes:
        start: The values before it.
        tolerance: The error over the solution's size, in Ω₁ and outside it.
        of_step: The error over that of the step from the start.
        target: The norm of the residual at which SNES may stop.
        most: A further bound of the error in energy.
    """

    start: Array
    tolerance: float
    of_step: float
    target: float = 0.0
    most: float = np.inf
    steps: int = 0


class LocalNewton:
    """Keeps K, Ω₁ and the coarse functions between solves. It is collective throughout.

    Args:
        statement: The problem.
        whole: DOLFINx's objects, whose SNES has the user's settings.
        kept: Gives K.
        fine_region, coarse: As for `NonlinearProblem`.

    Attributes:
        cells: The mask of the local cells of Ω₁.
    """

    _prepared: Prepared
    _model: LocalModel
    #: The latest λ. It only guides the iteration until the calibration of the present Ω₁ has run.
    _cg: BoundedCG

    def __init__(
        self,
        statement: Statement,
        whole: WholeNewton,
        kept: KeptTangent,
        fine_region: RegionLike,
        coarse: CoarseLike,
    ) -> None:
        self.kept = kept
        self._statement = statement
        self._whole = whole
        self._is_ready = False
        #: The work that Ω₁ has saved so far, in steps on the whole mesh.
        self._saved = 1.0
        self._mesh = CellMasks(statement)
        self.cells = self._mesh.named(fine_region, coarse)
        self._states = States(statement.comm, lambda: statement.states(but_u=True))

    @one_blas_thread()
    def solve(self, tolerance: float) -> Outcome:
        """Solve from u into u.

        Raises:
            Spread, Stalled, SolverError: If Newton's method on the whole mesh must take over.
        """
        self._saved = min(self._saved + costs.NEWTON_SOLVE, costs.MOST_SAVED)
        if self._is_spent:
            raise Spread(has_helped=False)
        of_step, before = self._states.step(tolerance).tolerance, self._statement.u.x.array.copy()
        if self._is_ready and self.kept.matrix.with_same_conditions() is not None:
            try:
                return self._solve(tolerance, of_step)
            except Spread:  # it may be K that is out of date
                if self._is_spent:
                    raise
                self._saved -= costs.NEWTON_SETUP
                self._statement.u.x.array[:] = before
        self._statement.u.x.scatter_forward()
        self._is_ready = False
        self._prepared = self.kept.renewed()
        self._cg = self._prepared.cg
        self._model = self._new_model()
        self._is_ready = True
        return self._solve(tolerance, of_step)

    @property
    def _is_spent(self) -> bool:
        """Whether the whole mesh would have been the faster."""
        return self._saved < 0

    def _new_model(self) -> LocalModel:
        prepared, matrix = self._prepared, self.kept.matrix
        part = RegionTerms(matrix.statement, self.cells, prepared.values, prepared.operator.scale)
        return LocalModel(self._statement, matrix.dofs, Responses(part, prepared, symmetric=False))

    def _solve(self, tolerance: float, of_step: float) -> Outcome:
        self._model.begin()
        goal = _NewtonGoal(self._model.values, tolerance, of_step)
        self._predict(goal)
        previous = None
        for number in range(_MOST_PASSES):
            rest, (outside, step, allowed) = self._relax(goal)
            self._saved -= costs.NEWTON_PASS
            model = self._model
            true = model.true_residual()
            defect, model.residual = true - model.residual, true
            nonlinear = self._beyond_round_off(defect)
            effect = np.zeros(2)
            if is_nonlinear := bool(total(self._statement.comm, nonlinear.any())):
                effect = self._effect(defect)
            # If each pass leaves the share q of its load, all further ones add up to 1 / (1 - q).
            share = effect[0] / (previous or step or 1.0)
            is_shrinking = previous and share <= _TOO_SLOW
            weights = [1 / (1 - share)] * 2 if is_shrinking else [1.0, _UNSEEN]
            if (error := self._verified(rest, effect, weights, allowed)) is not None:
                has_energy = outside > _ABOVE_NOISE * self._noise()
                return self._finished(goal, error / outside if has_energy else 0.0)
            if self._is_spent:
                raise Spread(has_helped=True)
            to_halve = effect[0] if share > _SLOW else None
            if not is_nonlinear or self._grow(goal, defect, nonlinear, to_halve):
                previous, goal.most = None, np.inf
            elif share > _TOO_SLOW:
                raise Spread(has_helped=number > 0 or share < 1)
            else:
                previous, goal.most = effect[0], _SLOW * effect[0]
        raise Spread(has_helped=True)

    # Step 1 --------------------------------------------------------------------------------------

    def _predict(self, goal: _NewtonGoal) -> None:
        """Add the linear response to the space. With new fixed values g, take it as a step."""
        model, dofs = self._model, self.kept.matrix.dofs
        system, fixed = model.tangent, self._prepared.operator.fixed
        # (K + Δ) e = -F(u) - (K + Δ) (g - u).
        lift = (self._statement.fixed_values(dofs)[: dofs.owned, None] - model.values) * fixed
        load = -model.residual
        if is_lifted := bool(total(dofs.comm, lift.any())):
            load = system.balanced(load - system.apply(lift))
        relative, absolute = self._whole.snes.getTolerances()[:2]
        first_norm = model.space.unit * np.sqrt(system.dot(load, load)[0])
        goal.target = max(absolute, relative * first_norm)
        cg = self._prepared.cg.for_system(system, self._prepared.operator.diagonal)
        for count, found in enumerate(corrections(system, load)):  # noqa: B007
            size = cg.scale.norm(lift + found.values) if is_lifted else np.sqrt(found.gained)
            if found.left(cg)[0] <= _FIRST * size:
                break
        if count:
            model.space.add(found.values)
        if is_lifted:
            model.move(lift + found.values)
            goal.steps += 1

    # Steps 2 and 3 -------------------------------------------------------------------------------

    def _relax(self, goal: _NewtonGoal) -> tuple[Correction, tuple[float, float, Array]]:
        """Solve the model. Return what its residual lacks, and the `_sizes`."""
        model, whole = self._model, self._whole
        for _ in range(_MOST_ROUNDS):
            count = model.newton(whole.snes, whole.options, goal.target)
            goal.steps += count
            self._saved -= (count + 1) * model.space.share  # a factor starts the steps
            outside, step, allowed = self._sizes(goal)
            wanted = _SPARE * np.minimum(allowed, [max(goal.most, self._noise()), np.inf])
            steps = corrections(model.tangent, -model.residual)
            found = first = next(steps)
            if (first.whole(self._cg) <= wanted).all():
                return first, (outside, step, allowed)
            wanted = np.maximum(_SPARE * wanted, _LATER * first.left(self._cg))
            if np.sqrt(first.gained) > wanted[0]:  # the user's tolerance has stopped SNES too soon
                goal.target = 0.0
            for found in steps:
                if (found.left(self._cg) <= wanted).all():
                    break
            model.space.add(found.values)
            if np.sqrt(found.gained) <= _FIRST * step:  # a longer step needs the line search
                model.move(found.values)
        raise Stalled("has not converged")

    def _sizes(self, goal: _NewtonGoal) -> tuple[float, float, Array]:
        """Return the energy norms of u outside Ω₁ and of the step, and the errors allowed."""
        model = self._model
        cg = self._cg.for_system(model.tangent, self._prepared.operator.diagonal)
        varying = cg.scale.varying(model.values)
        (inside, outside), step = model.norms(varying), cg.scale.norm(model.values - goal.start)
        # A solution that goes back to rest has no size of its own.
        size = max(np.hypot(inside, outside), LEAST_STEP * step)
        extent = max(
            2 * cg.scale.peak(varying), LEAST_STEP * cg.scale.peak(model.values - goal.start)
        )
        # Neither part may hide behind the other: a small Ω₁ has little energy, and a penalty much.
        inside = max(inside, _LEAST_INSIDE * size) if self._mesh.share(self.cells) else size
        least = LEAST_STEP * max(size, step)
        inside, outside = max(inside, least), max(outside, least)
        of_step = goal.of_step * max(step, LEAST_STEP * size)
        in_energy = min(goal.tolerance * min(inside, outside), of_step)
        at_nodes = LARGEST * goal.tolerance * extent
        floors = self._noise(), _ROUND_OFF * cg.scale.peak(model.values) / self._cg.lowest
        return outside, step, np.maximum([in_energy, at_nodes], floors)

    def _noise(self) -> float:
        """Return the energy norm below which round-off in u hides all else."""
        operator, values = self._prepared.operator, self._model.values
        return _ROUND_OFF * float(np.sqrt(operator.dot(values**2, operator.diagonal[:, None])[0]))

    # Steps 4 and 5 -------------------------------------------------------------------------------

    def _beyond_round_off(self, defect: Array) -> Array:
        scale = self._cg.scale.peak(self._model.values) * self._prepared.operator.diagonal[:, None]
        return np.abs(defect) > _ROUND_OFF * scale  # type: ignore[no-any-return]

    def _effect(self, defect: Array) -> Array:
        """Return the bounds of the change of u that a defect causes."""
        return next(corrections(self._model.tangent, defect)).whole(self._cg)

    def _verified(
        self, rest: Correction, effect: Array, weights: list[float], allowed: Array
    ) -> float | None:
        """Return the bound of the error in energy, if all is as allowed with Ω₁'s own λ."""
        guide = self._cg
        if (np.dot(weights, [rest.whole(guide), effect]) > allowed).any():
            return None
        if self._mesh.share(self.cells) > 0:
            self._cg = self._model.space.cg(self._model.tangent)
        effect = effect * max(1.0, guide.lowest / self._cg.lowest) ** np.array([0.5, 1.0])
        error = np.dot(weights, [rest.whole(self._cg), effect])
        return float(error[0]) if (error <= allowed).all() else None

    def _grow(
        self, goal: _NewtonGoal, defect: Array, nonlinear: Array, effect: float | None
    ) -> bool:
        """Take in all of a defect, or else its strong part if that halves a given effect."""
        mesh, old = self._mesh, self._model
        cells = mesh.grown(self.cells, nonlinear, costs.LARGEST_REGION)
        if cells is None and effect is not None:
            diagonal = self._prepared.operator.diagonal[:, None]
            strength = np.abs(defect) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
            strong = strength >= _STRONG * self._cg.scale.peak(strength)
            cells = mesh.grown(self.cells, strong, costs.LARGEST_WITH_A_REST)
            if cells is not None and self._effect(defect * ~mesh.unknowns(cells))[0] > effect / 2:
                cells = None
        if cells is None:
            return False
        self.cells = cells
        self._saved -= costs.NEWTON_SETUP + mesh.share(cells)
        self._model = model = self._new_model()
        model.space.inherit(old.space)
        model.space.add(old.values - goal.start)
        model.begin(old.residual)
        return True

    def _finished(self, goal: _NewtonGoal, error: float) -> Outcome:
        model = self._model
        model.space.remember(model.values - goal.start)
        self._whole.take_result(model.residual[:, 0] * model.space.kept.scale, goal.steps)
        reason = f"the problem is nonlinear in {self._mesh.share(self.cells):.1%} of the cells"
        patches = self.kept.matrix.builder.new_patches()
        return Outcome("local", self.kept.method, reason, error, goal.steps, patches=patches)
