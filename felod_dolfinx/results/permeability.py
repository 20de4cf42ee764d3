"""The effective permeability of a whole domain."""

from typing import Any

import numpy as np

from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.problem.boundary import SIDES, FixedFlux, FixedValue
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.results.bounds import flow_bounds
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.solve.felod import FELOD


def effective_permeability(
    mesh: FineMesh, coefficient: Any, *, bounds: bool = False, **options: Any
) -> Array:
    """Return, for each axis, the uniform permeability that would let the same flow through.

    The flow is driven by a unit drop between two opposite sides of the bounding box, with the
    rest of the boundary closed. Each axis takes an offline stage.

    Args:
        mesh: The two-scale mesh.
        coefficient: As for `DiffusionProblem`.
        bounds: Return for each axis a guaranteed lower and upper bound instead, by `flow_bounds`.
        **options: As for `FELOD`.

    Note:
        Collective.
    """
    lengths = np.ptp(mesh.topology.bounds, axis=0)
    flows: list[Any] = []
    for inlet, outlet in zip(SIDES[: 2 * mesh.dim : 2], SIDES[1::2], strict=False):
        boundary = {inlet: FixedValue(1.0), outlet: FixedValue(0.0), "default": FixedFlux(0.0)}
        problem = DiffusionProblem(mesh, coefficient, boundary=boundary)  # type: ignore[arg-type]
        found = flow_bounds(problem) if bounds else FELOD(problem, **options).solve()
        flows.append(found.boundary_flux[outlet])
    return (np.transpose(flows) * lengths**2 / lengths.prod()).T  # type: ignore[no-any-return]
