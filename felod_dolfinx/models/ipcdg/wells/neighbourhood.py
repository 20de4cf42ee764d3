"""The region D around a well, gathered on one rank as a small mesh of its own.

Distances are taken in stretched coordinates, x K^(-1/2), in which the medium at the well is
isotropic. The error of the fine mesh fades within a few cell diameters in those.
"""

import functools
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.spatial

from felod_dolfinx.linalg.ksp import LinearSolver, petsc_matrix
from felod_dolfinx.linalg.options import SolverOptions
from felod_dolfinx.mesh import simplex
from felod_dolfinx.models.ipcdg.loads import exchange_weights
from felod_dolfinx.models.ipcdg.mesh_part import MeshPart
from felod_dolfinx.models.ipcdg.wells.completion import Completion
from felod_dolfinx.problem.diffusion import DiffusionProblem
from felod_dolfinx.runtime.arrays import Array, Sparse, components, find, label_rows

#: The radius of D in fine cell diameters across the well, and at least in cell lengths along it.
#: They are not round numbers, so that no node lies on the rim.
_ACROSS, _ALONG = 5.137, 2.137
_MOST_CELLS = 400_000


@dataclass(frozen=True)
class Reach:
    """The size of D, in stretched coordinates.

    Attributes:
        to_isotropic: K^(-1/2).
        ends: The stretched ends of the part of the well that D surrounds.
        across: The diameter of the ungraded fine cells at the well, across it.
        diameter: Their whole diameter.
        radius: That of D.
        is_cut_short: Whether the limit on its cells has made that less than a cell's diameter.
    """

    to_isotropic: Array
    ends: Array
    across: float
    diameter: float
    radius: float
    is_cut_short: bool

    def distances(self, x: Array) -> Array:
        """Return the stretched distances of points from the well."""
        return simplex.distances(x @ self.to_isotropic, *self.ends)


@dataclass(frozen=True)
class Share:
    """A rank's cells of D.

    Attributes:
        mesh_part: The cells, and their neighbours across Γ.
        numbers: The global numbers of the owned ones.
        fixed: Their corners with a fixed value.
        cut: Those on a Γ where the meshes do not match. D ends there.
        leaks: The exchanges' conductances at their corners: first in cells, then on facets.
    """

    mesh_part: MeshPart
    numbers: Array
    fixed: Array
    cut: Array
    leaks: Array


def cut_out(
    problem: DiffusionProblem, fixed: Array, part: Completion, run: Array
) -> tuple[Reach, Array, Share]:
    """Return the size of D around a run of segments, its local cells, and this rank's share."""
    mesh, coarse, active = problem.mesh, problem.mesh.topology, problem.active
    values, axes = np.linalg.eigh(part.tensor)
    to_isotropic = axes / np.sqrt(values) @ axes.T
    start, end = ends = part.segment_ends[run[[0, -1]], [0, 1]]
    axis = (end - start) @ to_isotropic / (np.linalg.norm((end - start) @ to_isotropic) or 1.0)
    shapes, around = (corners @ to_isotropic for corners in mesh.shapes_along(start, end))
    across = float(simplex.diameters(shapes - (shapes @ axis)[..., None] * axis).max())
    radius = max(_ACROSS * across, _ALONG * np.ptp(shapes @ axis, axis=1).max())
    # Where stretching makes cells obtuse, the mesh diffuses across the strong direction.
    distortion = max(1.0, float(np.quantile(simplex.obtuseness(around), 0.75)) / 2)
    radius = min(
        distortion * radius,
        0.913 * simplex.distances(coarse.surface.x @ to_isotropic, *ends @ to_isotropic).max(),
    )
    wanted, diameter = radius, float(simplex.diameters(shapes).max())
    while True:
        reach = Reach(
            to_isotropic,
            ends @ to_isotropic,
            across,
            diameter,
            radius,
            radius < min(wanted, distortion * diameter),
        )
        margin = radius * np.sqrt(part.tensor.diagonal())
        lower, upper = ends.min(axis=0) - margin, ends.max(axis=0) + margin
        ghosts = np.arange(mesh.cell_index.owned, mesh.cell_index.size)
        cells = np.concatenate([mesh.fine_cells_in(coarse.in_box(lower, upper)), ghosts])
        near = (reach.distances(mesh.x[mesh.cells[cells]]) < radius).any(axis=1)
        near |= np.isin(mesh.cell_index.numbers_of(cells), part.cell[np.isin(part.segment, run)])
        cells = cells[near if active is None else near & active[cells]]
        owned = cells[cells < mesh.cell_index.owned]
        if mesh.comm.allreduce(len(owned)) <= _MOST_CELLS or radius < across:
            break
        radius *= 0.8
    facets = np.flatnonzero(np.isin(mesh.interface.cells, cells).all(axis=1))
    mesh_part = MeshPart.cut(mesh, problem.coefficient_values, owned, facets)
    fixed = fixed[mesh.cells[owned]]
    cut = fixed & False if mesh.matches else mesh.on_interface()[mesh.cells[owned]]
    leaks = np.zeros((len(owned), 2, mesh.dim + 1))
    for each in (each for each in problem.exchanges if each.sites is not None):
        near = np.isin(each.cells, owned)
        rows = np.argsort(owned)[np.searchsorted(np.sort(owned), each.cells[near])]
        np.add.at(leaks[:, int(each.is_thin)], rows, exchange_weights(problem, each)[near])
    return reach, cells, Share(mesh_part, mesh.cell_index.first + owned, fixed, cut, leaks)


