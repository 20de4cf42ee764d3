"""Forms on voxels beside GAMG and geometric multigrid, and an image's tensor beside FANS."""

import itertools
import json
import resource
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

from harness import peak_gb, serve, timed
from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import scipy.ndimage
import scipy.optimize
from dolfinx import fem
from geometric import Multigrid, kernels, to_nodes
from rivals import ksp_for
from structures import Structure, strain_energy, structure

import felod_dolfinx as felod
from felod_dolfinx.runtime.libraries import load_h5py

#: Those of the electrode's pores, grains and binder.
MATERIALS: dict[str, dict[int, Any]] = {
    "conductivity": {0: 1.0, 85: None, 170: 0.1},
    "stiffness": {0: None, 85: felod.Elastic(140.0, 0.3), 170: felod.Elastic(2.0, 0.35)},
}


def _ours(made: Structure) -> felod.LinearProblem:
    problem = felod.LinearProblem(made.a, made.L, bcs=made.bcs)
    problem.solve()
    assert problem.settings["method"] == "voxels"
    return problem


def _gamg(made: Structure, exact: PETSc.Vec, start: np.ndarray, most: int) -> dict[str, float]:
    """Time assembly, set-up, and the fewest steps to an energy error of 1e-8, less that test."""
    a, L = fem.form(made.a), fem.form(made.L)

    def assembled() -> tuple[PETSc.Mat, PETSc.Vec]:
        matrix, load = fem.petsc.assemble_matrix(a, made.bcs), fem.petsc.assemble_vector(L)
        matrix.assemble()
        dolfinx.fem.petsc.set_bc(load, made.bcs)
        return matrix, load

    assembly, (matrix, load) = timed(assembled)
    x = PETSc.Vec().createWithArray(made.space.tabulate_dof_coordinates().ravel(), bsize=3)
    matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(x))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp, u, tests, errors = ksp_for(matrix, "gamg"), load.duplicate(), [], []

    def has_converged(*_: Any) -> int:
        seconds, energy = timed(lambda: (u - exact).dot(matrix * (u - exact)))
        tests.append(seconds)
        errors.append((energy / exact.dot(load)) ** 0.5)
        return 2 * (errors[-1] <= 1e-8 or len(errors) > most)

    u.array[:] = start
    ksp.setInitialGuessNonzero(True)
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setConvergenceTest(has_converged)
    setup, solve = timed(ksp.setUp)[0], timed(lambda: ksp.solve(load, u))[0] - sum(tests)
    times = {"assembly": assembly, "setup": setup, "solve": solve}
    return times | {"GAMG": sum(times.values()), "steps": len(tests) - 1, "error": errors[-1]}


