"""The effective conductivity or stiffness of an image, by the cell problems of homogenisation.

For each mean gradient E_i, the fluctuation w_i solves a(E_i x + w_i, v) = 0, and

    |Ω| C_ij = a(E_i x + w_i, E_j x + w_j).

With errors e_i in the w_i, that is off by a(e_i, e_j) alone. So the bound of the error's energy
bounds the tensor's, and a few steps of the cycle are enough.
"""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from felod_dolfinx.analysis.image_fields import ImageFields
from felod_dolfinx.forms.kept import BlockOperator, calibrated
from felod_dolfinx.linalg.error_bound import BoundedCG, Stalled, require_progress
from felod_dolfinx.linalg.options import PetscOptions
from felod_dolfinx.mesh.image import Slab, checked_image
from felod_dolfinx.mesh.voxels import corner_steps
from felod_dolfinx.multilevel.cycle import Cycle
from felod_dolfinx.multilevel.method import Inverse
from felod_dolfinx.multilevel.nodes import irregular
from felod_dolfinx.multilevel.pieces import CutHats
from felod_dolfinx.multilevel.voxels import VoxelGrid, Voxels, element_matrices
from felod_dolfinx.problem.phases import PhaseMaterial, Phases
from felod_dolfinx.runtime.arrays import Array
from felod_dolfinx.runtime.environment import one_blas_thread, require_real_petsc
from felod_dolfinx.runtime.exceptions import (
    IndefiniteError,
    InputError,
    SolverError,
    require_choice,
    require_numbers,
    require_tolerance,
    warn,
)
from felod_dolfinx.runtime.parallel import on_all_ranks, own_communicator, total

_TOLERANCE = 0.005
#: Round-off leaves this share of Voigt's bound uncertain.
_ROUND_OFF = 1e-13
_MOST_STEPS = 3000
#: The bytes that a solid voxel takes, by the number of components.
_BYTES = {1: 420, 2: 900, 3: 2000}


@dataclass(frozen=True, eq=False)
class EffectiveTensor:
    """What `effective_tensor` returns. The numbers are the same on all ranks.

    Attributes:
        tensor: The conductivity, or the stiffness in Mandel's notation. Its order is 11, 22, 33,
            12, 13, 23, or in 2D 11, 22, 12, and a shear counts √2 times.
        error: The bound of any entry's error, as a share of the largest entry. That is against the
            exact solution with one element for each voxel.
        iterations: The steps that each of the cell problems took.
    """

    tensor: Array
    error: float
    iterations: tuple[int, ...]
    _problems: "_CellProblems" = field(repr=False)
    _fluctuations: list[Array] = field(repr=False)

    def fields(self, mean: npt.ArrayLike) -> ImageFields:
        """Return the fields for a mean strain in Mandel's notation, or a mean gradient. Collective.

        Their relative error in energy is about the root of `error` at most.
        """
        problems, shares = self._problems, require_numbers("mean", mean)
        if len(shares) != len(self.tensor):
            raise InputError(f"mean must have {len(self.tensor)} entries, not {len(shares)}.")
        fluctuation = np.asarray(sum(map(np.multiply, problems.unit * shares, self._fluctuations)))
        gradient = np.tensordot(shares, problems.phases.gradients, 1)
        return ImageFields(problems.slab, problems.phases, problems.grid, gradient, fluctuation)


