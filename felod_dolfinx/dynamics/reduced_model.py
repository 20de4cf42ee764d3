"""The small matrices of a vibrating body, for other programs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse

from felod_dolfinx.dynamics import enrichment
from felod_dolfinx.dynamics.equation import DampingLike, Equation
from felod_dolfinx.dynamics.job import Job
from felod_dolfinx.dynamics.modes import Unsuited
from felod_dolfinx.dynamics.pencil import MassLike, Pencil
from felod_dolfinx.dynamics.reduced import Reduced
from felod_dolfinx.dynamics.sweep import MARGIN, Sweep
from felod_dolfinx.models.space import FineSpace
from felod_dolfinx.models.view import UserField
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import InputError, require_number, require_whole
from felod_dolfinx.runtime.parallel import from_root
from felod_dolfinx.runtime.progress import Progress
from felod_dolfinx.solve.base import BaseSolver

#: The modes in the band, if the user names neither.
_USUAL_COUNT = 50
#: The check adds this share of the critical damping, so that it can look at the resonances.
_CHECKED_DAMPING = 0.002


@dataclass(frozen=True)
class ReducedModel:
    """M c̈ + C ċ + K c = input·a(t), with the probes' values output·c + offset + feedthrough·a(t).

    Every rank has all of it.

    Attributes:
        stiffness, mass, damping: K, M and C, as SciPy's CSR arrays. The coordinates are those of
            modes, ascending, so K holds the ω² and M is the identity.
        input: The load, as an array with one column.
        output: An array with a row for each component of each probe.
        offset: What the fixed values add to those rows.
        feedthrough: What the wells' singular parts add to them, as one column.
        band: The highest angular frequency at which it was checked.
        error: The estimated largest relative error of the response up to there.
        settings: As for a `Response`.
    """

    stiffness: Sparse
    mass: Sparse
    damping: Sparse
    input: Array
    output: Array
    offset: Array
    feedthrough: Array
    band: float
    error: float
    settings: dict[str, Any]
    _equation: Equation = field(repr=False)
    _lift: Array | None = field(repr=False)
    _prolong: Callable[[Array], Array] = field(repr=False)

    def field(self, coordinates: npt.ArrayLike, *, with_fixed_values: bool = True) -> UserField:
        """Return the fine field of a real vector c. Collective.

        A mode, a velocity or an imaginary part should be taken without the fixed values.
        """
        vector, size = np.asarray(coordinates), self.stiffness.shape[0]
        if vector.shape not in ((size,), (size, 1)) or vector.dtype.kind not in "iuf":
            raise InputError(
                f"The coordinates must be {size} real numbers. Take the real and the imaginary "
                "part of complex ones in turn."
            )
        values = self._prolong(vector.reshape(size, 1).astype(float))
        is_lifted = with_fixed_values and self._lift is not None
        return self._equation.field(values + self._lift if is_lifted else values, "u")


def reduced_model(
    problem: BaseSolver,
    *,
    mass: MassLike = 1.0,
    damping: DampingLike = None,
    probes: Iterable[npt.ArrayLike] = (),
    band: float | None = None,
    count: int | None = None,
    tolerance: float | None = None,
    progress: Progress | None = None,
) -> ReducedModel:
    """Return small matrices that give the response to the problem's load within a band.

    They hold the modes in the band, and a few functions for the load's static and near response.

    Args:
        problem: A `LinearProblem`, or any solver that has a basis. A fine solver gives the matrices
            of the free fine unknowns.
        mass: A density or a bilinear form, as for `lowest_eigenpairs`.
        damping: As for `solve_harmonic`.
        probes: The points that the output has.
        band: The highest angular frequency that matters.
        count: The number of modes in the band, in place of `band`. Default: 50.
        tolerance: As for `solve_harmonic`.
        progress: As for `lowest_eigenpairs`.

    Returns:
        A `ReducedModel`, with `stiffness`, `mass`, `damping`, `input`, `output` and `field`.

    Note:
        Collective.
    """
    if band is not None and count is not None:
        raise InputError("Give band or count, not both.")
    with Job.of(problem, tolerance, progress) as job:
        if band is not None:
            require_number("band", band, positive=True)
        equation = Equation(pencil := Pencil(job.model, mass), damping, probes)
        if count is not None:
            require_whole("count", count, 1, pencil.size)
        return job.either(
            lambda: _in_band(job, equation, band, count), lambda why: _fine(job, equation, why)
        )


def _in_band(job: Job, equation: Equation, band: float | None, count: int | None) -> ReducedModel:
    pencil = equation.pencil
    most = pencil.most_modes(enrichment.COPIES)
    if band is None:
        count = count or max(1, min(_USUAL_COUNT, most // 2))
        # The modes beyond the band hold what lies just above it.
        modes = job.modes(pencil, int(1.5 * count) + 1)
        band = np.sqrt(modes.values[count - 1] or modes.values[-1] or pencil.low_eigenvalue)
    else:
        modes = job.modes(pencil, pencil.count_below(MARGIN * band**2) + 1)
        while modes.values[-1] < band**2:
            modes = job.modes(pencil, 2 * len(modes.values))
    peaks = np.sqrt(modes.values[(modes.values > 0) & (modes.values <= band**2 * (1 + 1e-9))])
    omega = np.append(peaks, np.linspace(0, band, 51)[1:]) * (1 - 1j * _CHECKED_DAMPING)
    sweep, tolerance = Sweep(equation, omega), job.response_tolerance
    found = enrichment.Enrichment(equation, modes, sweep, tolerance).converged(job.begin)

    # The modes stay. Of the coordinates above them, the response needs a few combinations.
    motion, kept = found.motion, len(modes.values)
    above = enrichment.real_columns(motion.position[kept:] * motion.unit_weights)
    others = from_root(pencil.comm, lambda: enrichment.principal(above.T, 1e-4 * tolerance))
    model = motion.model.within(kept, others)
    error = found.error + pencil.comm.bcast(sweep.run(model).distance(motion))
    if error > tolerance:
        raise Unsuited("the response does not settle in a coarse space")
    return _handed_over(model, float(band), error, found.settings | {"size": len(model.masses)})


def _handed_over(
    model: Reduced, band: float, error: float, settings: dict[str, Any]
) -> ReducedModel:
    """Scale the coordinates to unit mass. One that has none, as a bore, stays as it is."""
    scale = np.where(model.has_mass, model.masses, 1.0) ** -0.5
    damping = np.diag(model.damping) if model.damping.ndim == 1 else model.damping
    return ReducedModel(
        scipy.sparse.diags_array(model.springs * scale**2, format="csr"),
        scipy.sparse.diags_array(1.0 * model.has_mass, format="csr"),
        scipy.sparse.csr_array(damping * np.outer(scale, scale)),
        model.loads[:, :1] * scale[:, None],
        model.output * scale,
        model.offset,
        model.equation.near_fields[:, None],
        band,
        error,
        settings,
        model.equation,
        model.lift,
        lambda vector: next(model.each(scale[:, None] * vector)),
    )


def _fine(job: Job, equation: Equation, reason: str) -> ReducedModel:
    """Gather the matrices of the free fine unknowns on every rank."""
    pencil, comm, dofs = equation.pencil, job.model.comm, job.model.dofs
    space = FineSpace(job.model, job.options)
    free = np.flatnonzero(np.concatenate(comm.allgather(pencil.free[: dofs.owned])))
    parts = pencil.stiffness, pencil.mass, equation.damping
    rows = (comm.allgather(pencil.rows_of(part)) for part in parts)
    stiffness, mass, damping = (scipy.sparse.vstack(each, "csr")[free][:, free] for each in rows)
    matrices = stiffness, mass, damping
    load, probes = (
        np.vstack(comm.allgather(each))[free]
        for each in (space.restrict(equation.load[:, None]), space.restricted(equation.probes))
    )
    lift = None
    if equation.fixed_values is not None:
        shifted = pencil.stiffness_rows() + pencil.shift * pencil.rows_of(pencil.mass)
        solver = space.ksp_of(shifted, floating=False)
        lift = equation.static_lift(lambda load: space.prolong(solver.solve(space.restrict(load))))

    def prolong(vector: Array) -> Array:
        whole = np.zeros(dofs.global_size)
        whole[free] = vector[:, 0]
        return whole[dofs.numbers()]

    outputs = probes.T, equation.at_probes(lift), equation.near_fields[:, None]
    settings = enrichment.fine_settings(reason)
    return ReducedModel(*matrices, load, *outputs, np.inf, 0.0, settings, equation, lift, prolong)