def _by_hand(made: Structure, exact: PETSc.Vec, start: np.ndarray, most: int) -> dict[str, float]:
    """Time the same for geometric multigrid. Sorting the unknowns onto its grid is free."""
    cells = round(len(made.coefficient.x.array) ** (1 / 3))

    def on_grid(space: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
        at = (space.tabulate_dof_coordinates() * cells + 0.25).astype(int)
        grid = np.empty((space.dofmap.bs, *at.max(axis=0) + 1))
        grid[:, *at.T] = values.reshape(len(at), -1).T
        return grid

    moduli, force = (on_grid(f.function_space, f.x.array) for f in (made.coefficient, made.load))
    u, first = on_grid(made.space, exact.array), on_grid(made.space, start)
    for precision in (np.float32, np.float64):
        kernels(np.dtype(precision))
    setup, (solver, load) = timed(lambda: (Multigrid(moduli[0]), to_nodes(force) / (8 * cells**3)))
    goal = 1e-16 * np.vdot(u, load)
    tried = enumerate(itertools.islice(solver.iterates(load, first.copy()), most), start=1)
    steps = next(step for step, x in tried if np.vdot(x - u, solver.times(x - u)) <= goal)
    solve = timed(lambda: [*itertools.islice(solver.iterates(load, first), steps)])[0]
    return {"by hand": setup + solve, "steps by hand": steps}


def _rivals(made: Structure, problem: felod.LinearProblem, start: np.ndarray) -> dict[str, float]:
    exact = _tight(problem, made)
    return _by_hand(made, exact, start, 1000) | _gamg(made, exact, start, 300)


def _tight(problem: felod.LinearProblem, made: Structure) -> PETSc.Vec:
    """Return a solution that is far better than the problem's."""
    u = problem.u.copy()
    felod.LinearProblem(made.a, made.L, bcs=made.bcs, u=u, tolerance=1e-10).solve()
    return u.x.petsc_vec.copy()


def block(cells: int, rival: bool = False) -> dict[str, float]:
    """Time the default's first solve, from the constructor on."""
    _ours(structure("block", 24))  # loads the compiled kernels and forms
    made = structure("block", cells)
    seconds, problem = timed(lambda: _ours(made))
    found = {"ours": seconds, "memory": peak_gb()}
    return found | _rivals(made, problem, 0 * problem.u.x.array) if rival else found


def topology(cells: int, steps: int) -> dict[str, float]:
    """Optimise a cantilever by SIMP. All solve the last design from the one before."""
    _ours(structure("block", 24))
    made = structure("block", cells)
    k, space = made.coefficient.x.array, made.coefficient.function_space
    x = space.tabulate_dof_coordinates()
    at = tuple((x * cells).astype(int).T)
    made.load.x.array[:] = np.outer((x[:, 0] > 0.95) & (x[:, 2] < 0.05), [0, 0, -1.0]).ravel()
    problem, design = felod.LinearProblem(made.a, made.L, bcs=made.bcs), np.full([cells] * 3, 0.2)
    energy = fem.Expression(strain_energy(problem.u, problem.u), np.full((1, 3), 0.5))
    gains, times = np.zeros(design.shape), []
    for _ in range(steps):
        density, start = scipy.ndimage.gaussian_filter(design, 1.0), problem.u.x.array.copy()
        k[:] = 1e-6 + density[at] ** 3
        times.append(timed(problem.solve)[0])
        gains[at] = energy.eval(made.space.mesh, np.arange(len(k), dtype=np.int32)).ravel()
        wanted = design * np.sqrt(scipy.ndimage.gaussian_filter(density**2 * gains, 1.0))
        limits = (design - 0.2).clip(0), (design + 0.2).clip(max=1)

        def moved(level: float, wanted: Any = wanted, limits: Any = limits) -> Any:
            return np.clip(wanted * np.exp(level), *limits)

        design = moved(scipy.optimize.brentq(lambda t: moved(t).mean() - 0.2, -80, 80, xtol=1e-4))
    assert problem.settings["method"] == "voxels"
    return {"ours": times[-1], "mean": np.mean(times)} | _rivals(made, problem, start)


def tensor(path: str, cells: int, kind: str, tolerance: float | None = None) -> dict[str, Any]:
    """Time `effective_tensor` on a corner of the electrode."""
    image = felod.io.read_image(path)[:cells, :cells, :cells]
    felod.effective_tensor(image[:24, :24, :24], MATERIALS[kind])
    seconds, found = timed(
        lambda: felod.effective_tensor(image, MATERIALS[kind], tolerance=tolerance)
    )
    return {
        "seconds": seconds,
        "memory": peak_gb(),
        "tensor": found.tensor.tolist(),
        "error": found.error,
    }


def fans(program: str, path: str, cells: int, kind: str, tolerance: float) -> dict[str, Any]:
    """Time the same by FANS, with one solve for each column, to its relative L² tolerance."""
    image, materials = (
        felod.io.read_image(path)[:cells, :cells, :cells] // 85,
        MATERIALS[kind].values(),
    )
    if kind == "conductivity":
        model, count = "LinearThermalIsotropic", 3
        properties = {"conductivity": [each or 0.0 for each in materials]}
    else:
        model, count = "LinearElasticIsotropic", 6
        moduli = [np.linalg.eigvalsh(each.stiffness()) if each else [0.0] for each in materials]
        properties = {
            "bulk_modulus": [each[-1] / 3 for each in moduli],
            "shear_modulus": [each[0] / 2 for each in moduli],
        }
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("image.h5", "input.json", "results.h5")]
        with load_h5py().File(files[0], "w") as file:
            file["image/phases"] = image.T
        given = {
            "microstructure": {
                "filepath": str(files[0]),
                "datasetname": "/image/phases",
                "L": [1.0] * 3,
            },
            "problem_type": "thermal" if count == 3 else "mechanical",
            "materials": [
                {"phases": [0, 1, 2], "matmodel": model, "material_properties": properties}
            ],
            "FE_type": "HEX8",
            "method": "cg",
            "error_parameters": {"measure": "L2", "type": "relative", "tolerance": tolerance},
            "n_it": 5000,
            "macroscale_loading": np.eye(count)[:, None].tolist(),
            "results": ["stress_average"],
        }
        files[1].write_text(json.dumps(given))
        start = time.perf_counter()
        subprocess.run([program, *files[1:]], check=True, stdout=subprocess.DEVNULL)
        seconds, columns = time.perf_counter() - start, []
        with load_h5py().File(files[2]) as file:
            file.visititems(
                lambda name, item: columns.append(item[:]) if "stress_av" in name else None
            )
    matrix, memory = (
        np.array(columns),
        resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 976563,
    )
    return {"seconds": seconds, "memory": memory, "tensor": ((matrix + matrix.T) / 2).tolist()}


if __name__ == "__main__":
    serve({"block": block, "topology": topology, "tensor": tensor, "fans": fans})
