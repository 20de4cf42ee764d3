"""Measurements on the whole SPE10 model 2, in both schemes."""

import warnings
from pathlib import Path
from typing import Any

from harness import COMM, HERE, export, peak_gb, serve, timed, without_zeros

import dolfinx
import numpy as np
from whole_run import errors_in_time, export_steps

import felod_dolfinx as felod
from felod_dolfinx.command.case import Case
from felod_dolfinx.io import read_grid

warnings.simplefilter("ignore", felod.FelodWarning)

SIZE = np.array([1200.0, 2200.0, 170.0])
CLOSED = {"default": felod.FixedFlux()}
#: The steps span about twice the time in which the pressure builds up.
CAPACITY, STEP, STEPS = 1e-4, 5e-3, 1000


def _grid(data: str) -> felod.Grid:
    values = read_grid(Path(data) / "spe10" / "spe_perm.dat.gz", shape=(60, 220, 85)).values
    return felod.Grid(values, diagonal=True, bounds=[0 * SIZE, SIZE])


def _problem(grid: felod.Grid, scheme: str, *, region: bool) -> tuple[float, Any]:
    """Return the five-spot, and the time from the finished mesh to it."""
    given = Case(HERE / "cases" / "spe10_3d.toml", COMM).wells
    options = {"wells": given, "boundary": CLOSED}
    if scheme == "finite_volume":
        return timed(lambda: felod.VolumeProblem(grid, **options))
    coarse = dolfinx.mesh.create_box(COMM, [0 * SIZE, SIZE], [12, 44, 17])
    mesh = felod.TwoScaleMesh(coarse, 5, felod.around(given) if region else None)
    return timed(lambda: felod.DiffusionProblem(mesh, grid, **options))


def _solver(problem: Any, kind: str) -> Any:
    """Return the fine solver, or the plain method with the default's layers."""
    if kind == "fine":
        is_p1 = isinstance(problem, felod.DiffusionProblem)
        return felod.ReferenceSolver(problem) if is_p1 else felod.VolumeSolver(problem)
    if isinstance(problem, felod.VolumeProblem):
        return felod.VolumeSolver(problem, layers=2)
    return felod.FELOD(problem, layers=1)


def _error(solution: Any, exact: Any) -> float:
    return felod.relative_errors(solution, exact).energy


def _results(solution: Any) -> np.ndarray:
    return np.array([well.pressure or well.rate for well in solution.wells.values()])


def fine(data: str, scheme: str, path: str) -> dict[str, float]:
    """Time the five-spot's fine solver, and export its matrix."""
    seconds, problem = _problem(_grid(data), scheme, region=False)
    setup, solver = timed(lambda: _solver(problem, "fine"))
    each, solution = timed(solver.solve)
    result = {"setup": seconds + setup, "solve": each, "memory": peak_gb()}
    given = np.array([well.pressure is not None for well in problem.wells])
    matrix, u = solver.layer.bores.solver(given).matrix, solution.values
    volumes = solution.model.null_space.means.sum(axis=1) * SIZE.prod()
    rows = without_zeros(matrix)
    export(f"{path}.npz", rows, rows @ u)
    export_steps(f"{path}_step.npz", rows, u, CAPACITY * volumes / STEP)
    return result


def five_spot(data: str, scheme: str) -> dict[str, float]:
    """Time the multiscale solver, and find its errors."""
    seconds, problem = _problem(_grid(data), scheme, region=True)
    offline, solver = timed(lambda: _solver(problem, "multiscale"))
    result = {"offline": seconds + offline, "memory": peak_gb()}
    solution, exact = solver.solve(), _solver(problem, "fine").solve()
    result["wells"] = float(np.abs(_results(solution) / _results(exact) - 1).max())
    result["energy"] = _error(solution, exact)
    return result


def in_time(data: str, scheme: str) -> dict[str, float]:
    """Time a default run of the five-spot, and find its errors."""
    seconds, problem = _problem(_grid(data), scheme, region=False)
    times = STEP * np.arange(1, STEPS + 1)
    more, history = timed(lambda: felod.solve_transient(problem, times, capacity=CAPACITY))
    result = {"steps": seconds + more, "solves": history.fine_steps, "memory in time": peak_gb()}
    return result | errors_in_time(problem, history, CAPACITY)


if __name__ == "__main__":
    serve(globals())
