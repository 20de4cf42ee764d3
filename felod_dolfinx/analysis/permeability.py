"""The effective permeability of a whole domain."""

import functools
from typing import Any

import numpy as np

from felod_dolfinx.analysis.bounds import flow_bounds
from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.models.volumes.problem import VolumeProblem
from felod_dolfinx.problem.boundary import SIDES, FixedFlux, FixedValue
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.problem.inputs import FieldLike
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.exceptions import InputError, warn_of_no_effect
from felod_dolfinx.solve.felod import FELOD
from felod_dolfinx.solve.volume_solver import VolumeSolver


def effective_permeability(
    mesh: FineMesh | VolumeProblem,
    coefficient: FieldLike | None = None,
    *,
    bounds: bool = False,
    **options: Any,
) -> Array:
    """Return, for each axis, the uniform permeability that would let the same flow through.

    The flow is driven by a unit drop between two opposite sides of the bounding box, with the
    rest of the boundary closed. Each axis takes an offline stage.

    Args:
        mesh: The two-scale mesh, or a `VolumeProblem` for finite volumes on its grid.
        coefficient: As for `DiffusionProblem`. A `VolumeProblem`'s own is the default.
        bounds: Return for each axis a guaranteed lower and upper bound instead, by `flow_bounds`.
        **options: As for `FELOD`, or for `VolumeSolver`.

    Note:
        Collective.
    """
    kind: Any
    solver_class: Any
    if isinstance(mesh, FineMesh) and coefficient is not None:
        kind, solver_class = functools.partial(DiffusionProblem, mesh, coefficient), FELOD
        box = mesh.topology.bounds
    elif isinstance(mesh, VolumeProblem) and mesh.units is None:
        grid = (mesh if coefficient is None else mesh.with_coefficient(coefficient)).coefficient
        kind, solver_class = functools.partial(VolumeProblem, grid, comm=mesh.comm), VolumeSolver
        box = mesh.bounds
    else:
        raise InputError(
            "This takes a TwoScaleMesh with a coefficient, or a VolumeProblem. A user's form has "
            "no permeability, and a deck has no box to drive a flow across."
        )
    if bounds:
        warn_of_no_effect("the bounds take no multiscale solver", **dict.fromkeys(options, True))
    lengths, flows = np.ptp(box, axis=0), list[object]()
    for inlet, outlet in zip(SIDES[: 2 * mesh.dim : 2], SIDES[1::2], strict=False):
        ends: dict[str, Any] = {
            inlet: FixedValue(1.0),
            outlet: FixedValue(0.0),
            "default": FixedFlux(0.0),
        }
        problem: Any = kind(boundary=ends)
        found = flow_bounds(problem) if bounds else solver_class(problem, **options).solve()
        flows.append(found.boundary_flux[outlet])
    return (np.array(flows).T * lengths**2 / lengths.prod()).T  # type: ignore[no-any-return]
