"""Elastic bodies on which no two cells are alike, and the cycle's times on them. It needs gmsh."""

from typing import Any

from harness import COMM, export, peak_gb, serve, timed
from petsc4py import PETSc

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import gmsh
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.spatial
import ufl
from dolfinx import fem
from rivals import ksp_for
from strongest import petsc_matrix, to_error
from structures import Structure, inclusions, strain_energy

import felod_dolfinx as felod

#: The first solves with one matrix, by which the correctors have come to pay if they ever do.
_SOLVES = 14


def _meshed(size: float, *, is_bracket: bool) -> dolfinx.mesh.Mesh:
    """Return tetrahedra of a bracket with a rib and four holes, or of a beam."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    if is_bracket:
        boxes = [(3, occ.addBox(0, 0, 0, *ends)) for ends in ((1, 0.6, 0.12), (0.12, 0.6, 0.8))]
        rib = [(3, occ.addWedge(0.12, 0.12, 0, 0.5, 0.45, 0.1))]
        occ.rotate(rib, 0, 0, 0, 1, 0, 0, np.pi / 2)
        occ.translate(rib, 0, 0.35, 0)
        holes = [occ.addCylinder(0.8, y, -1, 0, 0, 2, 0.07) for y in (0.15, 0.45)]
        holes += [occ.addCylinder(-1, y, 0.62, 2, 0, 0, 0.06) for y in (0.13, 0.47)]
        occ.cut(occ.fuse(boxes[:1], boxes[1:] + rib)[0], [(3, hole) for hole in holes])
    else:
        occ.addBox(0, 0, 0, 1, 0.25, 0.5)
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(3)
    tags, x, _ = gmsh.model.mesh.getNodes()
    cells = np.searchsorted(np.sort(tags), gmsh.model.mesh.getElementsByType(4)[1]).reshape(-1, 4)
    gmsh.finalize()
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    return dolfinx.mesh.create_mesh(COMM, cells, domain, x.reshape(-1, 3)[np.argsort(tags)])


def _elastic(mesh: dolfinx.mesh.Mesh, degree: int) -> Structure:
    space = fem.functionspace(mesh, ("Lagrange", degree, (3,)))
    k, load = (fem.Function(fem.functionspace(mesh, ("DG", 0, shape))) for shape in ((), (3,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    held = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    bcs = [fem.dirichletbc(np.zeros(3), held, space)]
    return Structure(k * strain_energy(u, v) * ufl.dx, ufl.inner(load, v) * ufl.dx, bcs, k, load)


def body(name: str, contrast: float, cells: int = 32) -> Structure:
    """Make the "block" with its inner nodes shaken, or the "bracket" in P2, with stiff grains."""
    if name == "block":
        mesh = dolfinx.mesh.create_unit_cube(COMM, *[cells] * 3, dolfinx.mesh.CellType.hexahedron)
    else:
        mesh = _meshed(0.031, is_bracket=True)
    made = _elastic(mesh, 1 if name == "block" else 2)
    centres = made.coefficient.function_space.tabulate_dof_coordinates()
    grains = inclusions(centres, 1.5 / cells if name == "block" else 0.03) > 1
    made.coefficient.x.array[:] = np.where(grains, contrast, 1.0)
    if name == "block":
        x = mesh.geometry.x
        shaking = np.sin(1e4 * x @ [[1, 2.1, 3.3], [4.7, 5.9, 6.1], [7.3, 8.9, 9.7]])
        x += (np.minimum(x, 1 - x).min(axis=1, keepdims=True) > 1e-9) * 0.2 / cells * shaking
    made.set_load(0)
    return made


def _matrix(made: Structure) -> tuple[float, PETSc.Mat]:
    form = fem.form(made.a)
    return timed(lambda: (A := dolfinx.fem.petsc.assemble_matrix(form, made.bcs), A.assemble())[0])


def _load(made: Structure) -> PETSc.Vec:
    load = dolfinx.fem.petsc.assemble_vector(fem.form(made.L))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(load, made.bcs)
    return load


def _ours(matrix: PETSc.Mat, space: fem.FunctionSpace) -> PETSc.KSP:
    ksp = ksp_for(matrix, "gamg")
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(felod.Preconditioner(space))
    return ksp


def _warm_up() -> None:
    """Load the compiled kernels."""
    made = body("block", 1e4, 16)
    ksp, load = _ours(_matrix(made)[1], made.space), _load(made)
    for _ in range(_SOLVES):  # the later ones have correctors
        ksp.solve(load, load.duplicate())


def _rows(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1])


def race(name: str, contrast: float, path: str, most: int, further: bool) -> dict[str, Any]:
    """Time the cycle and GAMG to an energy error of 1e-8, and export the system."""
    _warm_up()
    made = body(name, contrast)
    rows, x = _rows(_matrix(made)[1]), made.space.tabulate_dof_coordinates()
    matrix, load = petsc_matrix((rows.indptr, rows.indices, rows.data), x), _load(made)
    (ksp := _ours(matrix, made.space)).setTolerances(rtol=1e-13)
    ksp.solve(load, exact := load.duplicate())
    export(path, rows, load.array, x=x, solution=exact.array)

    seconds, ksp = timed(lambda: _ours(matrix, made.space))
    found = {"ours": to_error(ksp, load, exact, most)}
    found["ours"]["setup"] += seconds
    if further:
        found["further"] = [
            timed(lambda: ksp.solve(load, load.duplicate()))[0] for _ in range(_SOLVES)
        ]
        found["later"] = to_error(ksp, load, exact, most)
    return found | {"GAMG": to_error(ksp_for(matrix, "gamg"), load, exact, most)}


def once(cells: int) -> dict[str, float]:
    """Time the set-up and one solve on the block, on any number of ranks."""
    _warm_up()
    made = body("block", 100.0, cells)
    matrix, load = _matrix(made)[1], _load(made)
    seconds = timed(
        lambda: _ours(matrix, made.space).solve(load, load.duplicate()), 2 if cells < 40 else 1
    )[0]
    return {"seconds": seconds, "memory": peak_gb()}


def loads(cells: int, count: int, path: str) -> dict[str, float]:
    """Time `solve_many` with its assembly, and export the system with the time of DOLFINx's."""
    for size, number in ((16, 16), (cells, count)):
        made, scenarios = body("block", 100.0, size), []
        for each in range(number):
            made.set_load(each)
            scenarios.append({"load": _load(made)})
        fem.form(made.a)
        problem = felod.LinearProblem(made.a, made.L, bcs=made.bcs, solver="multiscale")
        seconds, solutions = timed(lambda p=problem, s=scenarios: p.solve_many(s))
    assembly, matrix = _matrix(made)
    load, found = scenarios[-1]["load"], solutions[-1].u.x.petsc_vec
    _ours(matrix, made.space).solve(load, exact := load.duplicate())
    export(path, _rows(matrix), load.array)
    error = np.sqrt((found - exact).dot(matrix * (found - exact)) / exact.dot(load))
    return {"ours": seconds, "assembly": assembly, "error": error}


