"""What the demos share: their options, tables, and drawing with Matplotlib."""

import argparse
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import matplotlib.collections
import matplotlib.figure
import numpy as np

COMM = MPI.COMM_WORLD


def options(*, has_full_size: bool = True) -> argparse.Namespace:
    """Read --full and --out, and say if the demo is reduced."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--full", action="store_true", help="run at full size")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for figures")
    given = parser.parse_args()
    if has_full_size and not given.full:
        say("This run is reduced: its meshes are small. Add --full for the figures at full size.")
    return given


def say(text: str) -> None:
    """Print on rank 0."""
    if COMM.rank == 0:
        print(text, flush=True)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table on rank 0."""
    lines = [header, ["---"] * len(header)]
    lines += [
        [f"{item:.4g}" if isinstance(item, float) else str(item) for item in row] for row in rows
    ]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    if COMM.rank == 0:
        text = ("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
        print(f"\n{title}\n", *text, sep="\n", flush=True)


def save(figure: matplotlib.figure.Figure, path: Path) -> None:
    """Write a figure on rank 0."""
    if COMM.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=120)


def curves(axes: Any, lines: dict[str, Any], **labels: Any) -> None:
    """Draw named pairs (x, y) with a logarithmic y axis, and a legend."""
    for (name, (x, y)), marker in zip(lines.items(), itertools.cycle("osD^vP")):
        axes.semilogy(x, y, marker=marker, markersize=5, label=name)
    axes.set(**labels)
    axes.grid(alpha=0.25)
    axes.legend()


def _corners(mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Return the corners of all ranks' simplices. Collective."""
    dim = mesh.topology.dim
    nodes = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dim).size_local]
    return np.concatenate(COMM.allgather(mesh.geometry.x[nodes, :dim]))


def at_corners(expression: Any, mesh: dolfinx.mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of all ranks' simplices, and a scalar UFL expression there. Collective."""
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    vertices = np.vstack([np.zeros(dim), np.eye(dim)])
    values = dolfinx.fem.Expression(expression, vertices, comm=COMM).eval(mesh, cells)
    return _corners(mesh), np.concatenate(COMM.allgather(values.reshape(len(cells), dim + 1)))


def _faces_in_view(corners: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangles on the front, the top and the right of a box, in an oblique view."""
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    places, colours = [], []
    for axis, side in ((1, low), (2, high), (0, high)):
        on_side = np.isclose(corners[..., axis], side[axis])
        on_side &= on_side.sum(axis=1, keepdims=True) == 3
        places.append(corners[on_side] @ [[1, 0], [0.45, 0.35], [0, 1]])
        colours.append(values[on_side])
    return np.concatenate(places), np.concatenate(colours)


def field_map(axes: Any, mesh: dolfinx.mesh.Mesh, expression: Any, **style: Any) -> Any:
    """Colour a plane mesh, or three faces of a box, by a scalar UFL expression. Collective."""
    corners, values = at_corners(expression, mesh)
    if mesh.topology.dim == 3:
        corners, values = _faces_in_view(corners, values)
        axes.axis("off")
    triangles = np.arange(values.size).reshape(-1, 3)
    axes.set_aspect("equal")
    axes.margins(0)
    x, y = corners.reshape(-1, 2).T
    return axes.tripcolor(x, y, triangles, values.ravel(), shading="gouraud", **style)


def mesh_map(axes: Any, mesh: dolfinx.mesh.Mesh, centre: Sequence[float], reach: float) -> None:
    """Draw the edges of a plane mesh within a square. Collective."""
    corners = _corners(mesh)
    near = corners[(np.abs(corners - centre).max(axis=2) < 1.2 * reach).any(axis=1)]
    style = {"facecolor": "none", "edgecolor": "0.2", "linewidth": 0.35}
    axes.add_collection(matplotlib.collections.PolyCollection(near, **style))
    xlim, ylim = np.add.outer(centre, [-reach, reach])
    axes.set(xlim=xlim, ylim=ylim, xlabel="x", ylabel="y", aspect="equal")
