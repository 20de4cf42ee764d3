"""What the demos share: their options, tables, and drawing with Matplotlib."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import matplotlib.figure
import numpy as np
import ufl

COMM = MPI.COMM_WORLD


def options(description: str | None) -> argparse.Namespace:
    """Read --full and --out."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--full", action="store_true", help="run at full size")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for figures")
    return parser.parse_args()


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
        figure.savefig(path, dpi=100)


def curves(path: Path, panels: dict[str, dict[str, Any]], *, log: str = "y", **labels: str) -> None:
    """Draw panels side by side, each with named pairs (x, y). `log` names the logarithmic axes."""
    figure = matplotlib.figure.Figure((5.2 * len(panels), 4.2), layout="constrained")
    for number, (title, lines) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, len(panels), number, title=title, **labels)
        for name, (x, y) in lines.items():
            axes.plot(x, y, "o--" if len(x) < 30 else "-", label=name)
        axes.set(**{f"{axis}scale": "log" for axis in log})
        if "x" in log:
            axes.set_xscale("log", base=2)
        else:
            axes.locator_params("x", nbins=6)
        axes.legend()
    save(figure, path)


def at_midpoints(expression: Any, mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Return a scalar UFL expression at the midpoints of this rank's cells."""
    space = dolfinx.fem.functionspace(mesh, ("DG", 0))
    function = dolfinx.fem.Function(space)
    function.interpolate(dolfinx.fem.Expression(expression, space.element.interpolation_points))
    return function.x.array[: space.dofmap.index_map.size_local].copy()


def _triangles(mesh: dolfinx.mesh.Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return this rank's cells that show, and the corners of all ranks' in the plane."""
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    if dim == 3:
        on_side = np.isclose(corners[..., 1], 0)
        cells = np.flatnonzero(on_side.sum(axis=1) == 3)
        corners = corners[cells][on_side[cells]].reshape(-1, 3, 3)[..., [0, 2]]
    return cells, np.concatenate(COMM.allgather(corners[..., :2]))


def cell_map(axes: Any, mesh: dolfinx.mesh.Mesh, expression: Any, **style: Any) -> Any:
    """Colour the cells by a scalar UFL expression; of a 3D mesh, the side y = 0. Collective."""
    cells, corners = _triangles(mesh)
    values = np.concatenate(COMM.allgather(at_midpoints(ufl.as_ufl(expression), mesh)[cells]))
    triangles = np.arange(3 * len(corners)).reshape(-1, 3)
    axes.set_aspect("equal")
    axes.margins(0)
    return axes.tripcolor(*corners.reshape(-1, 2).T, triangles, facecolors=values, **style)


def draw(path: Path, mesh: dolfinx.mesh.Mesh, panels: dict[str, Any], **style: Any) -> None:
    """Draw a `cell_map` for each of some expressions, side by side. Collective."""
    width, height = np.ptp(_triangles(mesh)[1], axis=(0, 1))
    size = 5.2 * len(panels), 4.2 * height / width + 0.9
    figure = matplotlib.figure.Figure(size, layout="compressed")
    for number, (title, expression) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(1, len(panels), number, title=title)
        figure.colorbar(cell_map(axes, mesh, expression, **style))
    save(figure, path)
