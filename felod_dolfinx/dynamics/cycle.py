"""(K + τM)⁻¹ by the cycle, and the modes of its coarse level, for a body with no factor."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import scipy.sparse

from felod_dolfinx.dynamics.krylov import lowest_pairs
from felod_dolfinx.dynamics.modes import MASSLESS
from felod_dolfinx.dynamics.pencil import Pencil
from felod_dolfinx.dynamics.subspace import times
from felod_dolfinx.forms.kept import BlockOperator, calibrated
from felod_dolfinx.linalg import costs
from felod_dolfinx.linalg.blocks import BlockMatrix, in_lanes
from felod_dolfinx.linalg.cg import Iterate
from felod_dolfinx.linalg.cholesky.whole import Dissection, Factor
from felod_dolfinx.linalg.error_bound import Stalled, require_progress
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.multilevel.method import Driver
from felod_dolfinx.multilevel.nodes import Nodes, irregular
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import sum_rows

#: The coarse modes come from the last level with so many functions for each, and so many in all.
_PER_MODE, _FEWEST = 50, 1500
#: Their residuals may be this share of their θ.
_ROUGHLY = 0.05
#: For higher modes a level is stiffer again, and too few modes cost more than too many.
_STIFFER = 1.3
#: `solve` leaves about this share of the energy.
_LEFT = 0.01


class CycleInverse:
    """The cycle of A = K + τM. The constructor and the methods are collective.

    Its vectors have the owned rows, unless a method says otherwise.

    Args:
        pencil: K and M.
        modes: About how many will be asked for.
        shift: τ. Default: about the lowest eigenvalue of a body that is held.

    Attributes:
        shift: τ.
        system: A over its `scale`, with the cycle.
        lowest: The least eigenvalue of P A.

    Raises:
        Stalled: If the cycle is too slow.
    """

    def __init__(self, pencil: Pencil, modes: int, shift: float | None = None) -> None:
        self._pencil, self.shift = pencil, pencil.low_eigenvalue if shift is None else shift
        dofs, n = pencil.dofs, pencil.components
        self._index = LocalIndex(pencil.comm, dofs.ranges // n, dofs.ghosts[::n] // n)
        nodes = Nodes.at(self._index, pencil.x, n)
        matrix = pencil.on_voxels(self.shift) or self._in_blocks(pencil.shifted(self.shift))
        fixed = ~pencil.free[: dofs.owned] | (pencil.springs == 0)
        self.system = system = BlockOperator(matrix, fixed[:, None], None)
        corrects = pencil.is_rough and modes >= costs.MODES_FOR_CORRECTORS
        driver = Driver(nodes, PetscOptions(None, None), "always" if corrects else "auto")
        driver.follow(system.matrix, system.free.reshape(-1, n), False)
        system.cycle = driver.stage
        most = costs.SLOW_CYCLE if pencil.can_factorise else costs.MOST_STEPS
        self.lowest = calibrated(system, nodes.irregular.reshape(-1, 1) * system.free, most).lowest
        self._levels: dict[int, CoarsePencil] = {}

    def _in_blocks(self, part: Sparse) -> BlockMatrix:
        dofs, is_whole = self._pencil.dofs, self._pencil.comm.size == 1
        rows = part if is_whole else sum_rows(dofs.comm, part, dofs.numbers(), dofs.ranges)
        return BlockMatrix.of_sparse(rows, self._pencil.components, self._index)

    def inertia(self, values: Array) -> Array:
        """Return M x over the scale of A."""
        dofs = self._pencil.dofs
        forces = dofs.summed_in_place(times(self._pencil.mass, dofs.with_ghosts(values)))
        return self.system.balanced(np.multiply(forces, 1 / self.system.scale, out=forces))

    def iterates(self, loads: Array) -> Iterator[Iterate]:
        """Give the steps of conjugate gradients from zero, for a block of loads."""
        for iterate in self.system.iterates(loads, None, costs.MOST_STEPS):
            yield iterate
            for column in np.flatnonzero(iterate.product).tolist():
                require_progress(iterate.column(column), costs.MOST_STEPS)

    def solve(self, loads: Array, left: float = _LEFT) -> Array:
        """Return about A⁻¹ ℓ at the local unknowns, for this rank's part of loads."""
        dofs, values = self._pencil.dofs, np.empty(loads.shape)
        for first in range(0, loads.shape[1], costs.BLOCK):
            block = slice(first, first + costs.BLOCK)
            for iterate in self.iterates(dofs.summed(loads[:, block]) / self.system.scale):
                if (iterate.product <= left * self.lowest**0.5 * iterate.energy).all():
                    break
            values[:, block] = dofs.with_ghosts(iterate.values)
        return values

    def count_below(self, value: float, modes: int) -> int:
        """Estimate how many eigenvalues lie below a value, given about how many.

        The level is too stiff by about the factor by which it falls short for a smooth load.
        """
        level, dofs = self.level(modes), self._pencil.dofs
        load = self.inertia(1.0 * self.system.free)
        fine = self.solve(dofs.as_parts(load) * self.system.scale)[: dofs.owned]
        coarse = level.restrict(load)
        factor = self.system.dot(fine, load)[0] / np.vdot(coarse, level.solve(coarse))
        return level.count_below(_STIFFER * max(1.0, factor) * (value + self.shift))

    def level(self, modes: int) -> "CoarsePencil":
        """Return a level that is fine enough for so many modes."""
        cycle, least = self.system.cycle.cycle, max(_PER_MODE * modes, _FEWEST)
        first = min(cycle.matrices, default=len(cycle.bases))
        depth = max(first, sum(size >= least for size in cycle.sizes) - 1)
        if depth not in cycle.matrices or cycle.sizes[depth] < 2 * modes:
            raise Stalled(f"has {cycle.sizes[depth]} coarse functions for {modes} modes")
        if depth not in self._levels:
            mass, bases = (
                self._in_blocks(self._pencil.mass / self.system.scale),
                cycle.bases[:depth],
            )
            for basis in bases:
                mass = mass.galerkin(basis.functions)
            functions, stiffness = [each.functions for each in bases], cycle.matrices[depth]
            self._levels[depth] = CoarsePencil(functions, stiffness, mass, bases[-1].places)
        return self._levels[depth]


