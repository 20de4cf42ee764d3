"""What regions and wells ask of the coarse cells, be they a mesh's own or laid over a fine one."""

import abc
import copy
from collections.abc import Callable
from typing import Any, Self

from mpi4py import MPI

import dolfinx
import numpy as np
import numpy.typing as npt

from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import InputError, require_point
from felod_dolfinx.runtime.parallel import on_all_ranks


class Selectable(abc.ABC):
    """Cells among which a `Region` picks. The methods return masks of them, and are collective."""

    dim: int

    @abc.abstractmethod
    def __len__(self) -> int:
        """Return the number of cells."""

    @abc.abstractmethod
    def with_midpoints(self, test: Callable[[Array], Array]) -> Array:
        """Return the cells where rows of the given mesh's midpoints pass a test."""

    @abc.abstractmethod
    def touched_by(self, target: object) -> Array:
        """Return those that a well, a point or the word "corners" touches."""

    @abc.abstractmethod
    def grow(self, chosen: Array, layers: int) -> Array:
        """Add to some cells their neighbours, `layers` times."""


class CellTable(Selectable):
    """Coarse cells, held whole by every rank in an order that does not depend on the ranks.

    Attributes:
        source: The DOLFINx mesh that the user gave, to which tags and cell indices refer.
        from_local: The coarse cell of each of its local cells, ghosts included.
        corners: The coarse cells' corners.
        lower, upper: The corners of boxes that hold them.
        bounds: Those of the domain's bounding box.
        height: The constant z of a planar mesh that was given with a z column.
        fine_mesh: While Ω₁ is chosen on a user's fine mesh, that mesh, to sample fields on.

    Note:
        The methods that return cells are collective.
    """

    comm: MPI.Comm
    source: dolfinx.mesh.Mesh
    from_local: Array
    corners: Array
    lower: Array
    upper: Array
    bounds: Array
    height: float
    fine_mesh: Any = None

    def __len__(self) -> int:
        """Return the number of cells."""
        return len(self.corners)

    @property
    @abc.abstractmethod
    def incidence(self) -> Sparse:
        """The sparse boolean matrix of cells by vertices."""

    @property
    @abc.abstractmethod
    def surface(self) -> Any:
        """A `CoarseMesh` that has all facets of the boundary, and the cells around them."""

    @abc.abstractmethod
    def touching(self, start: Array, end: Array) -> Array:
        """Return the mask of the cells that a segment or a point touches."""

    @abc.abstractmethod
    def simplices_along(self, start: Array, end: Array) -> Array:
        """Return the corners of the cells of `source` that it touches."""

    def with_fine_mesh(self, mesh: object) -> Self:
        """Return the same cells with a `fine_mesh`."""
        other = copy.copy(self)
        other.fine_mesh = mesh
        return other

    def segments_of(self, target: object) -> Array:
        """Return the starts and ends of a well, a point, or the word "corners"."""
        if isinstance(target, str) and target == "corners":
            return self.surface.reentrant_corners()  # type: ignore[no-any-return]
        if hasattr(target, "segment"):
            return target.segment(self)[None]  # type: ignore[no-any-return]
        return np.array([[require_point("A point", target, (self.dim,))] * 2])

    def touched_by(self, target: object) -> Array:
        """Return the mask of the cells that those touch."""
        chosen = np.zeros(len(self), dtype=bool)
        for start, end in self.segments_of(target):
            if not (cells := self.touching(start, end)).any():
                raise InputError(f"The point {start} of the fine region is outside the domain.")
            chosen |= cells
        return chosen

    def in_box(self, lower: Array, upper: Array) -> Array:
        """Return the mask of the cells that may reach into a box. Not collective."""
        margin = 1e-6 * (self.upper - self.lower)
        return ((self.upper + margin >= lower) & (self.lower - margin <= upper)).all(axis=1)

    def points(self, x: Array) -> Array:
        """Turn rows of coordinates into the (3, n) array that DOLFINx passes to functions."""
        result = np.full((3, len(x)), self.height)
        result[: x.shape[1]] = x.T
        return result

    def grow(self, chosen: Array, layers: int) -> Array:
        """Add to a mask of cells those that share a vertex with them, `layers` times."""
        for _ in range(min(layers, len(self))):
            chosen = self.incidence @ (self.incidence.T @ chosen)
        return chosen

    def checked_cells(self, local_cells: npt.ArrayLike) -> Array:
        """Return local indices of `source` as an array, if that is what they are."""
        with on_all_ranks(self.comm):
            cells, count = np.asarray(local_cells), len(self.from_local)
            whole = cells.dtype.kind in "iu" and ((cells >= 0) & (cells < count)).all()
            if cells.ndim != 1 or (cells.size and not whole):
                raise InputError(
                    "Cell indices must be whole numbers below this rank's count of cells "
                    f"({count}), as dolfinx.mesh.locate_entities returns them."
                )
        return cells.astype(int)

    def cell_mask(self, local_cells: npt.ArrayLike) -> Array:
        """Return the mask of the cells that any rank names by a local index of `source`."""
        mask = np.zeros(len(self), dtype=bool)
        mask[self.from_local[self.checked_cells(local_cells)]] = True
        self.comm.Allreduce(MPI.IN_PLACE, mask, op=MPI.LOR)
        return mask
