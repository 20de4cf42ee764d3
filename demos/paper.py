"""The media of the paper's examples, and the printing of their tables.

The paper is Zhang, Deng and Wu, "A combined multiscale finite element method based on the LOD
technique for the multiscale elliptic problems with singularities".
"""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from drawing import COMM

import felod_dolfinx as felod
from felod_dolfinx.comparison import FEOMsPGM
from felod_dolfinx.plots import plot_solution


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


def table1_problem() -> felod.DiffusionProblem:
    """Return Example 1 with H = 2⁻³, h = 2⁻⁷ and ε = 1/5."""
    mesh = felod.TwoScaleMesh(unit_square(8), 16, felod.in_boxes([[[0.25, 0.25], [0.375, 0.375]]]))
    return felod.DiffusionProblem(mesh, oscillating(1 / 5), source=1.0)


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


def without_fine_region(
    problem: felod.DiffusionProblem, coefficient: Any
) -> felod.DiffusionProblem:
    """Return the problem with Ω₁ empty, on which FE-LOD is the paper's LODM."""
    mesh = felod.TwoScaleMesh(problem.mesh.coarse, problem.mesh.refinement)
    return felod.DiffusionProblem(mesh, coefficient, problem.source, wells=problem.wells)


def compare_methods(
    problem: felod.DiffusionProblem, coefficient: Any, picture: Path
) -> dict[str, Any]:
    """Return the errors of the paper's three methods and of the default."""
    reference, plain = felod.solve_reference(problem), without_fine_region(problem, coefficient)
    solution = felod.FELOD(problem).solve()
    plot_solution(picture, solution)
    return {
        "LODM": felod.relative_errors(felod.FELOD(plain, preset="paper").solve(), reference),
        "FE-OMsPGM": felod.relative_errors(FEOMsPGM(problem).solve(), reference),
        "FE-LODM": felod.relative_errors(
            felod.FELOD(problem, preset="paper").solve(),
            felod.solve_reference(problem, preset="paper"),
        ),
        "LODM, default": felod.relative_errors(felod.FELOD(plain).solve(), reference),
        "FE-LODM, default": felod.relative_errors(solution, reference),
    }


def error_table(title: str, errors: dict[str, Any], published: dict[str, Sequence[float]]) -> None:
    """Print errors in the three norms beside the published ones."""
    rows = [
        [name, e.energy, e.l2, e.linf, *published.get(name, [""] * 3)] for name, e in errors.items()
    ]
    table(title, ["method", "energy", "L²", "L∞", "paper: energy", "L²", "L∞"], rows)
