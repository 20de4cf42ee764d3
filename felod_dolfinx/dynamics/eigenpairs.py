"""The lowest eigenpairs of K x = λ M x."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from felod_dolfinx.dynamics.job import Job, Vibrating
from felod_dolfinx.dynamics.modes import FREQUENCY_TOLERANCE, Modes
from felod_dolfinx.dynamics.pencil import MassLike, Pencil
from felod_dolfinx.dynamics.shift_invert import basis_pairs
from felod_dolfinx.linalg.costs import BLOCK
from felod_dolfinx.linalg.options import Options
from felod_dolfinx.models.view import UserField
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, require_whole, warn
from felod_dolfinx.runtime.parallel import total
from felod_dolfinx.runtime.progress import Progress


class Eigenpairs(tuple[Array, list[UserField]]):
    """The pair ``(values, modes)``, with what is known of its error.

    Attributes:
        values: The eigenvalues λ = ω², ascending. Those of rigid motions are zero.
        modes: Their functions, orthonormal in the mass.
        errors: For each mode, a bound on the relative error of its frequency against the fine
            problem's. It is None for the plain method.
        participation: xᵀ M r, with a row for each mode x, and a column for the unit translation r
            along each axis. On a mixed space, each component of its value has a column.
        effective_masses: Their squares. Over all modes they add up to nearly the body's mass.
        settings: A dict that names the "solver" and the "reason", and counts the "coarse"
            functions.
    """

    values: Array
    modes: list[UserField]
    errors: Array | None
    participation: Array
    effective_masses: Array
    settings: dict[str, Any]

    @classmethod
    def of(
        cls,
        pencil: Pencil,
        values: Array,
        vectors: Iterable[Array],
        errors: Array | None,
        **how: Any,
    ) -> Self:
        """Make fields of the modes' values at the local unknowns. Collective."""
        view, modes, shares = pencil.model.view, list[UserField](), []
        inertia = np.ascontiguousarray((pencil.mass @ pencil.model.translations()).T)
        for number, x in enumerate(vectors, 1):
            modes.append(view.field(view.hold(x), f"mode_{number}"))
            shares.append(inertia @ x)
        pairs = cls((values, modes))
        pairs.values, pairs.modes = pairs
        pairs.errors, pairs.participation = errors, total(pencil.comm, shares)
        pairs.effective_masses = pairs.participation**2
        pairs.settings = how
        return pairs


def lowest_eigenpairs(
    solver: Vibrating,
    count: int,
    *,
    mass: MassLike | None = None,
    tolerance: float | None = None,
    capacity: MassLike = 1.0,
    progress: Progress | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> Eigenpairs:
    """Return the lowest eigenvalues of K x = λ M x and their modes, with none missed.

    The boundary data is taken as zero, and the wells play no part. With finite volumes a bore
    still joins its cells, as that of a well at rest does. The body may be free, and K may
    have negative eigenvalues.

    Args:
        solver: A `LinearProblem`, or any solver that has a basis. A fine solver gives the pairs
            of the fine problem. One that was given `layers` and no `tolerance` gives those of its
            own basis, unchecked. A `NonlinearProblem` gives those of its tangent at the present u.
        count: How many pairs.
        mass: A density, in any form that `solve_transient` takes a capacity in, or the whole
            bilinear form. It may be zero in places. Default: 1.
        tolerance: The relative error of each frequency √λ against the fine problem's. Default:
            0.005, or the solver's if that is less. If it is given, the result is always checked.
        capacity: Another name for `mass`.
        progress: Called as ``progress(done, total)`` in each stage. Default: a bar on a terminal.
        petsc_options: Options of the KSP in shift-and-invert steps, which the fine problem and the
            unchecked method take. Those two need slepc4py.
        petsc_options_prefix: As for `FELOD`.

    Returns:
        A pair ``(values, modes)``, which also has the attributes `errors`, `participation`,
        `effective_masses` and `settings`.

    Note:
        Collective.
    """
    if mass is not None and not (isinstance(capacity, float) and capacity == 1.0):
        raise InputError("capacity is another name for mass. Give one of them.")
    require_whole("count", count, 1)
    with Job.of(solver, tolerance, progress, petsc_options, petsc_options_prefix) as job:
        model, request = job.model, job.request
        pencil = Pencil(model, capacity, "capacity") if mass is None else Pencil(model, mass)
        if count > pencil.size:
            raise InputError(
                f"count is {count}, above the limit of {pencil.size}: there are no more modes than "
                "free unknowns with a mass."
            )
        if request.is_plain and tolerance is None:
            return _on_own_basis(job, pencil, count)
        tolerance = tolerance or min(request.tolerance or 1.0, FREQUENCY_TOLERANCE)

        def coarse() -> tuple[Modes, str]:
            found = job.finder(pencil).modes(count, tolerance)
            return found, "it pays" if found.coarse else "Lanczos's method costs less here"

        def fine(reason: str) -> tuple[Modes, str]:
            return job.fine_modes(pencil, count), reason

        modes, reason = job.either(coarse, fine)
        how = {"solver": "multiscale" if modes.coarse else "fine", "coarse": modes.coarse}
        values, vectors = modes.values, modes.each()
        errors = modes.errors + _round_off(modes, max(job.tolerance or 0.0, FREQUENCY_TOLERANCE))
        del modes  # its factor makes room for the fields
        return Eigenpairs.of(pencil, values, vectors, errors, reason=reason, **how)


def _round_off(modes: Modes, most: float) -> Array:
    """Return what rounding adds to the frequencies' errors, and warn if that is too much."""
    values = np.abs(modes.values)
    shares = modes.noise / 2 / np.where(values > 0, values, np.inf)
    if shares.max() > most:
        warn(
            f"Round-off may change the frequency of mode {shares.argmax() + 1} by "
            f"{shares.max():.1%}. Lower the contrast, or take fewer cells along a slender body."
        )
    return shares  # type: ignore[no-any-return]


def _on_own_basis(job: Job, pencil: Pencil, count: int) -> Eigenpairs:
    """Return the Ritz pairs of the solver's localised basis, with no check."""
    assert job.request.with_basis is not None
    basis = job.request.with_basis().require_multiscale()
    values, found = basis_pairs(pencil, basis, count, job.options, job.begin(f"{count} modes"))
    blocks = (basis.prolong(found[:, i : i + BLOCK]) for i in range(0, count, BLOCK))
    how = {"reason": "layers asks for the plain method", "coarse": basis.stage.basis.size}
    vectors = (x for block in blocks for x in block.T)
    return Eigenpairs.of(pencil, values, vectors, None, solver="multiscale", **how)
