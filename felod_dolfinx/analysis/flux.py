"""A Darcy flux that conserves mass in every fine cell."""

from felod_dolfinx.linalg.options import Options
from felod_dolfinx.models.view import Flux
from felod_dolfinx.solve.problem_solver import Solved, solution_of, solving


def darcy_flux(
    solution: Solved,
    *,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
) -> Flux:
    """Return -A∇u: with P1 as a lowest-order Raviart-Thomas function on the fine mesh.

    With finite volumes the result has `flows`, which holds for each axis the flow through every
    face, and the `velocity` in every cell.

    The outflow of every fine cell equals its source and well rates, and flux boundaries get
    exactly their data. The solution's own fluxes are corrected by the smallest flow, weighted by
    the resistances, that restores this balance. That takes one solve with an unknown for each
    fine cell, to which `petsc_options` go.

    Note:
        Collective.
    """
    found = solution_of(solution)
    with solving(found.model.comm, petsc_options, petsc_options_prefix) as options:
        rates, chosen = found.flow.rates, options.of("reference")
        return found.view.darcy_flux(found.held, found.data, rates, chosen)
