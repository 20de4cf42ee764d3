"""Measurements of accuracy at full size, with the times that go with them."""

from pathlib import Path
from typing import Any

from harness import COMM, serve

import dolfinx
from speed import million

import felod_dolfinx as felod
from felod_dolfinx.io import read_grid

CLOSED = felod.FixedFlux()


def errors_by_layers() -> list[dict[str, Any]]:
    """Return the energy errors of several settings on million.toml."""
    problem = million()
    reference = felod.ReferenceSolver(problem)
    loads: dict[str, Any] = {"wells": {}, "f = 1": {"source": 1.0, "rates": [0, 0]}}
    exact, rows = {name: reference.solve(**load) for name, load in loads.items()}, []
    for layers in (None, 1, 2, 3, 4):
        solver = felod.FELOD(problem, layers=layers)
        found = {name: solver.solve(**load) for name, load in loads.items()}
        errors = {name: felod.relative_errors(found[name], exact[name]).energy for name in loads}
        pressures = [s["wells"].wells["producer"].pressure for s in (found, exact)]
        errors["bore"] = abs(pressures[0] / pressures[1] - 1)
        rows.append({"layers": layers} | errors)
    return rows


def _spe10(data: str) -> tuple[felod.Grid, dolfinx.mesh.Mesh]:
    grid = read_grid(Path(data) / "spe10" / "spe_perm.dat.gz", shape=(60, 220, 85))
    return grid, dolfinx.mesh.create_rectangle(COMM, [[0, 0], [1200, 2200]], [12, 44])


def spe10_layers(data: str) -> dict[str, list[float]]:
    """Return each layer's error in the flow under a pressure drop, and in the five-spot's rates."""
    grid, coarse = _spe10(data)
    corners = [(10, 5), (1190, 5), (1190, 2195), (10, 2195)]
    wells = [felod.Well("I", (610, 1105), 0.25, rate=1000.0)]
    wells += [
        felod.Well(f"P{i}", corner, 0.25, pressure=0.0) for i, corner in enumerate(corners, 1)
    ]
    plain, around = (
        felod.TwoScaleMesh(coarse, 10),
        felod.TwoScaleMesh(coarse, 10, felod.around(wells)),
    )
    drop: dict[str, Any] = {"xmin": CLOSED, "xmax": CLOSED, "ymin": felod.FixedValue(1.0)}
    result: dict[str, list[float]] = {"flow": [], "balance": [], "rates": []}
    for layer in map(grid.layer, range(1, 86)):
        problem = felod.DiffusionProblem(plain, layer, boundary=drop)
        flows, exact = (
            felod.FELOD(problem).solve().boundary_flux,
            felod.solve_reference(problem).boundary_flux,
        )
        result["flow"].append(abs(flows["ymax"] / exact["ymax"] - 1))
        result["balance"].append(abs(flows["ymin"] / flows["ymax"] + 1))
        problem = felod.DiffusionProblem(around, layer, wells=wells, boundary={"default": CLOSED})
        found, fine = felod.FELOD(problem).solve().wells, felod.solve_reference(problem).wells
        result["rates"].append(max(abs(found[name].rate / fine[name].rate - 1) for name in fine))
    return result


def layer_bounds(data: str) -> dict[str, list[float]]:
    """Return by how much the exact flow may lie below the fine one, on each layer."""
    grid, coarse = _spe10(data)
    drop: dict[str, Any] = {"xmin": CLOSED, "xmax": CLOSED, "ymin": felod.FixedValue(1.0)}
    mesh, gaps = felod.TwoScaleMesh(coarse, 10), []
    for layer in map(grid.layer, range(1, 86)):
        problem = felod.DiffusionProblem(mesh, layer, boundary=drop)
        low, high = felod.flow_bounds(problem).boundary_flux["ymax"]
        gaps.append(1 - low / high)
    return {"the fine flow, at most": gaps}


def bounds(data: str) -> list[dict[str, Any]]:
    """Bound kx of SPE10's layer 59 on even meshes, and on one graded towards the worst corners."""
    layer = _spe10(data)[0].layer(59)
    coarse = dolfinx.mesh.create_rectangle(COMM, [[0, 0], [1200, 2200]], [60, 220])
    drop: dict[str, Any] = {
        "xmin": felod.FixedValue(1.0),
        "xmax": felod.FixedValue(),
        "default": CLOSED,
    }
    rows, corners = [], []
    for name in ("2", "4", "2, graded"):
        graded = corners[0] if "graded" in name else []
        mesh = felod.TwoScaleMesh(
            coarse, int(name[0]), felod.around(graded), refine_towards=graded, extra_levels=8
        )
        problem = felod.DiffusionProblem(mesh, layer, boundary=drop)
        found = felod.flow_bounds(problem)
        corners.append(list(found.corners[:300]))
        kx = [flow * 1200 / 2200 for flow in found.boundary_flux["xmax"]]
        estimate = felod.fine_mesh_error(felod.solve_reference(problem))
        rows.append(
            {"refinement": name, "unknowns": mesh.dofs.global_size, "kx": kx, "estimate": estimate}
        )
    return rows


if __name__ == "__main__":
    serve(globals())
