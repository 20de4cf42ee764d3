"""The elastic bodies of structures.py with a zone that softens. It needs DOLFINx alone."""

from collections.abc import Callable
from dataclasses import dataclass

from harness import COMM  # noqa: F401  (DOLFINx needs MPI first)

import dolfinx
import numpy as np
import ufl
from structures import Structure, structure

#: The load at each step, over the whole.
SHARES = np.arange(1, 41) / 40
#: The strain at which the zone softens.
STRAIN = {"plate": 0.3, "block": 0.1}
MIDDLE = 0.51  # off the middle of the block, so that its zone is seven cells wide


def half_width(dim: int) -> float:
    """Return that of the cube in the middle with 1% of the volume."""
    return 0.01 ** (1 / dim) / 2


def zone(dim: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return the marker of that cube."""
    return lambda x: (np.abs(x[:dim] - MIDDLE) < half_width(dim)).all(axis=0)


@dataclass
class Softening:
    """σ = g(ε) C ε in the zone, with g = 0.05 + 0.95 / √(1 + |ε|² / ε₀²), and C ε elsewhere."""

    made: Structure
    F: ufl.Form
    u: dolfinx.fem.Function
    share: dolfinx.fem.Constant
    dx: ufl.Measure
    limit: dolfinx.fem.Constant

    @classmethod
    def of(cls, name: str, cells: int | None = None, everywhere: bool = False) -> "Softening":
        """Make the plate or the block."""
        made = structure(name, cells)
        mesh, dim = made.space.mesh, made.space.mesh.topology.dim
        listed = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
        inside = zone(dim)(dolfinx.mesh.compute_midpoints(mesh, dim, listed).T) | everywhere
        tags = dolfinx.mesh.meshtags(mesh, dim, listed, inside.astype(np.int32))
        dx = ufl.Measure("dx", mesh, subdomain_data=tags, metadata={"quadrature_degree": 2})
        u, v = dolfinx.fem.Function(made.space), ufl.TestFunction(made.space)
        share, limit = (dolfinx.fem.Constant(mesh, each) for each in (0.0, STRAIN[name]))
        strain = ufl.sym(ufl.grad(u))
        stress = made.coefficient * (strain + 0.75 * ufl.tr(strain) * ufl.Identity(dim))
        g = 0.05 + 0.95 / ufl.sqrt(1 + ufl.inner(strain, strain) / limit**2)
        work = ufl.inner(stress, ufl.grad(v))
        return cls(
            made,
            work * dx(0) + g * work * dx(1) - share * ufl.inner(made.load, v) * dx,
            u,
            share,
            dx,
            limit,
        )

    def residual(self, history: np.ndarray) -> float:
        """Return the largest norm of F at any load step, over that of one step's load."""
        form, norms = dolfinx.fem.form(self.F), []
        for self.share.value, self.u.x.array[:] in [
            (SHARES[0], 0.0),
            *zip(SHARES, history, strict=False),
        ]:
            residual = dolfinx.fem.assemble_vector(form).array
            residual[self.made.bcs[0].dof_indices()[0]] = 0.0
            norms.append(np.linalg.norm(residual))
        return float(max(norms[1:]) / norms[0])
