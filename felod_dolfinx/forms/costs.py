"""What a factorisation and an iteration cost, estimated from the mesh and the matrix's size.

The unit is about a nanosecond of one core, but only ratios count. No clock is read, so the choice
is the same in every run. The constants were fitted to MUMPS and GAMG on squares, cubes, beams and
plates, with scalar and elastic forms.
"""

from dataclasses import dataclass

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from felod_dolfinx.models.form.statement import Statement
from felod_dolfinx.runtime.environment import memory_per_rank
from felod_dolfinx.runtime.parallel import bounding_box, total

#: Below so many unknowns nothing beats a factorisation by enough to pay for the choice.
SMALL = 10_000
_SAMPLED_CELLS = 1000
#: The compact basis takes so many components. Its memory grows with their square.
_COMPONENTS = 4
#: For each entry of the matrix: a factorisation's overhead, and that of a solve with the factor.
_FACTOR, _SUBSTITUTION = 200.0, 25.0
_FLOP = 0.07
#: For each entry of the matrix: the set-up of an iteration, and one step.
_ITERATIONS = {"jacobi": (0.0, 2.5), "multigrid": (180.0, 6.0), "compact": (750.0, 3.0)}
#: The share of a factorisation's cost that an iteration may waste before it is given up.
_WASTE = 0.3
#: The steps that an iteration needs on an easy problem.
_EASY_STEPS = {"jacobi": 60, "multigrid": 45, "compact": 45}
#: Up to so many flops for each entry, nested dissection saves less than it takes to find.
_CHEAP_ORDERING = 3000.0


@dataclass(frozen=True)
class Costs:
    """The estimates for one matrix.

    Attributes:
        entries: The number of its entries.
        flops, factor_entries: Those of its Cholesky factor.
        fits: Whether that factor fits the memory.
    """

    entries: float
    flops: float = 0.0
    factor_entries: float = 0.0
    fits: bool = True

    @classmethod
    def of(cls, comm: MPI.Comm, space: dolfinx.fem.FunctionSpace, entries: float) -> "Costs":
        """Take the body as a box of n₁ ≥ n₂ ≥ n₃ nodes. Collective.

        Nested dissection cuts it into n₁/n₂ parts, each with a dense front of the s unknowns in a
        cross-section.
        """
        unknowns = space.dofmap.index_map.size_global * space.dofmap.index_map_bs
        if unknowns < SMALL:
            return cls(entries)
        longest, second = _nodes_along_axes(comm, space)[:2]
        front = unknowns / longest
        factor_entries = 10 * unknowns * front / second
        fits = 12 * factor_entries < comm.size * memory_per_rank(comm) / 2
        return cls(entries, factor_entries * front, factor_entries, fits)

    @property
    def factorisation(self) -> float:
        """That of the analysis and the factor."""
        return _FACTOR * self.entries + _FLOP * self.flops

    @property
    def wants_cheap_ordering(self) -> bool:
        """Whether minimum fill is the faster ordering, as for flat and thin bodies."""
        return self.flops <= _CHEAP_ORDERING * self.entries

    def affordable_steps(self, method: str) -> int:
        """Return the steps after which to give up an iteration for a factorisation."""
        setup, step = _ITERATIONS[method]
        steps = int((_WASTE * self.factorisation / self.entries - setup) / step)
        if method == "jacobi":  # a mass matrix takes few steps, whatever the mesh
            return int(np.clip(steps, _EASY_STEPS[method], 1000))
        return min(steps, 2000) if self.fits else 2000

    def pays(self, method: str) -> bool:
        """Tell whether an iteration is worth a try."""
        return self.flops > 0 and self.affordable_steps(method) >= _EASY_STEPS[method]

    def excess(self, method: str, steps: int) -> float:
        """Return what a solve by so many steps costs beyond one with a kept factor."""
        substitution = _SUBSTITUTION * self.entries + self.factor_entries
        return steps * _ITERATIONS[method][1] * self.entries - substitution


def _nodes_along_axes(comm: MPI.Comm, space: dolfinx.fem.FunctionSpace) -> list[float]:
    """Return about how many nodes a straight line meets along each axis, descending."""
    geometry = space.mesh.geometry
    cells = geometry.dofmaps[0]
    corners = geometry.x[cells[:: max(1, len(cells) // _SAMPLED_CELLS)]]
    *extents, count = total(comm, [*np.ptp(corners, axis=1).sum(axis=0), len(corners)])
    lengths = np.ptp(bounding_box(comm, geometry.x), axis=0)
    counts = count * lengths / np.maximum(extents, 1e-300)
    return sorted(1 + max(1, space.ufl_element().degree) * counts, reverse=True)


def suits_compact(statement: Statement) -> bool:
    """Tell whether the compact basis is worth a try. Small problems do as well without."""
    if statement.why_not_nodal() or not statement.couples_cells:
        return False
    dofmap = statement.space.dofmap
    return bool(dofmap.bs <= _COMPONENTS and dofmap.index_map.size_global * dofmap.bs >= SMALL)


def suits_multigrid(space: dolfinx.fem.FunctionSpace) -> bool:
    """Tell whether constants or rigid motions are likely to be the modes of low energy."""
    element = space.ufl_element()
    if element.is_quadrature or element.element_family != basix.ElementFamily.P:
        return False
    has_shape = space.dofmap.bs in (1, space.mesh.geometry.dim)
    return bool(has_shape and not element.discontinuous and element.degree <= 2)
