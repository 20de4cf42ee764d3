"""The nodes of a fine space: all that the cycle knows beside the matrix."""

import functools
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from felod_dolfinx.multilevel.grid import keys_of
from felod_dolfinx.runtime.arrays import Array, axes_of, scrambled
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import bounding_box


def irregular(keys: Array, components: int) -> Array:
    """Return values between 1 and 2 that depend on the nodes' keys alone."""
    mixed = (keys[:, None] * components + np.arange(components)) % 2_147_483_629
    return scrambled(mixed**2 % 4_294_967_291)


@dataclass(frozen=True)
class Nodes:
    """The nodes of a fine space.

    Attributes:
        index: Their numbering.
        x: The local ones' coordinates, along the axes on which the mesh has an extent.
        keys: Whole numbers that order the owned ones alike on any number of ranks.
        components: The unknowns at each.
        axes: Those of the coordinates.
    """

    index: LocalIndex
    x: Array
    keys: Array
    components: int
    axes: Array

    @classmethod
    def of(cls, comm: MPI.Comm, space: dolfinx.fem.FunctionSpace) -> "Nodes":
        """Find those of a space. Collective."""
        index, x = LocalIndex.of_map(comm, space.dofmap.index_map), space.tabulate_dof_coordinates()
        apart = x
        if space.ufl_element().discontinuous:  # nodes at one place differ in their cells
            cells, apart = space.dofmap.list, x.copy()
            apart[cells] += (x[cells].mean(axis=1, keepdims=True) - x[cells]) / 7
        return cls.at(index, x, space.dofmap.bs, apart)

    @classmethod
    def at(
        cls, index: LocalIndex, x: Array, components: int, apart: Array | None = None
    ) -> "Nodes":
        """Take their positions, and those that order them if they are others. Collective."""
        bounds = bounding_box(index.comm, x)
        axes = axes_of(bounds)
        keys = keys_of(bounds[:, axes], (x if apart is None else apart)[: index.owned, axes])
        return cls(index, np.ascontiguousarray(x[:, axes]), keys, components, axes)

    @functools.cached_property
    def irregular(self) -> Array:
        """Values between 1 and 2 at the owned unknowns, the same on any number of ranks."""
        return irregular(self.keys, self.components)
