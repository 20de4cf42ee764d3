"""The effective permeability of a whole domain."""

from typing import Any

import numpy as np

from felod_dolfinx.mesh.fine import FineMesh
from felod_dolfinx.problem.boundary import SIDES, FixedFlux, FixedValue
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.solvers.felod import FELOD


def effective_permeability(mesh: FineMesh, coefficient: Any, **options: Any) -> Array:
    """Return, for each axis, the uniform permeability that would let the same flow through.

    The flow is driven by a unit drop between two opposite sides of the bounding box, with the
    rest of the boundary closed. Each axis takes an offline stage.

    Args:
        mesh: The two-scale mesh.
        coefficient: As for `DiffusionProblem`.
        **options: As for `FELOD`.

    Note:
        Collective.
    """
    lengths = np.ptp(mesh.topology.bounds, axis=0)
    flows = []
    for inlet, outlet in zip(SIDES[: 2 * mesh.dim : 2], SIDES[1::2], strict=False):
        boundary = {inlet: FixedValue(1.0), outlet: FixedValue(0.0), "default": FixedFlux(0.0)}
        problem = DiffusionProblem(mesh, coefficient, boundary=boundary)  # type: ignore[arg-type]
        flows.append(FELOD(problem, **options).solve().boundary_flux[outlet])
    return np.array(flows) * lengths**2 / lengths.prod()
