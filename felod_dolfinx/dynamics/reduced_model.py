"""The small matrices of a vibrating body, for other programs."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse

from felod_dolfinx.dynamics import enrichment
from felod_dolfinx.dynamics.equation import Damping, DampingLike, Equation
from felod_dolfinx.dynamics.job import Job, Vibrating
from felod_dolfinx.dynamics.modes import FREQUENCY_TOLERANCE, Modes, Unsuited
from felod_dolfinx.dynamics.motion import Motion
from felod_dolfinx.dynamics.pencil import MassLike, Pencil
from felod_dolfinx.dynamics.reduced import Reduced
from felod_dolfinx.dynamics.sweep import MARGIN, Sweep
from felod_dolfinx.models.space import FineSpace
from felod_dolfinx.models.view import UserField
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import InputError, require_number, require_whole
from felod_dolfinx.runtime.parallel import from_root
from felod_dolfinx.runtime.progress import Progress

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
        input: An array with a column for each load.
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
    problem: Vibrating,
    *,
    mass: MassLike = 1.0,
    damping: DampingLike = None,
    damping_ratio: float = 0.0,
    loss_factor: float = 0.0,
    loads: Sequence[Any] | None = None,
    probes: Iterable[npt.ArrayLike] = (),
    band: float | None = None,
    count: int | None = None,
    tolerance: float | None = None,
    progress: Progress | None = None,
) -> ReducedModel:
    """Return small matrices that give the response to the problem's load within a band.

    They hold the modes in the band, and a few functions for the load's static and near response.

    Args:
        problem: As for `lowest_eigenpairs`. A fine solver gives the matrices of the free unknowns.
        mass: A density or a bilinear form, as for `lowest_eigenpairs`.
        damping: As for `solve_harmonic`.
        damping_ratio: Likewise.
        loss_factor: Likewise. The `stiffness` is then complex.
        loads: Likewise. Each is a column of the `input`.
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
        pencil, given = Pencil(job.model, mass), Damping(damping, damping_ratio, loss_factor)
        equation = job.equation(pencil, given, probes, loads)
        if count is not None:
            require_whole("count", count, 1, pencil.size)
        in_band = functools.partial(_in_band, job, equation, band, count)
        return job.response(equation, in_band, functools.partial(_fine, job, equation))


def _in_band(
    job: Job, equation: Equation, band: float | None, count: int | None, tolerance: float
) -> ReducedModel:
    pencil = equation.pencil
    most, finder = pencil.most_modes(enrichment.COPIES), job.finder(pencil)

    def lowest(wanted: int) -> Modes:
        return finder.modes(
            min(wanted, pencil.size), FREQUENCY_TOLERANCE, any_share=bool(equation.ratio)
        )

    if band is None:
        count = count or max(1, min(_USUAL_COUNT, most // 2))
        # The modes beyond the band hold what lies just above it.
        modes = lowest(int(1.5 * count) + 1)
        band = np.sqrt(modes.values[count - 1] or modes.values[-1] or pencil.low_eigenvalue)
    else:
        modes = lowest(finder.count_below(MARGIN * band**2) + 1)
        while modes.values[-1] < band**2 and len(modes.values) < pencil.size:
            modes = lowest(2 * len(modes.values))
    peaks = np.sqrt(modes.values[(modes.values > 0) & (modes.values <= band**2 * (1 + 1e-9))])
    omega = np.append(peaks, np.linspace(0, band, 51)[1:]) * (1 - 1j * _CHECKED_DAMPING)
    sweep = Sweep(equation, omega)
    enriched = enrichment.Enrichment(equation, modes, sweep, tolerance)
    found, kept = enriched.converged(job.begin), len(modes.values)

    # The modes stay. Of the coordinates above them, the responses need a few combinations.
    above = np.hstack([each.position[kept:] * each.unit_weights for each in found.motions])
    rest = enrichment.real_columns(above).T
    others = from_root(pencil.comm, lambda: enrichment.principal(rest, 1e-4 * tolerance))
    model = enriched.model.within(kept, others)
    distances = map(Motion.distance, map(sweep.run, model.for_each_input()), found.motions)
    error = found.error + pencil.comm.bcast(max(distances))
    if error > tolerance:
        raise Unsuited("the response does not settle in a coarse space")
    return _handed_over(model, float(band), error, found.settings | {"size": len(model.masses)})


def _with_loss(equation: Equation, stiffness: Sparse) -> Sparse:
    return (1 + 1j * equation.loss) * stiffness if equation.loss else stiffness


def _handed_over(
    model: Reduced, band: float, error: float, settings: dict[str, Any]
) -> ReducedModel:
    """Scale the coordinates to unit mass. One that has none, as a bore, stays as it is."""
    scale = np.where(model.has_mass, model.masses, 1.0) ** -0.5
    damping = np.diag(model.damping) if model.damping.ndim == 1 else model.damping
    return ReducedModel(
        _with_loss(
            model.equation, scipy.sparse.diags_array(model.springs * scale**2, format="csr")
        ),
        scipy.sparse.diags_array(1.0 * model.has_mass, format="csr"),
        scipy.sparse.csr_array(damping * np.outer(scale, scale)),
        model.loads[:, : model.equation.inputs.shape[1]] * scale[:, None],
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
    matrices = _with_loss(equation, stiffness), mass, damping
    load, probes = (
        np.vstack(comm.allgather(each))[free]
        for each in (space.restrict(equation.inputs), space.restricted(equation.probes))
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