class CoarsePencil:
    """Bᵀ A B and Bᵀ M B for some level's functions B. Every rank holds both, and their factor.

    The methods are collective.

    Attributes:
        size: The number of those functions.
    """

    def __init__(
        self, bases: list[BlockMatrix], stiffness: BlockMatrix, mass: BlockMatrix, places: Array
    ) -> None:
        self._bases, self._comm, self._n = bases, mass.columns.comm, len(mass.size)
        self._matrices = self._gathered(stiffness), self._gathered(mass)
        self.size, first = self._matrices[0].shape[0], self._n * mass.columns.first
        self._own = slice(first, first + self._n * mass.columns.owned)
        dofs = LocalIndex(MPI.COMM_SELF, np.array([0, self.size]), np.empty(0, int))
        x, free = np.concatenate(self._comm.allgather(places)), np.ones(self.size, bool)
        plan = Dissection(dofs, *self._matrices, free, x, self._n).plan(
            scipy.sparse.csr_array((self.size, 0))
        )
        self._factor: Factor = plan.factor(0.0, keep=True)
        if self._factor.negative:
            raise Stalled("has a coarse matrix that is not positive")

    def _gathered(self, matrix: BlockMatrix) -> Sparse:
        rows = scipy.sparse.vstack(self._comm.allgather(matrix.global_rows()), "csr")
        rows.eliminate_zeros()
        return rows

    def count_below(self, value: float) -> int:
        """Count its eigenvalues λ + τ."""
        return self._factor.plan.factor(value, keep=False).negative

    def modes(self, count: int) -> tuple[Array, Array]:
        """Return roughly the lowest λ + τ, and their coefficients."""
        sizes = np.sqrt(np.abs(self._matrices[1].diagonal()))[:, None]

        def noise(width: int) -> Array:
            return sizes * (irregular(np.arange(self.size), width) - 1.5)  # type: ignore[no-any-return]

        pairs = lowest_pairs(
            self._matrices,
            self._factor,
            0.0,
            noise,
            count,
            lambda pairs: bool((pairs.residuals <= _ROUGHLY * pairs.values).all()),
        )
        count = int((pairs.values > MASSLESS * pairs.values[0]).sum())
        values = 1 / pairs.values[:count]
        return self._comm.bcast((values, pairs.vectors(count) * np.sqrt(values)))  # type: ignore[no-any-return]

    def prolong(self, coefficients: Array) -> Array:
        """Return B c."""
        values = coefficients[self._own]
        for basis in reversed(self._bases):
            values = in_lanes(basis.times, values, self._n)
        return values

    def restrict(self, loads: Array) -> Array:
        """Return all of Bᵀ ℓ."""
        for basis in self._bases:
            loads = in_lanes(basis.transposed_times, loads, self._n)
        return np.concatenate(self._comm.allgather(loads))

    def solve(self, loads: Array) -> Array:
        """Apply (Bᵀ A B)⁻¹."""
        return self._factor.solve(loads)
