"""Measurements of FE-LOD's speed and memory."""

import contextlib
import io
import json
import tempfile
from pathlib import Path
from typing import Any

from harness import COMM, HERE, peak_gb, periodic, serve, timed

import dolfinx
import numpy as np
import scipy.spatial
from whole_run import errors_in_time

import felod_dolfinx as felod
from felod_dolfinx.command.case import Case
from felod_dolfinx.command.main import main
from felod_dolfinx.mesh.construct import coordinate_domain

MILLION = HERE / "cases" / "million.toml"


def million() -> felod.DiffusionProblem:
    """Return the problem of million.toml, after a small run that loads the compiled kernels."""
    case = Case(MILLION, COMM)
    coarse = case.given_mesh()
    coefficient = case.coefficient(coarse)
    _warm_up()
    return case.problem(coarse, case.two_scale_mesh(coarse, coefficient), coefficient)


def _warm_up() -> None:
    wells = [felod.Well("w", (0.5, 0.5), 1e-5, rate=1.0)]
    mesh = felod.TwoScaleMesh(_coarse(4), 4, felod.around(wells, layers=0))
    felod.FELOD(felod.DiffusionProblem(mesh, 1.0, 1.0, wells=wells)).solve().u  # noqa: B018


def _coarse(cells: int, unstructured: bool = False) -> dolfinx.mesh.Mesh:
    if not unstructured:
        return dolfinx.mesh.create_unit_square(COMM, cells, cells)
    x = np.indices((cells + 1, cells + 1)).reshape(2, -1).T / cells
    x += (np.minimum(x, 1 - x) > 0) * np.random.default_rng(0).uniform(-0.4, 0.4, x.shape) / cells
    kept = slice(None if COMM.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(
        COMM, scipy.spatial.Delaunay(x).simplices[kept], coordinate_domain(2), x[kept]
    )


def stages(layers: int | None = None) -> dict[str, float]:
    """Time each stage on million.toml. The offline stage includes sampling the coefficient.

    With no `layers`, the first solve includes the set-up and the calibration of the check.
    """
    problem, coefficient = million(), periodic(2, 1024)
    result = {}
    result["offline"], solver = timed(
        lambda: felod.FELOD(
            felod.DiffusionProblem(problem.mesh, coefficient, wells=problem.wells), layers=layers
        ),
        3,
    )
    result["first"] = timed(lambda: solver.solve().u)[0]
    result["source"] = timed(lambda: solver.solve(source=lambda x: 1 + 0 * x[0]).u, 5)[0]
    return result


def sources(count: int) -> dict[str, float]:
    """Time the offline stage and so many checked sources on million.toml."""
    problem, coefficient = million(), periodic(2, 1024)
    waves = np.random.default_rng(0).normal(0, 3, (count, 2))
    scenarios = [{"source": lambda x, k=k: 1 + (k[0] * x[0] + k[1]) * x[1]} for k in waves]

    def work() -> float:
        made = felod.DiffusionProblem(problem.mesh, coefficient, wells=problem.wells)
        return max(each.error for each in felod.FELOD(made).solve_many(scenarios) if each.u)

    return dict(zip(("seconds", "error"), timed(work), strict=True))


def reuse() -> dict[str, float]:
    """Time loading, and updates after a change in Ω₁ and in Ω₂, each with its sampling of A."""
    problem, coefficient = million(), periodic(2, 1024)

    def changed(centre: tuple[float, float]) -> Any:
        return lambda x: (
            coefficient(x)
            * (1 + 2 * ((abs(x[0] - centre[0]) < 0.01) & (abs(x[1] - centre[1]) < 0.01)))
        )

    result, solver = {}, felod.FELOD(problem, layers=2)
    for name, centre in (("inner", (0.25, 0.75)), ("outer", (0.52, 0.52))):
        field, box = (
            changed(centre),
            felod.in_boxes([[np.subtract(centre, 0.04), np.add(centre, 0.04)]]),
        )
        result[name] = timed(lambda f=field: solver.with_coefficient(f), 3)[0]
        result[f"{name}_within"] = timed(
            lambda f=field, b=box: solver.with_coefficient(f, within=b), 3
        )[0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(COMM.bcast(folder)) / "stage"
        solver.save(path)
        seconds, _ = timed(lambda: felod.FELOD.load(path, problem.with_coefficient(coefficient)), 3)
        result |= {"load": seconds, "file_gb": path.stat().st_size / 1e9}
    return result


def command(case: str = str(MILLION)) -> dict[str, Any]:
    """Run `felod run` whole, with its estimate, files and pictures."""
    with tempfile.TemporaryDirectory() as own, contextlib.redirect_stdout(io.StringIO()):
        folder = COMM.bcast(own)
        seconds, status = timed(lambda: main(["run", case, "--out", folder]))
        if status:
            raise RuntimeError(f"felod run failed on {case}")
        summary = json.loads((Path(folder) / "summary.json").read_text())
        COMM.barrier()
    return summary | {"wall": seconds, "memory": peak_gb()}


def size(cells: int, unstructured: bool = False, wells: bool = True) -> dict[str, float]:
    """Time the plain method's offline stage for f = 1, with the wells of million.toml."""
    _warm_up()
    given = Case(MILLION, COMM).wells if wells else []
    mesh = felod.TwoScaleMesh(_coarse(cells, unstructured), 32, felod.around(given, layers=0))
    problem = felod.DiffusionProblem(mesh, periodic(2, cells * 32), 1.0, wells=given)
    offline, solver = timed(lambda: felod.FELOD(problem, layers=2), 2)
    each = timed(lambda: (found := solver.solve(source=1.0), found.u)[0], 2)[0]
    return {"offline": offline, "solve": each, "memory": peak_gb()} | solver.dofs


def transient(count: int, offline: bool = False) -> dict[str, float]:
    """Time a default run, after an `offline` stage that it does not need if so asked."""
    problem, times = million(), np.arange(1, count + 1) / count
    small = felod.DiffusionProblem(felod.TwoScaleMesh(_coarse(16), 8), 1.0, wells=problem.wells)
    felod.solve_transient(small, times[:3])  # loads the kernels
    seconds, history = timed(
        lambda: felod.solve_transient(felod.FELOD(problem) if offline else problem, times)
    )
    result = {"seconds": seconds, "solves": history.fine_steps, "memory": peak_gb()}
    return result if offline else result | errors_in_time(problem, history, 1.0)


if __name__ == "__main__":
    serve(globals())
