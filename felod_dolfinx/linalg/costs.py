"""Every estimate of cost that chooses between two methods.

No clock is read, so each choice is the same in every run and on every rank. The figures were fitted
to one machine's times, and only their ratios count.
"""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from felod_dolfinx.runtime.environment import memory_per_rank
from felod_dolfinx.runtime.parallel import bounding_box, total

#: A factor, or a set of modes, may take this share of the memory. The rest is the user's.
MEMORY_SHARE = 0.5
#: Right-hand sides in one block. More would gain little and cost a fine vector each.
BLOCK = 16

# A user's form. The unit is about a nanosecond of one core. --------------------------------------
# The figures are those of MUMPS and GAMG on squares, cubes, beams and plates.

#: Below so many unknowns nothing beats a factorisation by enough to pay for the choice.
SMALL = 10_000
#: For each entry of the matrix: a factorisation's overhead, and that of a solve with the factor.
_FACTOR, _SUBSTITUTION = 200.0, 25.0
#: For each operation in a dense front.
_FLOP = 0.07
#: A hundred designs take 500 cycles, and our own factor 0.3 of the time of MUMPS's.
_CYCLES_IN_A_LOOP = 500 / 0.3
#: For each entry of the matrix: the set-up of an iteration, and one step.
_ITERATIONS = {
    "jacobi": (0.0, 2.5),
    "multigrid": (180.0, 6.0),
    "compact": (140.0, 3.0),
    "voxels": (50.0, 2.0),
}
#: The share of a factorisation's cost that an iteration may waste, if nobody has asked for it.
_WASTE = 0.3
#: The steps that an iteration needs on an easy problem.
_EASY_STEPS = {"jacobi": 60, "multigrid": 45, "compact": 45, "voxels": 30}
#: A cycle whose calibration takes more steps is slow. None goes on beyond the second number.
SLOW_CYCLE, MOST_STEPS = 80, 2000
#: The cycle takes so many components. Its memory grows with their square.
MOST_COMPONENTS = 4
#: A cycle serves a changed matrix while that is within this factor of its own, and for at most so
#: many steps. A new one on the same basis costs about 40.
STALE_CYCLE, STALE_STEPS = 1.4, 400
#: Correctors serve within this factor. In 3D they have paid after so many steps with hats.
STALE_BASIS, CORRECTORS = 3.0, 300
#: A cycle that was done with its matrix after so many steps needs no help at high contrast.
BRISK = 80
#: What a column in a `BLOCK` costs, over one by itself.
IN_A_BLOCK = 0.2
_STEPS_FOR_A_LOAD = 10
#: Up to so many operations for each entry, nested dissection saves less than it takes to find.
_CHEAP_ORDERING = 3000.0
#: Unasked, Newton's method looks for Ω₁ once a factor for each solve so far has this cost. A search
#: that fails then takes little time beside those solves.
WORTH_A_SEARCH = 6e8
#: From this cost of a factor on, equal boxes go without a matrix.
_WORTH_VOXELS = 5e8
_SAMPLED_CELLS = 1000


