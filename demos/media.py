"""The meshes and coefficients of the demos."""

from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI  # noqa: F401 (some builds of DOLFINx need it first)

import basix.ufl
import dolfinx
import numpy as np
import scipy.spatial
import ufl
from drawing import COMM

import felod_dolfinx as felod

HEAT_SINK = Path(__file__).parent / "meshes" / "heat_sink.msh"
BRACKET = Path(__file__).parent / "meshes" / "bracket.msh"


def unit_square(cells: int) -> dolfinx.mesh.Mesh:
    """Return the unit square with the diagonal that reproduces the paper's ideal errors."""
    return dolfinx.mesh.create_unit_square(
        COMM, cells, cells, diagonal=dolfinx.mesh.DiagonalType.left
    )


def l_shape(cells: int) -> dolfinx.mesh.Mesh:
    """Return the unit square without its lower right quarter."""
    square = unit_square(cells)
    kept = dolfinx.mesh.locate_entities(
        square, 2, lambda x: (x[0] < 0.5 + 1e-9) | (x[1] > 0.5 - 1e-9)
    )
    centres = dolfinx.mesh.compute_midpoints(square, 2, kept)
    return dolfinx.mesh.create_submesh(
        square, 2, kept[(centres[:, 0] < 0.5) | (centres[:, 1] > 0.5)]
    )[0]


def oscillating(epsilon: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the coefficient of Example 1."""

    def coefficient(x: np.ndarray) -> np.ndarray:
        sines, cosine = (
            2 + 1.8 * np.sin(2 * np.pi * x[:2] / epsilon),
            2 + 1.8 * np.cos(2 * np.pi * x[1] / epsilon),
        )
        return sines[0] / cosine + sines[1] / sines[0]

    return coefficient


def random_field(cells: int, seed: int) -> felod.Grid:
    """Return the log-normal field of Example 2; a small grid gets a longer correlation."""
    length = max(0.01, 4 / cells)
    return felod.lognormal_field((cells, cells), variance=1.5, lengths=(length, length), seed=seed)


def _channel_rows(cells: int) -> tuple[int, int]:
    return cells // 3, cells - 1 - cells // 3


def channel_field(cells: int = 32, *, channels: bool = True) -> felod.Grid:
    """Return Example 3's medium, built from its description, with 16 pixels to a coarse cell.

    Each coarse square holds a square inclusion a quarter of its width. Two rows of squares hold,
    instead, a channel made of small rectangles that step up and down.
    """
    square = np.ones((16, 16))
    square[6:10, 6:10] = 8e4
    values = np.tile(square, (cells, cells))
    for row in _channel_rows(cells) if channels else ():
        values[:, 16 * row : 16 * row + 16] = 1.0
        for number, start in enumerate(range(16, 16 * cells - 16, 8)):
            low = 16 * row + (5, 7, 9, 7)[(number + row) % 4]
            values[start : start + 9, low : low + 2] = 1e5
    return felod.Grid(values)


def channel_region(cells: int) -> felod.Region:
    """Return the two rows of coarse cells that hold the channels."""
    return felod.in_boxes(
        [[[0, row / cells], [1, (row + 1) / cells]] for row in _channel_rows(cells)]
    )


def _scattered_discs(count: int, radius: float, hole: float, gap: float) -> np.ndarray:
    """Return the centres of discs that keep a gap from each other, the hole and the edges."""
    random, centres = np.random.default_rng(1), np.empty((0, 2))
    while len(centres) < count:
        centre = random.uniform(radius + gap, 1 - radius - gap, 2)
        apart = np.linalg.norm(centres - centre, axis=1).min(initial=1.0) > 2 * radius + gap
        if apart and np.linalg.norm(centre) > hole + radius + gap:
            centres = np.vstack([centres, centre])
    return centres


def plate_with_fibres(
    h: float, hole: float, fibres: int, radius: float
) -> tuple[dolfinx.mesh.Mesh, dolfinx.fem.Function]:
    """Return a quarter of a plate with a hole, and a function that is 1 in its round fibres.

    The mesh fits the hole and the fibres: it is the Delaunay mesh of points on their rims, on the
    plate's edges, and on a triangular lattice in between.
    """
    centres = scipy.spatial.KDTree(_scattered_discs(fibres, radius, hole, gap=0.012))

    def line(start: float, end: float, length: float) -> np.ndarray:
        return np.linspace(start, end, round(length / h) + 1)

    # Points in the plane are complex numbers here.
    ring = radius * np.exp(1j * line(0, 2 * np.pi, 2 * np.pi * radius)[1:])
    rims = (centres.data @ [1, 1j])[:, None] + ring
    arc = hole * np.exp(1j * line(0, np.pi / 2, np.pi / 2 * hole))
    near, far = line(hole, 1, 1 - hole)[1:-1], line(0, 1, 1)
    x, y = np.meshgrid(far, line(0, 1, 2 / np.sqrt(3)))
    x[::2] += h / 2
    lattice = np.column_stack([x.ravel(), y.ravel()])
    clearance = [
        np.minimum(lattice, 1 - lattice).min(axis=1),
        np.linalg.norm(lattice, axis=1) - hole,
        np.abs(centres.query(lattice)[0] - radius),
    ]
    inner = lattice[np.min(clearance, axis=0) > 0.6 * h] @ [1, 1j]
    z = np.concatenate([rims.ravel(), arc, near, 1j * near, 1 + 1j * far, far[:-1] + 1j, inner])
    points = np.column_stack([z.real, z.imag]).round(12)
    cells = scipy.spatial.Delaunay(points).simplices
    cells = cells[np.abs(z[cells].mean(axis=1)) > hole]

    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    mine = slice(None if COMM.rank == 0 else 0)
    mesh = dolfinx.mesh.create_mesh(COMM, cells[mine], domain, points[mine])
    in_fibre = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    in_fibre.interpolate(lambda x: 1.0 * (centres.query(x[:2].T)[0] < radius))
    return mesh, in_fibre
