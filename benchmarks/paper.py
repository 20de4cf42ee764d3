"""Trials that explain where our figures differ from the paper's."""

import sys
import warnings
from typing import Any
from unittest import mock

from harness import COMM, HERE, periodic, serve

import dolfinx
import numpy as np

import felod_dolfinx as felod
from felod_dolfinx.comparison import FEOMsPGM, GMsFEM
from felod_dolfinx.lod import patches

sys.path.append(str(HERE.parent / "demos"))
from media import oscillating, unit_square  # noqa: E402

warnings.simplefilter("ignore", felod.FelodWarning)
WELLS = [
    felod.Well("1", (0.25, 0.75), radius=1e-5, rate=-1.0),
    felod.Well("2", (0.75, 0.25), radius=1e-5, rate=1.0),
]


def joined_element() -> list[dict[str, Any]]:
    """Return Table 1's errors if all cells that touch Ω₁ are one element."""

    def labels(cells: Any, outer: np.ndarray, _: Any) -> np.ndarray:
        touching = (cells.vertices @ (cells.vertices.T @ cells.in_fine_region))[outer]
        return np.unique(np.where(touching, outer[touching][0], outer), return_inverse=True)[1]

    mesh = felod.TwoScaleMesh(unit_square(8), 16, felod.in_boxes([[[0.25] * 2, [0.375] * 2]]))
    problem, rows = felod.DiffusionProblem(mesh, oscillating(1 / 5), 1.0), []
    reference = felod.solve_reference(problem, preset="paper")
    for layers in (1, 2, 3, 6):
        with mock.patch.object(patches, "_cluster_labels", labels):
            solution = felod.FELOD(problem, preset="paper", layers=layers).solve()
        e = felod.relative_errors(solution, reference)
        inside = {"energy in Ω₁": e.fine_region.energy, "L² in Ω₁": e.fine_region.l2}
        rows.append({"L": layers, "energy": e.energy, "L²": e.l2} | inside)
    return rows


def diagonals() -> list[dict[str, Any]]:
    """Return Example 4's bore pressure on the two meshes that the paper's text allows."""
    rows, squares = (
        [],
        [[np.subtract(w.position, 1 / 32), np.add(w.position, 1 / 32)] for w in WELLS],
    )
    for name in ("left", "right"):
        kind = getattr(dolfinx.mesh.DiagonalType, name)
        coarse = dolfinx.mesh.create_unit_square(COMM, 64, 64, diagonal=kind)
        mesh = felod.TwoScaleMesh(coarse, 32, felod.in_boxes(squares))
        solution = felod.FELOD(felod.DiffusionProblem(mesh, periodic(2, 1024), wells=WELLS)).solve()
        rows.append(
            {"method": f"{name} diagonal", "pressure": f"{solution.wells['2'].pressure:.5f}"}
        )
    return rows


def example_4(count: int = 32, refinement: int = 16) -> list[dict[str, Any]]:
    """Return the signed error of a bore pressure for several choices in the rival methods."""
    coarse, A = unit_square(count), periodic(2, 16 * count)
    squares = [[np.subtract(w.position, 2 / count), np.add(w.position, 2 / count)] for w in WELLS]
    mesh = felod.TwoScaleMesh(coarse, refinement, felod.in_boxes(squares))
    problem = felod.DiffusionProblem(mesh, A, wells=WELLS)
    plain = felod.DiffusionProblem(felod.TwoScaleMesh(coarse, refinement), A, wells=WELLS)
    exact, rows = felod.solve_reference(problem).wells["2"].pressure, []

    def add(name: str, pressure: float) -> None:
        rows.append({"method": name, "error": pressure / exact - 1})

    for method in (FEOMsPGM, GMsFEM):
        for choice in (
            {"nodal": False},
            {"nodal": False, "oversampling": 3},
            {},
            {"oversampling": 3},
        ):
            found = method(problem, well_model="green", **choice).solve()
            add(f"{method.__name__} {choice}", found.wells["2"].pressure)
    for choice in ({"penalty": 0.3}, {"penalty": 100.0}, {"preset": "paper"}):
        found = FEOMsPGM(problem, well_model="green", **choice).solve()
        add(f"FEOMsPGM {choice}", found.wells["2"].pressure)

    found = felod.FELOD(plain, preset="paper").solve().wells["2"].pressure
    add("LODM, the near field of the fine mesh", found)
    # From the fine mesh's equivalent radius to the coarse mesh's is ln(H/h) / (2π A).
    at_well = float(A(np.array([[0.75], [0.25], [0.0]]))[0])
    add(
        "LODM, the near field of the coarse mesh",
        found + np.log(refinement) / (2 * np.pi * at_well),
    )
    return rows


if __name__ == "__main__":
    serve(globals())
