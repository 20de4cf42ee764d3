"""How a model's vectors become what users see: fields, probes, norms, files and pictures."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.models.data import Data
from felod_dolfinx.runtime.arrays import Array, Sparse
from felod_dolfinx.runtime.exceptions import InputError
from felod_dolfinx.runtime.indexing import LocalIndex
from felod_dolfinx.runtime.parallel import expect_all_ranks, total
from felod_dolfinx.wells.segments import Inflow, WellResult

if TYPE_CHECKING:
    from felod_dolfinx.models.interface import FineModel

#: A field as users get it: a Function, or with finite volumes an array on the grid.
type UserField = dolfinx.fem.Function | Array
#: By name: whether the rows belong to "Node"s or to "Cell"s, and this rank's rows.
Datasets = dict[str, tuple[str, Array]]


@dataclass(frozen=True)
class OutputMesh:
    """The cells on which a field is written and drawn.

    Attributes:
        points: The numbering of the points.
        x: The coordinates of the local points, in three columns.
        cells: The local points of each owned cell, in Basix's order.
        cell_type: Their kind.
        parent: The coarse cell of each.
        coefficient: Its row of A, if the model has a coefficient.
        active: The mask of those that carry flow, if some do not.
        wells: Points along each well, by name.
        layers: The layer of each cell, if a map is to follow a layer and not a level of z.
    """

    points: LocalIndex
    x: Array
    cells: Array
    cell_type: basix.CellType
    parent: Array
    coefficient: Array | None = None
    active: Array | None = None
    wells: Mapping[str, Array] = dataclasses.field(default_factory=dict)
    layers: Array | None = None

    @property
    def dim(self) -> int:
        """The cells' dimension."""
        return len(basix.topology(self.cell_type)) - 1


@dataclass(frozen=True)
class Features:
    """What a map shows beside the wells, by name.

    Attributes:
        regions: For rivers and lakes, the owned cells of the `OutputMesh` in which they act.
        lines: For rivers along lines, the two ends of each straight piece.
        faults: The four corners of each of their faces, in turn, with the layer as a fourth column.
    """

    regions: Mapping[str, Array] = dataclasses.field(default_factory=dict)
    lines: Mapping[str, Array] = dataclasses.field(default_factory=dict)
    faults: Mapping[str, Array] = dataclasses.field(default_factory=dict)


@dataclass(frozen=True)
class FaceFlux:
    """The Darcy flux of finite volumes, the same on every rank.

    Attributes:
        flows: For each axis, the flow along it through every face. Each array is indexed as the
            grid, with one more entry along its own axis.
        velocity: The flux per area at each cell's midpoint, with the components last.
        others: For a deck's links between cells that are no neighbours: the indices of the cells
            that they leave, of those that they enter, and the flows.
    """

    flows: tuple[Array, ...]
    velocity: Array
    others: tuple[Array, Array, Array] | None = None


type Flux = dolfinx.fem.Function | FaceFlux