def topology(steps: int) -> dict[str, float]:
    """Optimise a beam by SIMP. Both solve each design from their last solution, to 1e-6."""
    _warm_up()
    made = _elastic(mesh := _meshed(0.0185, is_bracket=False), 1)
    cells, k = made.coefficient.function_space, made.coefficient.x.array
    centres, test = cells.tabulate_dof_coordinates(), ufl.TestFunction(cells)
    is_loaded = (centres[:, 0] > 0.97) & (centres[:, 2] < 0.04)
    made.load.x.array[:] = np.outer(is_loaded, [0, 0, -1.0]).ravel()
    tree, u = scipy.spatial.KDTree(centres), fem.Function(made.space)
    near = tree.sparse_distance_matrix(tree, 0.03, output_type="coo_matrix").tocsr()
    volumes = fem.assemble_vector(fem.form(test * ufl.dx(mesh))).array
    near.data = 0.03 - near.data
    near = near.multiply(volumes).tocsr()
    smoothing = scipy.sparse.diags_array(1 / (near @ np.ones(len(k)))) @ near
    energy, form = fem.form(strain_energy(u, u) * test * ufl.dx), fem.form(made.a)

    k[:], design = 1.0, np.full(len(k), 0.3)
    matrix, load = _matrix(made)[1], _load(made)
    positions = PETSc.Vec().createWithArray(made.space.tabulate_dof_coordinates().ravel(), bsize=3)
    matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(positions))
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    solvers = {"ours": _ours(matrix, made.space), "GAMG": ksp_for(matrix, "gamg")}
    found = {"ours": u.x.petsc_vec, "GAMG": load.duplicate()}
    times = dict.fromkeys(["ours", "GAMG", "ours steps", "GAMG steps", "assembly", "distance"], 0.0)

    def assemble() -> None:
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, form, made.bcs)
        matrix.assemble()

    for _ in range(steps):
        density = smoothing @ design
        k[:] = 1e-6 + density**3
        times["assembly"] += timed(assemble)[0]
        for name, ksp in solvers.items():
            ksp.setInitialGuessNonzero(True)
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setTolerances(rtol=1e-6)
            times[name] += timed(lambda ksp=ksp, name=name: ksp.solve(load, found[name]))[0]
            times[f"{name} steps"] += ksp.getIterationNumber()
        apart = found["ours"] - found["GAMG"]
        times["distance"] = max(
            times["distance"], np.sqrt(apart.dot(matrix * apart) / load.dot(found["ours"]))
        )
        gains = smoothing.T @ (density**2 * fem.assemble_vector(energy).array) / volumes

        def moved(level: float, design: np.ndarray = design, gains: np.ndarray = gains) -> Any:
            return np.clip(
                design * np.sqrt(gains / np.exp(level)), design - 0.2, design + 0.2
            ).clip(0, 1)

        level = scipy.optimize.brentq(lambda t: volumes @ (moved(t) - 0.3), -80, 80, xtol=1e-4)
        design = moved(level)
    return times | {"unknowns": load.size}


if __name__ == "__main__":
    serve({"race": race, "once": once, "loads": loads, "topology": topology})