class _CellProblems:
    """Those of an image's solid voxels. The constructor and the methods are collective."""

    def __init__(self, slab: Slab, phases: Phases, spacing: Array, is_periodic: bool) -> None:
        self.slab, self.phases, dim = slab, phases, len(spacing)
        nodes, corners, places = slab.nodes(is_periodic=is_periodic)
        periods = slab.shape * is_periodic
        self.grid = VoxelGrid(nodes, corners, places, periods, np.zeros(dim), np.diag(spacing))
        # The tensor does not depend on the unit of length. Here the image has the volume 1.
        self.unit = (spacing * slab.shape).prod() ** (1 / dim)
        edges = self.grid.edges / self.unit
        tensors = np.einsum(
            "mia,kmn,njb->kiajb", phases.gradients, phases.matrices, phases.gradients, optimize=True
        )
        table = element_matrices(edges, tensors)
        sizes, kinds = np.einsum("kii->k", table), phases.kinds(slab.phases)
        self._matrix = Voxels(self.grid, kinds, sizes[kinds, None], (table.T / sizes).T[:, None])
        #: E_i x at the corners of a voxel.
        self._linear = (corner_steps(dim) @ edges @ phases.gradients.mT).reshape(-1, table.shape[1])
        is_fixed = ((places == 0) | (places == slab.shape)).any(axis=1)[: nodes.owned]
        if is_periodic:  # one node holds a body with no pores, and else nothing need hold it
            is_fixed = (nodes.numbers()[: nodes.owned] == 0) & (not self.grid.has_pores)
        self._fixed = is_fixed.repeat(len(self._matrix.size))[:, None]
        counts = total(slab.comm, np.bincount(kinds, minlength=len(table)))
        self.voigt = np.tensordot(counts / slab.shape.prod(), phases.matrices, 1)

    def load(self, i: int) -> Array:
        """Return ℓ_i = -a(E_i x, ·)."""
        forces = self._matrix.summed_rows(self._matrix.table @ self._linear[i])
        return np.where(self._fixed, 0.0, -forces.reshape(-1, 1))

    def _iteration(self) -> tuple[BoundedCG, float] | None:
        """Return the iteration on A over a scale, and that scale; or None if all is fixed."""
        if not total(self.slab.comm, not self._fixed.all()):
            return None
        system, nodes = BlockOperator(self._matrix, self._fixed, None), self.grid.nodes
        matrix, keys = system.matrix, nodes.first + np.arange(nodes.owned)
        assert isinstance(matrix, Voxels)
        n, options = len(matrix.size), PetscOptions(None, None).of("coarse")
        basis = CutHats.on(matrix, free := system.free.reshape(-1, n))
        system.cycle = Inverse(Cycle(matrix, free, keys, basis, options), basis, 1, None)
        start = irregular(keys, n).reshape(-1, 1) * system.free
        return calibrated(system, start, _MOST_STEPS), system.scale

    def solve(self, tolerance: float) -> EffectiveTensor:
        """Iterate on each until its own diagonal entry is known to the tolerance."""
        count, dot = len(self.voigt), functools.partial(_dot, self.slab.comm)
        if (found := self._iteration()) is None:
            return EffectiveTensor(self.voigt, 0.0, (0,) * count, self, [0 * self.load(0)] * count)
        (cg, scale), tensor, errors = found, self.voigt.copy(), _ROUND_OFF * self.voigt.diagonal()
        fluctuations, steps = list[Array](), list[int]()
        for j in range(count):
            load = self.load(j)
            for iterate in cg.system.iterates(load / scale, 0 * load, _MOST_STEPS):
                bound = scale * cg.in_energy(iterate) ** 2
                least = self.voigt[j, j] - scale * iterate.energy[0] - bound
                if bound <= max(0.9 * tolerance * least, errors[j]):
                    break
                require_progress(iterate, _MOST_STEPS)
            fluctuations.append(iterate.values)
            steps.append(iterate.step)
            errors[j] += bound
            # C_ij = V_ij - ℓ_i·w_j - w_i·(ℓ_j - A w_j), with Voigt's mean V of the materials.
            residual = load - scale * cg.system.apply(iterate.values)
            for i, earlier in enumerate(fluctuations):
                tensor[i, j] -= dot(self.load(i), iterate.values) + dot(earlier, residual)
                tensor[j, i] = tensor[i, j]
        if (largest := tensor.diagonal().max()) <= 2 * errors.max():
            warn("No solid carries a load across the image, so its tensor is zero to round-off.")
            return EffectiveTensor(0 * self.voigt, 0.0, tuple(steps), self, fluctuations)
        if (error := float(errors.max() / (largest - errors.max()))) > max(tolerance, _TOLERANCE):
            raise Stalled(f"is spoilt by round-off, which leaves an error of {error:.0e}")
        return EffectiveTensor(tensor, error, tuple(steps), self, fluctuations)


def _dot(comm: MPI.Comm, x: Array, y: Array) -> float:
    return float(total(comm, np.vdot(x, y)))


@one_blas_thread()
def effective_tensor(
    image: npt.ArrayLike,
    materials: Mapping[Any, PhaseMaterial],
    *,
    boundary: str = "periodic",
    spacing: float | Iterable[float] = 1.0,
    tolerance: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> EffectiveTensor:
    """Return the full conductivity or stiffness tensor of an image in 2D or 3D, with its error.

    Args:
        image: The phases, indexed [x, y] or [x, y, z]. It must be the same on all ranks.
        materials: That of each phase: None for a void, a conductivity as a number or a tensor, an
            `Elastic`, or a stiffness matrix in Mandel's notation.
        boundary: "periodic", or "affine" for u = E x on all sides, which gives an upper bound.
        spacing: The size of a voxel, as one number or one for each axis.
        tolerance: The error to reach, as a share of each diagonal entry. Default: 0.5%.
        comm: The ranks, which share out the voxels.

    Note:
        Collective.
    """
    require_real_petsc()
    comm = own_communicator(comm)
    with on_all_ranks(comm):
        array, sizes = checked_image(image, spacing)
        phases = Phases(materials, array.ndim)
        is_periodic = require_choice("boundary", boundary, ("periodic", "affine")) == "periodic"
        tolerance = require_tolerance(tolerance) or _TOLERANCE
    cost = _BYTES[phases.gradients.shape[1]]
    slab = Slab.of(comm, array, lambda part: phases.kinds(part) >= 0, cost)
    try:
        return _CellProblems(slab, phases, sizes, is_periodic).solve(tolerance)
    except (Stalled, IndefiniteError) as error:
        cause = error if isinstance(error, Stalled) else "is spoilt by round-off"
        raise SolverError(
            f"The iteration {cause}. The materials may differ too much, or be next to "
            "incompressible. For a void, give None and not a tiny stiffness."
        ) from None