class Neighbourhood:
    """The active cells of D that the well's cells are joined to through facets.

    Args:
        reach: The size of D.
        shares: Every rank's share.
        contacts: The global numbers of the cells at the well.

    Attributes:
        mesh_part: The cells, with their facets on Γ.
        x, cells: A conforming mesh of them.
        inner: The mask of its nodes that are not on the rim of D.
        free: That of those which have no fixed value either.
        leaks, facet_leaks: The conductances at the cells' corners, of cells and of facets.
        walls: The facets that bound the flow, as cells and their opposite corners.
        wall_nodes: Their nodes.
        wall_is_fixed: Whether each has a fixed value. The others are closed.
        is_open: For each cell and opposite corner, whether the facet is neither rim nor fixed.
        to_interface: The distance of the well from a Γ at which D ends, in fine cells.
        touches_interface: Whether a cell at the well has a corner there.
    """

    def __init__(self, reach: Reach, shares: list[Share], contacts: Array) -> None:
        self.reach = reach
        mesh_part = MeshPart.join([share.mesh_part for share in shares])
        corners = mesh_part.vertices.shape[1]
        fixed, cut = np.zeros((2, *mesh_part.vertices.shape), dtype=bool)
        leaks = np.zeros((len(fixed), 2, corners))
        for share in shares:
            rows = np.searchsorted(mesh_part.numbers, share.numbers)
            fixed[rows], cut[rows], leaks[rows] = share.fixed, share.cut, share.leaks

        sides = np.array([np.delete(np.arange(corners), i) for i in range(corners)])
        facets, count = label_rows(
            np.sort(mesh_part.vertices[:, sides], 2).reshape(-1, corners - 1)
        )
        size = len(mesh_part.numbers)
        _, part = components(np.arange(size).repeat(corners), size + facets, size + count)
        kept = np.isin(part[:size], part[np.searchsorted(mesh_part.numbers, contacts)])
        self.mesh_part = mesh_part.only(kept)
        fixed = fixed[kept]
        self.leaks, self.facet_leaks = leaks[kept, 0], leaks[kept, 1]
        _, first, self.cells = np.unique(
            self.mesh_part.vertices, return_index=True, return_inverse=True
        )
        self.x = self.mesh_part.corners.reshape(-1, corners - 1)[first]

        distances = reach.distances(self.x)
        inner = distances < min(reach.radius, np.inf if fixed.any() else distances.max())
        ends = cut[kept].ravel()[first]
        self.to_interface = distances[ends].min(initial=np.inf) / reach.across
        self.touches_interface = bool(cut[np.searchsorted(mesh_part.numbers, contacts)].any())
        inner &= ~ends
        self.inner = inner
        self.free = inner & ~fixed.ravel()[first]
        # A facet with one cell and a node inside D cannot be part of the rim.
        alone = (np.bincount(facets)[facets] == 1).reshape(-1, corners)[kept]
        self.walls = np.nonzero(alone & inner[self.cells[:, sides]].any(axis=2))
        self.wall_nodes = self.cells[:, sides][self.walls]
        self.wall_is_fixed = fixed[:, sides][self.walls].all(axis=1)
        self.is_open = ~alone
        self.is_open[self.walls] = ~self.wall_is_fixed

    @functools.cached_property
    def wall_normals(self) -> Array:
        """The walls' outer normals times their areas."""
        cells, opposite = self.walls
        corners = self.mesh_part.corners[cells]
        slopes = simplex.gradients(corners)[np.arange(len(cells)), opposite]
        return -corners.shape[2] * simplex.volumes(corners)[:, None] * slopes  # type: ignore[no-any-return]

    def close(self, walls: Array) -> None:
        """Take a mask of the walls as closed, although they have a fixed value."""
        nodes = self.wall_nodes[walls]
        self.wall_is_fixed = self.wall_is_fixed & ~walls
        nodes = np.setdiff1d(nodes, self.wall_nodes[self.wall_is_fixed])
        self.free[nodes] = self.inner[nodes]

    def rows_of(self, numbers: Array) -> Array:
        """Return the place here of cells given by their global numbers, or -1."""
        return find(self.mesh_part.numbers, numbers)

    @functools.cached_property
    def _centres(self) -> tuple[Any, Array]:
        unit = np.median(np.ptp(self.mesh_part.corners, axis=1), axis=0)
        return scipy.spatial.KDTree(self.mesh_part.corners.mean(axis=1) / unit), unit

    def holds(self, points: Array) -> Array:
        """Tell which points lie in the cells, or on their rim."""
        result = ((points >= self.x.min(axis=0)) & (points <= self.x.max(axis=0))).all(axis=1)
        if result.any():
            tree, unit = self._centres
            near = tree.query(points[result] / unit, np.arange(1, min(32, len(self.cells)) + 1))[1]
            repeated = points[result].repeat(near.shape[1], axis=0)
            weights = simplex.barycentric(self.mesh_part.corners[near.ravel()], repeated)
            result[result] = (weights.min(axis=1) > -simplex.TOLERANCE).reshape(near.shape).any(1)
        return result


def solve_locally(matrix: Sparse, free: Array, load: Array, *, definite: bool = True) -> Array:
    """Solve for each column of `load` on the free unknowns; the others are zero."""
    result = np.zeros(load.shape)
    if free.any():
        inner = petsc_matrix(MPI.COMM_SELF, matrix[free][:, free])
        name = "a well's Green function"
        solver = LinearSolver(inner, name=name, options=SolverOptions(), definite=definite)
        result[free] = solver.solve(load[free])
    return result