class View(abc.ABC):
    """A model's functions. They are passed as `hold` returns them.

    Attributes:
        gathers: Whether `hold` communicates. After it, `field`, `at` and `inflow` do not.
        title: What a picture calls the solution.
        units: The units of "length", "time", "head", "rate" and "coefficient", where known.
        downwards: Whether z is a depth.
        suffix: That of the file that the command writes it to.
        shape: The shape of a value at a point.

    Note:
        The other methods are collective.
    """

    gathers = False
    title = "solution"
    units: Mapping[str, str] = {}
    downwards = False
    suffix = ".xdmf"
    shape: tuple[int, ...] = ()

    def __init__(self, model: "FineModel") -> None:
        self.model = model

    def features(self) -> Features:
        """Return the rivers and the faults."""
        return Features()

    def hold(self, values: Array) -> Array:
        """Return what a rank keeps of a function with these values at its local unknowns."""
        return values

    # Fields and probes ---------------------------------------------------------------------------

    @abc.abstractmethod
    def field(self, held: Array, name: str) -> UserField:
        """Return a function as users get it."""

    @abc.abstractmethod
    def held_of(self, field: UserField) -> Array:
        """Do the opposite, or refuse a field of another space."""

    def _values_in(self, space: dolfinx.fem.FunctionSpace, field: UserField) -> Array:
        """Return the values of a Function, whose ghosts may be stale."""
        if not isinstance(field, dolfinx.fem.Function) or field.function_space != space:
            raise InputError("The function must belong to the problem's fine space.")
        return self.model.dofs.with_ghosts(field.x.array[: self.model.dofs.owned].copy())

    @abc.abstractmethod
    def probes(self, points: Array) -> Sparse:
        """Return the sparse columns that take this rank's part of each component at points."""

    def at(self, held: Array, points: Array) -> Array:
        """Return a function at points, on every rank."""
        expect_all_ranks(self.model.comm, "Solution.probe")
        return total(self.model.comm, self.probes(points).T @ held).reshape(-1, *self.shape)

    def inflow(self, held: Callable[[], Array], well: int, rates: Array) -> Inflow:
        """Return the flow along a well, given all segments' rates."""
        raise self.model.unsupported("wells")

    def reported(self, wells: Mapping[str, WellResult]) -> list[WellResult]:
        """Return the wells' results as a table shows them."""
        return list(wells.values())

    # Norms ---------------------------------------------------------------------------------------

    def comparable(self, held: Array) -> Array:
        """Return a function in the form that the norms take, which all models on a mesh share."""
        return held

    def minus_field(self, held: Array, field: UserField) -> Array:
        """Return a function less a user's field, in that form."""
        return self.comparable(held) - self.comparable(self.held_of(field))

    @abc.abstractmethod
    def has_cells_of(self, other: "View") -> bool:
        """Tell whether another model's functions can be compared with this one's."""

    def warn_if_unlike(self, other: "View") -> None:  # noqa: B027
        """Warn if another model on the same cells has another fine solution by its method alone."""

    @abc.abstractmethod
    def energies(self, error: Array, solution: Array, data: Data) -> Array:
        """Return the energies of an error and of a solution in each coarse cell, as two rows."""

    @abc.abstractmethod
    def sizes(self, function: Array) -> Array:
        """Return ∫ u² and the largest |u| in each coarse cell, as two rows."""

    def _sums_and_peaks(self, parent: Array, squares: Array, peaks: Array) -> Array:
        """Reduce this rank's values, each in a coarse cell, to the rows of `sizes`."""
        comm, count = self.model.comm, len(self.model.inside)
        largest = np.zeros(count)
        np.maximum.at(largest, parent, peaks)
        comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        return np.array([total(comm, np.bincount(parent, squares, count)), largest])

    @abc.abstractmethod
    def coarse_field(self, values: Array) -> UserField:
        """Return the field that has a value in each coarse cell."""

    # Files and pictures --------------------------------------------------------------------------

    @abc.abstractmethod
    def output(self) -> OutputMesh:
        """Return the cells to write and to draw."""

    @abc.abstractmethod
    def submesh(self, chosen: Array) -> dolfinx.mesh.Mesh:
        """Return the fine cells in a mask of coarse cells."""

    @abc.abstractmethod
    def datasets(self, held: Array) -> Datasets:
        """Return a solution on that mesh."""

    @abc.abstractmethod
    def on_cells(self, held: Array, mesh: OutputMesh, cells: Array) -> Array:
        """Return a function at the corners of some of its cells, or at one; components last."""

    def placed(self, points: Array) -> Array:
        """Return where a user's points lie on that mesh."""
        return points

    def sliced_at(self, point: Array, *, is_given: bool) -> tuple[Array, int | None]:
        """Return where the slices through a given or the default point cross, and its layer."""
        return point, None

    def shown(self, held: Array) -> Array:
        """Return a solution as its picture shows it."""
        return held

    # What only some models have ------------------------------------------------------------------

    def darcy_flux(self, held: Array, data: Data, rates: Array, options: SolverOptions) -> Flux:
        """Return a flux that conserves mass in every cell."""
        raise self.model.unsupported("Darcy flux", "Take the flux of its u in UFL.")

    def velocities(self, flux: Flux) -> Array:
        """Return that flux at the midpoints of the cells of the output mesh."""
        raise self.model.unsupported("Darcy flux", "Write its flux with DOLFINx.")

    def mesh_error(self, held: Array, data: Data, rates: Array) -> float:
        """Estimate the relative error that the fine mesh leaves in flows and well results."""
        raise self.model.unsupported(
            "estimate of the fine mesh's error, which rests on the jumps of P1's fluxes",
            "Compare with a finer mesh.",
        )
