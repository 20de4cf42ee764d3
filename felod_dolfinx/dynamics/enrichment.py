"""A subspace that holds the responses to some loads, to a tolerance.

1. Take the modes in the band. They hold the resonances, with none missed.
2. Add the initial values, the static response K⁻¹ f, and a few of its images under K⁻¹ M. They hold
   what the modes above the band do, as at a sharp load.
3. Solve the reduced equation. Its solution x leaves the fine residual r = f - M ẍ - C ẋ - K x.
4. Add the functions K⁻¹ r, and solve again. That sharpens each mode as far as the response needs.
5. Stop when the response no longer changes. If it goes on changing, widen the band.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg.lapack

from felod_dolfinx.dynamics.equation import Equation
from felod_dolfinx.dynamics.finder import ModeFinder
from felod_dolfinx.dynamics.modes import Modes, Unsuited
from felod_dolfinx.dynamics.motion import Motion, Study
from felod_dolfinx.dynamics.reduced import Reduced
from felod_dolfinx.dynamics.subspace import images, orthonormal_from_root
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.parallel import from_root, total
from felod_dolfinx.runtime.progress import Stages

#: The fine vectors that a response takes for each mode.
COPIES = 5
#: The images of step 2; and those in step 4, of so many of the largest functions.
_FIRST_IMAGES, _LATER_IMAGES, _LARGEST = 6, 2, 2
#: The most times that step 4 is taken, and the fewest functions that it adds.
_ROUNDS, _FEWEST = 8, 4
#: A function K⁻¹ r is left out if it is below this share of the tolerance, and below the second
#: share of what that allows at the quietest probe.
_NEGLIGIBLE, _OF_QUIETEST = 1.5e-3, 0.05
#: So many times as much of x may be left out of r, which is far smaller than x.
_NEGLECTED = 7.0
#: The share of the fine problem's cost that such tries may take.
_OF_FINE = 0.1
#: A band has a margin, so the modes may fall short of it by this factor.
_SHORT = 1.15
#: A wider band has between so many times the modes.
_LEAST_GROWTH, _GROWTH = 1.5, 3.0


@dataclass(frozen=True)
class Found:
    """A checked motion for each load, their estimated error, and the modes that they began with."""

    motions: list[Motion]
    error: float
    modes: Modes

    @property
    def settings(self) -> dict[str, object]:
        """What a result tells of it."""
        sizes = {"modes": len(self.modes.values), "size": len(self.motions[0].model.springs)}
        return {"solver": "multiscale", "reason": "it pays", "coarse": self.modes.coarse} | sizes


def fine_settings(reason: str) -> dict[str, object]:
    """Return the same for the fine problem."""
    return {"solver": "fine", "reason": reason, "coarse": 0, "modes": 0, "size": 0}


def budget_for(equation: Equation, study: Study, *, is_bounded: bool = True) -> float:
    """Return what a coarse space may cost. A try that may well fail must add little."""
    if equation.ratio:  # the fine problem has no such damping
        return np.inf
    return study.fine_cost * (1.0 if is_bounded and equation.dashpots is None else _OF_FINE)


def reduced_cost(finder: ModeFinder, equation: Equation, study: Study, count: int) -> float:
    """Return that of steps 1 to 4 with so many modes. Collective."""
    solves = study.samples * (equation.dashpots is not None and study.band > 0)
    rest = equation.pencil.estimates.reduced_response(count, study.samples, solves)
    return finder.cost(count) + rest


def checked_motion(
    finder: ModeFinder, equation: Equation, study: Study, count: int, tolerance: float
) -> Found:
    """Take steps 1 to 5, from so many modes on. Collective.

    Raises:
        Unsuited: If too many are needed, or the fine problem would cost less.
    """
    pencil, budget = equation.pencil, budget_for(equation, study, is_bounded=study.is_bounded)
    most = pencil.most_modes(COPIES, any_share=bool(equation.ratio))
    while count <= most:
        if (budget := budget - reduced_cost(finder, equation, study, count)) < 0:
            raise Unsuited("it costs less than a coarse space", is_usual=True)
        modes, growth = finder.modes(count, any_share=True), _GROWTH
        if _SHORT * modes.values[-1] >= study.band or count == pencil.size:
            found = Enrichment(equation, modes, study, tolerance).converged(finder.begin)
            if found.error <= tolerance:
                return found
            # Where the band has no end, the error falls about as the modes grow in number.
            if count * min(found.error, 1.0) / tolerance > _GROWTH**2 * most and not equation.ratio:
                break
            growth = float(np.clip(found.error / tolerance, _LEAST_GROWTH, _GROWTH))
            del found
        else:  # by Weyl's law
            growth = (
                (1.2 * study.band / modes.values[-1]) ** (pencil.x.shape[1] / 2)
                if modes.values[-1]
                else growth
            )
        del modes
        count = min(math.ceil(min(growth, _GROWTH) * count), most) if count < most else most + 1
    raise Unsuited(f"the band is too high for a coarse space to pay: it needs over {most} modes")


class Enrichment:
    """Steps 2 to 4, in the subspace of some modes. It is collective throughout."""

    #: The latest reduced equation, for all loads.
    model: Reduced

    def __init__(self, equation: Equation, modes: Modes, study: Study, tolerance: float) -> None:
        self._equation = equation
        self._modes = modes
        self._study = study
        self._tolerance = tolerance
        self._pencil = pencil = equation.pencil
        self._space = space = modes.space
        self._inverse = modes.inverse()
        self._scale = max(modes.values[-1], pencil.low_eigenvalue)
        if equation.dashpots is not None:
            space.include(equation.dashpots)
        self._lift = equation.static_lift(self._inverse)
        self._loads = equation.loads(self._lift)

        starts = study.starts(self._lift)
        starts = starts - self._projection(pencil.shifted_times(self._scale, starts))
        space.add(self._of_unit_size(starts))
        # The static extension has left nothing of the second column.
        loads = self._loads[:, np.arange(self._loads.shape[1]) != equation.inputs.shape[1]]
        self._add_images(np.hstack([loads, pencil.mass @ starts]), _FIRST_IMAGES)

    def _projection(self, loads: Array) -> Array:
        """Return the Galerkin solution for some loads, with K + scale·M, which is regular."""
        return self._space.prolong(self._space.solve(self._scale, self._space.restrict(loads)))

    def _of_unit_size(self, values: Array) -> Array:
        """Scale columns so that repeated images neither overflow nor vanish. Drop zero ones."""
        sizes = np.sqrt(total(self._pencil.comm, np.einsum("ij,ij->j", values, values)))
        return np.ascontiguousarray(values[:, sizes > 0] / sizes[sizes > 0])

    def _add_images(self, loads: Array, count: int) -> None:
        """Add K⁻¹ times what the subspace lacks of some loads, then the same for M times that."""
        pencil = self._pencil
        for _ in range(count if loads.shape[1] else 0):
            lacking = loads - pencil.shifted_times(self._scale, self._projection(loads))
            self._space.add(found := self._of_unit_size(self._inverse(lacking)))
            if (loads := pencil.mass @ found).shape[1] == 0:
                break

    def converged(self, begin: Stages) -> Found:
        """Repeat steps 3 and 4 until the error is below the tolerance, or falls too slowly."""
        advance, comm = begin("checking the response"), self._pencil.comm
        motions, changes, error = self._run(), list[float](), np.inf
        for done in range(_ROUNDS):
            advance(done, max(2, done + 1))
            quietest = comm.bcast(min(each.quietest for each in motions))
            negligible = self._tolerance * min(_NEGLIGIBLE, _OF_QUIETEST * quietest)
            if not self._add_residuals(motions, negligible):
                return Found(motions, negligible / quietest, self._modes)
            before, motions = motions, self._run()
            changes.append(max(map(Motion.distance, motions, before)))
            # The changes that would follow are a geometric series, whose ratio is at least ⅔.
            ratio = changes[-1] / changes[-2] if done and changes[-2] else 0.0
            error = changes[-1] / (1 - np.clip(ratio, 2 / 3, 0.9))
            is_slow = done >= 2 and changes[-1] > changes[-3] / 4
            is_full = len(self._space) > 2 * COPIES * (len(self._modes.values) + 10 * len(motions))
            if comm.bcast(bool(error <= self._tolerance or is_slow or is_full)):
                break
        return Found(motions, comm.bcast(float(error)), self._modes)

    def _run(self) -> list[Motion]:
        self.model = Reduced.of(self._equation, self._space, self._scale, self._lift)
        return list(map(self._study.run, self.model.for_each_input(), itertools.count()))

    def _terms(self, number: int, motion: Motion) -> list[Array]:
        """Return the real samples of r = F w - K (x + β ẋ) - M (ẍ + α ẋ) - C ẋ, term by term.

        C is the form's. K has its loss factor, and α has each mode's 2ζω.
        """
        equation, model, (alpha, beta) = self._equation, self.model, self._equation.rayleigh
        weights = np.zeros((self._loads.shape[1], motion.weights.shape[1]), motion.weights.dtype)
        weights[equation.columns(number, self._lift)] = motion.weights
        frequencies = np.sqrt(
            np.abs(model.springs) / np.where(model.has_mass, model.masses, np.inf)
        )
        elastic = motion.position * (1 + 1j * equation.loss if equation.loss else 1)
        parts = [
            weights,
            elastic + beta * motion.velocity,
            motion.acceleration
            + (alpha + 2 * equation.ratio * frequencies[:, None]) * motion.velocity,
            motion.velocity,
        ][: 1 + len(self._space.matrices)]
        return [real_columns(part * motion.unit_weights) for part in parts]

    def _add_residuals(self, motions: list[Motion], negligible: float) -> bool:
        """Take step 4, and tell whether any function was worth adding."""
        model, space, comm = self.model, self._space, self._pencil.comm
        parts = list(
            map(np.hstack, zip(*map(self._terms, itertools.count(), motions), strict=True))
        )
        # A few combinations of the samples stand for all. Each part is weighed as a force.
        forces = np.linalg.norm(model.loads, axis=0), 1.0, model.masses, np.sqrt(model.masses)
        weighed = zip(parts, forces, strict=False)
        stacked = np.vstack([(part.T * force).T for part, force in weighed])
        least = negligible * motions[0].share  # what lasts for one step alone must not be lost
        mixtures = from_root(comm, lambda: principal(stacked, _NEGLECTED * least))
        if mixtures.shape[1] == 0:
            return False
        residuals = self._loads @ (parts[0] @ mixtures)
        for matrix, part in zip(space.matrices, parts[1:], strict=True):
            for rows, image in images(matrix, space.prolong(model.mixtures @ (part @ mixtures))):
                residuals[rows] -= image
        found = self._inverse(residuals)
        energies = total(comm, found.T @ residuals)
        del residuals
        chosen = from_root(comm, lambda: _largest(energies, negligible, least / 10))
        if chosen.shape[1] == 0:
            return False
        found = found @ chosen
        space.add(found)
        self._add_images(self._pencil.mass @ found[:, :_LARGEST], _LATER_IMAGES)
        return True


def _largest(energies: Array, negligible: float, least: float) -> Array:
    """Choose functions by what each adds to those before: the first few down to the `least`.

    Returns:
        Orthonormal combinations of them. The functions themselves can be so nearly parallel that
        round-off would decide their Galerkin matrices.
    """
    if not energies.diagonal().max() > least**2:
        return np.empty((len(energies), 0))
    root, order, rank, _ = scipy.linalg.lapack.dpstrf(energies, least**2, 1)
    count = max(min(rank, _FEWEST), (root.diagonal()[:rank] > negligible).sum())
    return orthonormal_from_root(root[:count, :count], order[:count] - 1, len(energies))


def real_columns(columns: Array) -> Array:
    """Return the real parts, and beside them the imaginary ones if there are any."""
    return np.hstack([columns.real, columns.imag]) if np.iscomplexobj(columns) else columns


def principal(columns: Array, neglected: float) -> Array:
    """Return orthonormal combinations of some columns that leave out at most so much of them."""
    is_wide = columns.shape[1] > len(columns)
    squares, vectors = np.linalg.eigh(columns @ columns.T if is_wide else columns.T @ columns)
    kept = (np.cumsum(squares) > neglected**2) & (squares > 1e-14 * squares.max(initial=0.0))
    return columns.T @ (vectors[:, kept] / np.sqrt(squares[kept])) if is_wide else vectors[:, kept]
