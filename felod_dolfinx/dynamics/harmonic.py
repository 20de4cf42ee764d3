"""The response to a harmonic load, over a range of frequencies."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from felod_dolfinx.dynamics import enrichment
from felod_dolfinx.dynamics.equation import Damping, DampingLike
from felod_dolfinx.dynamics.job import Job, Vibrating
from felod_dolfinx.dynamics.pencil import MassLike, Pencil
from felod_dolfinx.dynamics.sweep import Sweep, fine_responses
from felod_dolfinx.linalg.options import Options
from felod_dolfinx.models.view import UserField
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_numbers, require_whole
from felod_dolfinx.runtime.progress import Progress


@dataclass(frozen=True)
class Response:
    """The result of `solve_harmonic`. All but the fields is the same on every rank.

    Attributes:
        frequencies: The angular frequencies ω.
        probes: The complex x, by frequency, probe and component. The motion is Re(x exp(iωt)).
        fields: The real and the imaginary part of x, by the index of each frequency that was asked
            for.
        error: The estimated largest relative error against the fine problem.
        settings: A dict that names the "solver" and the "reason", and counts the "coarse"
            functions, the "modes", and the "size" of the reduced equation.
    """

    frequencies: Array
    probes: Array
    fields: Any
    error: float
    settings: dict[str, Any]


def _chosen(fields: bool | Sequence[int], count: int) -> list[int]:
    if isinstance(fields, bool):
        return list(range(count * fields))
    if not isinstance(fields, Iterable):
        raise InputError("fields must be true or false, or list indices of the frequencies.")
    return sorted({require_whole("Each of fields", i, -count, count - 1) % count for i in fields})


def solve_harmonic(
    problem: Vibrating,
    frequencies: npt.ArrayLike,
    *,
    mass: MassLike = 1.0,
    damping: DampingLike = None,
    damping_ratio: float = 0.0,
    loss_factor: float = 0.0,
    loads: Sequence[Any] | None = None,
    probes: Iterable[npt.ArrayLike] = (),
    fields: bool | Sequence[int] = False,
    tolerance: float | None = None,
    progress: Progress | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> Response:
    """Solve (K + iωC - ω²M) x = f for many angular frequencies ω.

    The load f and the fixed values are the problem's own, and both oscillate.

    Args:
        problem: As for `lowest_eigenpairs`. A fine solver takes a factor for each frequency.
        frequencies: The ω, in radians per unit of time.
        mass: A density or a bilinear form, as for `lowest_eigenpairs`.
        damping: Rayleigh's (α, β), for C = αM + βK, or the bilinear form of C. Default: none.
        damping_ratio: The share ζ of its critical damping that each mode has besides.
        loss_factor: The η of a hysteretic damping, which makes the stiffness K (1 + iη).
        loads: Several loads in place of f, each with a response of its own: linear forms or PETSc
            vectors, or sources for a solver of ours. `probes` then has a first axis for them, and
            `fields` is a list. A `NonlinearProblem` has no f, and needs them.
        probes: Points at which to give x.
        fields: The indices of the frequencies whose whole fields are wanted, or True for all.
        tolerance: The relative error against the fine problem, at each frequency: of each probe,
            and of the field in energy. Default: the solver's, or else 0.02.
        progress: As for `lowest_eigenpairs`.
        petsc_options: Options of the KSP, if the fine problem is solved.
        petsc_options_prefix: As for `FELOD`.

    Returns:
        A `Response`, with `probes`, `fields`, `error` and `settings`.

    Note:
        Collective.
    """
    with Job.of(problem, tolerance, progress, petsc_options, petsc_options_prefix) as job:
        omega = require_numbers(
            "frequencies", [frequencies] if np.isscalar(frequencies) else frequencies
        )
        if (omega < 0).any():
            raise InputError("frequencies must not be negative.")
        chosen = _chosen(fields, len(omega))
        pencil, given = Pencil(job.model, mass), Damping(damping, damping_ratio, loss_factor)
        equation = job.equation(pencil, given, probes, loads)

        def pair(real: Array, imaginary: Array) -> tuple[UserField, UserField]:
            return equation.field(real, "real"), equation.field(imaginary, "imaginary")

        def response(traces: list[Array], made: list[Any], *how: Any) -> Response:
            shaped = np.array(list(map(equation.shaped, traces)))
            return Response(
                omega, *((shaped[0], made[0]) if loads is None else (shaped, made)), *how
            )

        def reduced(tolerance: float) -> Response:
            sweep, finder, made = Sweep(equation, omega), job.finder(pencil), []
            count = finder.count_below(sweep.band, enrichment.budget_for(equation, sweep)) + 1
            found = enrichment.checked_motion(
                finder, equation, sweep, min(count, pencil.size), tolerance
            )
            sweep.require_bounded(model := found.motions[0].model)
            lift = 0.0 if model.lift is None else model.lift
            for x in (motion.position[:, chosen] for motion in found.motions):
                parts = zip(chosen, model.each(x.real), model.each(x.imag), strict=True)
                made.append({at: pair(real + lift, imaginary) for at, real, imaginary in parts})
            traces = [motion.probes for motion in found.motions]
            return response(traces, made, found.error, found.settings)

        def fine(reason: str) -> Response:
            advance, traces = job.begin("fine frequencies"), []
            made: list[dict[int, Any]] = [{} for _ in equation.inputs.T]
            for index, u in enumerate(fine_responses(equation, omega, job.options)):
                traces.append(equation.at_probes(u.real) + 1j * equation.at_probes(u.imag))
                for own, column in zip(made, u.T, strict=True) if index in chosen else ():
                    own[index] = pair(column.real, column.imag)
                advance(index + 1, len(omega))
            by_load = np.array(traces).T + equation.near_fields[:, None]
            return response(list(by_load), made, 0.0, enrichment.fine_settings(reason))

        return job.response(equation, reduced, fine)