@dataclass(frozen=True)
class Costs:
    """The estimates for one matrix.

    Attributes:
        entries: The number of its entries.
        flops, factor_entries: Those of its Cholesky factor. They are zero if it is `SMALL`.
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
        fits = 12 * factor_entries < MEMORY_SHARE * comm.size * memory_per_rank(comm)
        return cls(entries, factor_entries * front, factor_entries, fits)

    @classmethod
    def on_voxels(cls, comm: MPI.Comm, space: dolfinx.fem.FunctionSpace) -> "Costs":
        """Do the same for degree 1 on boxes, whose matrix need not exist. Collective."""
        nodes, n = space.dofmap.index_map.size_global, space.dofmap.bs
        return cls.of(comm, space, nodes * n**2 * 3**space.mesh.topology.dim)

    @property
    def voxels_pay(self) -> bool:
        """Whether their kernels are worth the time that it takes to load them."""
        return self.flops > 0 and self.factorisation >= _WORTH_VOXELS

    @property
    def factorisation(self) -> float:
        """That of the analysis and the factor."""
        return _FACTOR * self.entries + _FLOP * self.flops

    @property
    def allows_elimination(self) -> bool:
        """Whether our own factor fits the memory, and takes a reasonable time."""
        return self.fits and self.flops <= MOST_FLOPS

    @property
    def elimination_pays(self) -> bool:
        """Whether it costs no more than the cycles of a design loop."""
        return self.allows_elimination and self.cycles_for_a_factor <= _CYCLES_IN_A_LOOP

    def search_pays(self, solves: int) -> bool:
        """Tell whether Newton's method should look for Ω₁ unasked, in a solve of this number."""
        return self.flops > 0 and solves * self.factorisation >= WORTH_A_SEARCH

    def share_of_dense(self, rows: int) -> float:
        """Return what the LU factor of a dense block costs, over the `factorisation`."""
        return _FLOP * 2 / 3 * rows**3 / self.factorisation

    def allows_dense(self, comm: MPI.Comm, rows: int) -> bool:
        """Tell whether that is the cheaper, and one rank holds it with all copies. Collective."""
        fits = 200 * rows**2 <= MEMORY_SHARE * memory_per_rank(comm)
        return fits and (self.flops == 0 or self.share_of_dense(rows) < 1)

    @property
    def wants_cheap_ordering(self) -> bool:
        """Whether minimum fill is the faster ordering, as for flat and thin bodies."""
        return self.flops <= _CHEAP_ORDERING * self.entries

    def affordable_steps(self, method: str) -> int:
        """Return the steps after which to give up an iteration that nobody has asked for."""
        setup, step = _ITERATIONS[method]
        steps = int((_WASTE * self.factorisation / self.entries - setup) / step)
        if method == "jacobi":  # a mass matrix takes few steps, whatever the mesh
            return int(np.clip(steps, _EASY_STEPS[method], MOST_STEPS // 2))
        return min(steps, MOST_STEPS) if self.fits else MOST_STEPS

    @property
    def cycles_for_a_factor(self) -> int:
        """The steps that cost as much as a factor. So far, a slow cycle is the cheaper way on."""
        steps = self.factorisation / self.entries / _ITERATIONS["compact"][1]
        return int(np.clip(steps, SLOW_CYCLE, MOST_STEPS)) if self.fits else MOST_STEPS

    def pays(self, method: str) -> bool:
        """Tell whether an iteration is worth a try."""
        return self.flops > 0 and self.affordable_steps(method) >= _EASY_STEPS[method]

    def excess(self, method: str, steps: int) -> float:
        """Return what a solve by so many steps costs beyond one with a kept factor."""
        substitution = _SUBSTITUTION * self.entries + self.factor_entries
        return steps * _ITERATIONS[method][1] * self.entries - substitution

    def excess_in_blocks(self, count: int, steps: int = _EASY_STEPS["compact"]) -> float:
        """Return the same for the cycle on so many loads, which both take in blocks."""
        return count * IN_A_BLOCK * self.excess("compact", steps)

    def factor_pays_on_voxels(self, steps: int, solves: int) -> bool:
        """Tell whether one does for some solves on voxels, each of so many steps."""
        return self.is_outweighed(solves * self.excess("voxels", steps))

    def is_outweighed(self, excess: float) -> bool:
        """Tell whether the `excess` of the solves so far would have paid for a factor."""
        return self.fits and excess > self.factorisation


def steps_in_blocks(count: int) -> float:
    """Return about what so many loads cost in blocks, in steps of one column."""
    return count * IN_A_BLOCK * _STEPS_FOR_A_LOAD


def _nodes_along_axes(comm: MPI.Comm, space: dolfinx.fem.FunctionSpace) -> list[float]:
    """Return about how many nodes a straight line meets along each axis, descending."""
    geometry = space.mesh.geometry
    cells = geometry.dofmaps[0]
    corners = geometry.x[cells[:: max(1, len(cells) // _SAMPLED_CELLS)]]
    *extents, count = total(comm, [*np.ptp(corners, axis=1).sum(axis=0), len(corners)])
    lengths = np.ptp(bounding_box(comm, geometry.x), axis=0)
    counts = count * lengths / np.maximum(extents, 1e-300)
    return sorted(1 + max(1, space.ufl_element().degree) * counts, reverse=True)


# Newton's method in Ω₁. The unit is one of its steps on the whole mesh. --------------------------

#: Ω₁ may grow to this share of the cells. Beyond it, Newton's method on all of them is as fast.
LARGEST_REGION = 0.3
#: The factor of Ω₁'s tangent is renewed once it has taken more steps of GMRES than these.
STEPS_ON_OLD_FACTOR = 7
#: What a solve would take on the whole mesh, and the most that earlier solves can save up.
NEWTON_SOLVE, MOST_SAVED = 3.0, 9.0
#: The work outside Ω₁: a residual with a few cycles; and a calibration, or a new tangent.
NEWTON_PASS, NEWTON_SETUP = 0.15, 0.5

# Scalar diffusion, where classical multigrid is at its best. -------------------------------------

#: From so many unknowns in 3D, multigrid is cheaper than a factorisation or exact patch solves.
ITERATED_FROM = 30_000
#: By the dimension, the most unknowns at which a factor is the cheaper: for finite volumes, and for
#: the bounds of the flow, whose dual problem multigrid solves slowly.
FACTORISED, FACTORISED_FOR_BOUNDS = {2: 500_000, 3: ITERATED_FROM}, {2: 4_000_000, 3: 150_000}
#: After so many steps of the calibration on wide patches, a factor that fits is the cheaper way.
SLOW_BASIS = 100
#: Up to so many scenarios, fine solves in 3D cost less than the offline stage.
FEW_SCENARIOS = 10


def multigrid_pays(dim: int, unknowns: int) -> bool:
    """Tell whether multigrid is the cheapest way to solve a scalar problem of low order."""
    return dim == 3 and unknowns >= ITERATED_FROM


# Vibrations. -------------------------------------------------------------------------------------

#: The most operations of an elimination. They take about two minutes.
MOST_FLOPS = 4e12
#: N hats cost as much as Krylov's method for m modes of n unknowns if N³ is this times m n.
_DENSE_PER_KRYLOV = 4000
#: So many hats take under a second. More than this share of the fine functions gain nothing.
_CHEAP_HATS, _SHARE_OF_HATS = 1500, 0.6
#: The dense work on more modes, or on a larger share of all, outweighs the fine problem.
_MOST_MODES, SHARE_OF_MODES = 1200, 0.2
#: From so many modes on, correctors pay in 3D. They also bring the coarse modes far nearer.
MODES_FOR_CORRECTORS = 20
#: Below this cost, modes take the way whose bounds are proved.
QUICK_MODES = 5e8


@dataclass(frozen=True)
class VibrationCosts:
    """Those of the ways to modes and responses, in the unit of a user's form.

    Attributes:
        unknowns, entries: Those of K.
        flops, factor_entries: Those of our own factor.
    """

    unknowns: float
    entries: float
    flops: float
    factor_entries: float

    @property
    def _factor(self) -> float:
        return 25 * self.entries + 0.025 * self.flops

    @property
    def _solve(self) -> float:
        """One column in a block."""
        return 0.13 * self.factor_entries + 20 * self.unknowns

    def by_elimination(self, modes: int, hats: int) -> float:
        """Return that of some modes on so many hats, which both factors carry along."""
        carried = 0.04 * hats * (self.factor_entries / 20 + hats * self.factor_entries**0.5 / 4)
        dense = 0.25 * hats**3 + 0.08 * self.unknowns * modes**2
        return 2.5 * (self._factor + carried) + modes * self._solve / 2 + dense

    def by_lanczos(self, modes: int) -> float:
        """Return that with one factor, and a second to count many."""
        size = 2.7 * modes + 40
        each = self._solve + 0.5 * self.entries + 0.08 * self.unknowns * size
        return (1 + (modes > 60)) * self._factor + size * each

    def by_cycle(self, modes: int, is_rough: bool) -> float:
        """Return that with no factor."""
        size, steps = 1.15 * modes + 30, 7 if is_rough else 5
        each = steps * (0.4 * self.entries + 20 * self.unknowns) + 0.5 * self.unknowns * size
        return (450 if is_rough else 200) * self.entries + size * each

    def fine_response(self, factors: int, steps: int, is_complex: bool = False) -> float:
        """Return that of so many factors by MUMPS, and of further solves with them."""
        factor = _FACTOR * self.entries * (1 + 2 * is_complex) + _FLOP * self.flops * (
            1 + 7 * is_complex
        )
        solve = 1e5 + 4 * self.entries + 2 * self.factor_entries
        return factors * (2e6 + factor + 2 * solve) + steps * solve

    def reduced_response(self, modes: int, samples: int, dense_solves: int) -> float:
        """Return that of a response on some modes, beside their own."""
        size = 2 * modes + 30
        fine = size * (self._solve + self.entries + 0.2 * self.unknowns * size)
        return 3e7 + fine + 4 * size**2 * (0.4 * size + 0.1 * samples + 0.1 * size * dense_solves)


def most_hats(modes: int, unknowns: int) -> int:
    """Return up to how many hats elimination finds some modes faster than Krylov's method."""
    most = max(_CHEAP_HATS, (_DENSE_PER_KRYLOV * modes * unknowns) ** (1 / 3))
    return int(min(most, _SHARE_OF_HATS * unknowns))


def most_modes(comm: MPI.Comm, unknowns: int, vectors: int) -> int:
    """Return for how many modes a coarse space pays, if each needs some vectors. Collective."""
    room = MEMORY_SHARE * comm.size * memory_per_rank(comm) / (8 * unknowns * vectors)
    return int(min(_MOST_MODES, room))
