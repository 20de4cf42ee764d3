"""Race the multiscale solver on the forms of structures.py. Assembly counts on both sides."""

import functools
from typing import Any

from harness import export, serve, timed, without_zeros
from petsc4py import PETSc

import dolfinx
import dolfinx.fem.petsc
from rivals import ksp_for
from strongest import energy_error, petsc_matrix, seconds_to
from structures import Structure, structure

import felod_dolfinx as felod

_LOADS, _CHANGES = 9, 3
_SMALL = {"plate": 100, "rock": 200, "block": 20}


def _solved(made: Structure, solver: str = "multiscale") -> felod.LinearProblem:
    problem = felod.LinearProblem(made.a, made.L, bcs=made.bcs, solver=solver)
    problem.solve()
    if solver == "multiscale" and problem.settings["method"] != "compact":
        raise RuntimeError(f"another method has run: {problem.settings}")
    return problem


def _compiled(name: str) -> Structure:
    """Return a structure whose forms and kernels are loaded, as they are from the second use on."""
    _solved(structure(name, _SMALL[name]))
    made = structure(name)
    dolfinx.fem.form([made.a, made.L])
    return made


class Assembler:
    """Assembles as a DOLFINx script does. Dropping the matrix's zeros is not timed."""

    def __init__(self, made: Structure) -> None:
        self._a, self._L = dolfinx.fem.form([made.a, made.L])
        self._bcs = made.bcs
        self._matrix: PETSc.Mat | None = None
        components = made.space.dofmap.bs
        self.x = made.space.tabulate_dof_coordinates()[:, :components] if components > 1 else None

    def matrix(self) -> tuple[float, Any]:
        """Return the seconds, and the matrix for SciPy and for PETSc."""

        def work() -> None:
            self._matrix = self._matrix or dolfinx.fem.petsc.create_matrix(self._a)
            self._matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(self._matrix, self._a, bcs=self._bcs)
            self._matrix.assemble()

        seconds, rows = timed(work)[0], without_zeros(self._matrix)
        return seconds, (rows, petsc_matrix((rows.indptr, rows.indices, rows.data), self.x))

    def load(self) -> tuple[float, PETSc.Vec]:
        """Return the seconds, and the load."""

        def work() -> PETSc.Vec:
            load = dolfinx.fem.petsc.assemble_vector(self._L)
            dolfinx.fem.petsc.set_bc(load, self._bcs)
            return load

        return timed(work)


def set_up(matrix: PETSc.Mat, kind: str, repeats: int = 1) -> tuple[float, PETSc.KSP]:
    """Return the seconds, and a rival's KSP."""
    return timed(lambda: (ksp := ksp_for(matrix, kind), ksp.setUp())[0], repeats)


def exact_solution(factor: PETSc.KSP, load: PETSc.Vec) -> tuple[float, PETSc.Vec]:
    """Return the seconds of a back-substitution, and its result."""
    u = load.duplicate()
    return timed(functools.partial(factor.solve, load, u))[0], u


def race(name: str, path: str) -> dict[str, Any]:
    """Time new loads and changed coefficients in turn with MUMPS and GAMG, and their first solve.

    The matrix goes to `path`, with the loads, their solutions and our errors.
    """
    made, repeats = _compiled(name), 1 if name == "block" else 3
    assembler = Assembler(made)
    (assembly, (rows, matrix)), (vector, load) = assembler.matrix(), assembler.load()
    problem = _solved(made)
    (setup, factor), (of_gamg, gamg) = set_up(matrix, "mumps", repeats), set_up(matrix, "gamg", 2)
    substitution, exact = exact_solution(factor, load)
    found: dict[str, Any] = {
        "assembly": assembly,
        "first": {
            "error": (error := energy_error(matrix, problem.u.x.petsc_vec, exact)),
            "MUMPS": assembly + vector + setup + substitution,
            "GAMG": assembly + vector + of_gamg + seconds_to(gamg, load, exact, error),
        },
        "loads": [],
        "changes": [],
    }
    loads, solutions = [], []
    for number in range(1, _LOADS + 1):
        made.set_load(number)
        ours, (vector, load) = timed(problem.solve)[0], assembler.load()
        substitution, exact = exact_solution(factor, load)
        error = energy_error(matrix, problem.u.x.petsc_vec, exact)
        rivals = {"MUMPS": substitution, "GAMG": seconds_to(gamg, load, exact, error)}
        row = {"ours": ours, "error": error, "assembly": vector}
        found["loads"].append(row | {key: vector + each for key, each in rivals.items()})
        loads.append(load.array.copy())
        solutions.append(exact.array.copy())
    more = {"loads": loads[-1:], "solutions": solutions[-1:]}
    more["errors"] = [row["error"] for row in found["loads"][-1:]]
    export(path, rows, loads[0], **more | ({} if assembler.x is None else {"x": assembler.x}))

    for number in range(_CHANGES if repeats > 1 else 1):
        made.change_coefficient(number)
        ours, (assembly, (_, changed)) = timed(problem.solve)[0], assembler.matrix()
        setup, new = set_up(changed, "mumps")
        before, (substitution, exact) = exact, exact_solution(new, load)
        error = energy_error(changed, problem.u.x.petsc_vec, exact)
        changed.stateIncrease()  # marks the values as new, and keeps the analysis
        again = timed(new.pc.setUp)[0]
        new.destroy()
        iterated = PETSc.KSP().create(matrix.comm)
        iterated.setType("cg")
        iterated.setPC(factor.pc)
        iterated.setOperators(changed, matrix)
        rivals = {
            "MUMPS": setup + substitution,
            "MUMPS, analysis kept": again + substitution,
            "old factor in CG": seconds_to(iterated, load, exact, error, before),
        }
        row = {key: assembly + vector + each for key, each in rivals.items()}
        found["changes"].append(row | {"ours": ours, "error": error})
    return found


def first(name: str) -> dict[str, float]:
    """Time the first solve alone."""
    made = _compiled(name)
    return {"seconds": timed(lambda: _solved(made), 3)[0]}


if __name__ == "__main__":
    serve({"race": race, "first": first})
