"""An image of phases, split among the ranks, and the DOLFINx mesh of its solid."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
import ufl

from felod_dolfinx.mesh.voxels import corner_steps
from felod_dolfinx.runtime.arrays import NONE, Array
from felod_dolfinx.runtime.environment import require_memory
from felod_dolfinx.runtime.exceptions import InputError, require_number, require_point
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import on_all_ranks, own_communicator, rank_ranges, total

#: About so many voxels tell how much of an image is solid, before all are looked at.
_SAMPLED = 10**5
#: The bytes that any voxel takes, and that a cell of a DOLFINx mesh does while that is made.
_FOR_A_VOXEL, _FOR_A_CELL = 12, 900


def checked_image(image: npt.ArrayLike, spacing: Any) -> tuple[Array, Array]:
    """Return an image as an array, and the size of its voxels along each axis."""
    array = np.asarray(image)
    if array.ndim not in (2, 3) or array.size == 0 or array.dtype.kind not in "biuf":
        raise InputError(
            "The image must be an array of numbers with 2 or 3 axes, as read_image returns. This "
            f"one has the shape {array.shape} and the type {array.dtype}."
        )
    sizes = require_point("spacing", spacing, (array.ndim,)) if np.ndim(spacing) else [spacing]
    sizes = [require_number("spacing", each, positive=True) for each in sizes]
    return array, np.ones(array.ndim) * sizes


@dataclass(frozen=True)
class Slab:
    """A rank's solid voxels, which lie in consecutive planes of the first axis.

    Attributes:
        comm: The ranks.
        shape: That of the image.
        planes: Where each rank's begin, and last where they all end.
        indices: Those of the voxels.
        phases: Their values.
    """

    comm: MPI.Comm
    shape: Array
    planes: Array
    indices: Array
    phases: Array

    @classmethod
    def of(
        cls, comm: MPI.Comm, image: Array, is_solid: Callable[[Array], Array], cost: float
    ) -> "Slab":
        """Give all ranks about as many, if each may take some bytes. Collective.

        `is_solid` takes a part of the image, and may refuse it.
        """
        sample = image[
            (slice(None, None, 1 + int((image.size / _SAMPLED) ** (1 / image.ndim))),) * image.ndim
        ]
        with on_all_ranks(comm):
            needed = image.size * (_FOR_A_VOXEL + cost * is_solid(sample).mean()) / comm.size
        what = f"An image of {' × '.join(map(str, image.shape))} voxels"
        require_memory(comm, needed, what, "Take a part of it, coarsen it, or add machines.")
        counts = np.zeros(len(image))
        with on_all_ranks(comm):
            for plane in range(comm.rank, len(image), comm.size):
                counts[plane] = np.count_nonzero(is_solid(image[plane]))
        if not (ends := total(comm, counts).cumsum())[-1]:
            raise InputError("The image has no solid: all its voxels are void.")
        shares = ends[-1] * np.arange(1, comm.size) / comm.size
        planes = np.array([0, *np.searchsorted(ends, shares, side="right"), len(image)])
        own = image[planes[comm.rank] : planes[comm.rank + 1]]
        indices = np.argwhere(solid := is_solid(own)).astype(np.int32, order="C")
        indices[:, 0] += planes[comm.rank]
        return cls(comm, np.array(image.shape), planes, indices, own[solid])

    def nodes(self, *, is_periodic: bool) -> tuple[LocalIndex, Array, Array]:
        """Number them, and return the voxels' local ones and their indices too. Collective."""
        counts, steps = self.shape + (not is_periodic), corner_steps(len(self.shape))
        strides = np.array([math.prod(counts[axis + 1 :]) for axis in range(len(counts))])
        kind = np.int32 if counts.prod() < 2**31 else np.int64
        numbers = np.zeros((len(self.indices), len(steps)), kind)
        for axis, (count, stride) in enumerate(zip(counts, strides, strict=True)):
            ends = (np.arange(count)[:, None] + steps[:, axis]) % count * stride
            numbers += ends.astype(kind)[self.indices[:, axis]]
        every = LocalIndex(self.comm, np.append(self.planes[:-1], counts[0]) * strides[0], NONE)
        kept, nodes, corners = every.compressed(numbers.ravel())
        places = np.column_stack(np.unravel_index(kept + every.first, counts)).astype(np.int32)
        return nodes, corners.reshape(numbers.shape), nodes.with_ghosts(places)


def mesh_of_image(
    image: npt.ArrayLike,
    *,
    void: float | Iterable[float] | None = None,
    spacing: float | Iterable[float] = 1.0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> tuple[dolfinx.mesh.Mesh, dolfinx.fem.Function]:
    """Return a mesh with a box for each solid voxel, and the phases as a Function of DG 0.

    The mesh begins at the origin. `LinearProblem` solves forms of degree 1 on it with no matrix.

    Args:
        image: The phases, indexed [x, y] or [x, y, z]. It must be the same on all ranks.
        void: The phase to leave out, or several. Default: none.
        spacing: The size of a voxel, as one number or one for each axis.
        comm: The ranks.

    Note:
        Collective.
    """
    own = own_communicator(comm)
    with on_all_ranks(own):
        array, sizes = checked_image(image, spacing)
        listed = list(void) if isinstance(void, Iterable) else [] if void is None else [void]
        voids = [require_number("void", 1 * each) for each in listed]

    def is_solid(part: Array) -> Array:
        if not np.isfinite(part).all():
            raise InputError("The image has values that are not finite.")
        return ~np.isin(part, voids)

    slab = Slab.of(own, array, is_solid, _FOR_A_CELL)
    nodes, corners, places = slab.nodes(is_periodic=False)
    cell = "quadrilateral" if array.ndim == 2 else "hexahedron"
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(array.ndim,)))
    x = places[: nodes.owned] * sizes
    mesh = dolfinx.mesh.create_mesh(comm, nodes.numbers_of(corners), domain, x)
    phases = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)), name="phases")
    cells = LocalIndex(own, rank_ranges(own, len(corners)), mesh.topology.original_cell_index)
    values = cells.at_ghosts(slab.phases) if own.size > 1 else slab.phases[cells.ghosts]
    phases.x.array[phases.function_space.dofmap.list[:, 0]] = values
    return mesh, phases
