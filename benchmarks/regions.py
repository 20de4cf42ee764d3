"""Race Newton's method in Ω₁, and a design loop there, on the elastic bodies of structures.py."""

import functools
import itertools
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from harness import serve, timed

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from forms import Assembler, exact_solution, set_up
from strongest import energy_error
from structures import Structure, structure

import felod_dolfinx as felod

#: The load at each step, over the whole.
_SHARES = np.arange(1, 41) / 40
#: The relative error that the strain in the zone may have at any of them.
_ACCURACY = 0.002
_DESIGNS = 30
_SMALL = {"plate": 240, "block": 18}
#: The strain at which the zone softens.
_STRAIN = {"plate": 0.3, "block": 0.1}
_MIDDLE = 0.51  # off the middle of the block, so that its zone is seven cells wide
#: The default line search would cut the rivals' steps short, and make them take more.
_MUMPS = {
    "snes_linesearch_type": "none",
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}
_CHOLESKY = _MUMPS | {"pc_type": "cholesky"}
_REUSED = _CHOLESKY | {
    "ksp_type": "cg",
    "snes_lag_preconditioner": -2,
    "snes_lag_preconditioner_persists": True,
}
#: DOLFINx leaves its options in PETSc's database, so each rival needs a prefix of its own.
_RIVALS = itertools.count()


def _half_width(dim: int) -> float:
    """Return that of the cube in the middle with 1% of the volume."""
    return 0.01 ** (1 / dim) / 2


def _zone(dim: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: (np.abs(x[:dim] - _MIDDLE) < _half_width(dim)).all(axis=0)


@dataclass
class _Softening:
    """σ = g(ε) C ε in the zone, with g = 0.05 + 0.95 / √(1 + |ε|² / ε₀²), and C ε elsewhere."""

    made: Structure
    F: ufl.Form
    u: dolfinx.fem.Function
    share: dolfinx.fem.Constant
    dx: ufl.Measure

    @classmethod
    def of(cls, name: str, cells: int | None = None, everywhere: bool = False) -> "_Softening":
        made = structure(name, cells)
        mesh, dim = made.space.mesh, made.space.mesh.topology.dim
        listed = np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
        inside = _zone(dim)(dolfinx.mesh.compute_midpoints(mesh, dim, listed).T) | everywhere
        tags = dolfinx.mesh.meshtags(mesh, dim, listed, inside.astype(np.int32))
        dx = ufl.Measure("dx", mesh, subdomain_data=tags, metadata={"quadrature_degree": 2})
        u, v = dolfinx.fem.Function(made.space), ufl.TestFunction(made.space)
        share, limit = (dolfinx.fem.Constant(mesh, each) for each in (0.0, _STRAIN[name]))
        strain = ufl.sym(ufl.grad(u))
        stress = made.coefficient * (strain + 0.75 * ufl.tr(strain) * ufl.Identity(dim))
        g = 0.05 + 0.95 / ufl.sqrt(1 + ufl.inner(strain, strain) / limit**2)
        work = ufl.inner(stress, ufl.grad(v))
        return cls(
            made,
            work * dx(0) + g * work * dx(1) - share * ufl.inner(made.load, v) * dx,
            u,
            share,
            dx,
        )

    def ours(self, **options: Any) -> felod.NonlinearProblem:
        return felod.NonlinearProblem(
            self.F, self.u, bcs=self.made.bcs, petsc_options=_MUMPS, **options
        )

    def theirs(self, options: dict[str, Any]) -> Any:
        return dolfinx.fem.petsc.NonlinearProblem(
            self.F,
            self.u,
            bcs=self.made.bcs,
            petsc_options=options | {"snes_error_if_not_converged": True},
            petsc_options_prefix=f"rival{next(_RIVALS)}_",
        )

    def run(
        self,
        make: Callable[[], Any],
        shares: Iterable[float] = _SHARES,
        exact: np.ndarray | None = None,
    ) -> dict[str, Any]:
        """Return the seconds with the constructor, Newton's steps, and u after each load step.

        Given the exact values, it gives up at the first step whose strain is not accurate enough.
        """
        self.u.x.array[:] = 0.0
        seconds, problem = timed(make)
        counts, history = [], []
        for self.share.value in shares:
            seconds += timed(problem.solve)[0]
            found, step = self.u.x.array[None], [len(history)]
            if exact is not None and self.errors(found, exact[step])[0] > _ACCURACY:
                break
            counts.append(problem.solver.getIterationNumber())
            history.append(self.u.x.array.copy())
        return {"seconds": seconds, "steps": sum(counts), "history": np.array(history)}

    @functools.cached_property
    def norms(self) -> list[scipy.sparse.sparray]:
        """The matrices of the strain's square in the zone, and of the elastic energy."""
        w, v = ufl.TrialFunction(self.made.space), ufl.TestFunction(self.made.space)
        square = ufl.inner(ufl.sym(ufl.grad(w)), ufl.sym(ufl.grad(v))) * self.dx(1)
        forms = dolfinx.fem.form([square, self.made.a])
        return [dolfinx.fem.assemble_matrix(form).to_scipy().tocsr() for form in forms]

    def errors(self, found: np.ndarray, exact: np.ndarray) -> list[float]:
        """Return the largest relative errors at any load step in those two norms."""

        def squares(rows: np.ndarray, matrix: Any) -> np.ndarray:
            return np.einsum("ij,ji->i", rows, matrix @ rows.T)

        ratios = (squares(found - exact, each) / squares(exact, each) for each in self.norms)
        return [float(np.sqrt(each.max())) for each in ratios]


def _warmed(name: str, everywhere: bool = False, cells: int | None = None) -> _Softening:
    """Return a problem whose forms and kernels are loaded, as they are from the second use on."""
    small = _Softening.of(name, _SMALL[name])
    small.run(lambda: small.ours(fine_region=_zone(small.u.ufl_shape[0])), _SHARES[:2])
    return _Softening.of(name, cells, everywhere)


def _per_step(case: _Softening, options: dict[str, Any]) -> tuple[float, float]:
    """Return the seconds of DOLFINx's constructor with one Newton step, and of a further step."""
    case.u.x.array[:], case.share.value = 0.0, _SHARES[0]
    start, marks = time.perf_counter(), []
    problem = case.theirs(options | {"snes_max_it": 2, "snes_convergence_test": "skip"})
    problem.solver.setMonitor(lambda *_: marks.append(time.perf_counter() - start))
    problem.solve()
    return marks[1], marks[2] - marks[1]


def newton(name: str) -> dict[str, Any]:
    """Take the load steps by all methods. Those with a new factor in each step are scaled."""
    case = _warmed(name)
    exact = case.run(lambda: case.theirs(_REUSED | {"ksp_rtol": 1e-7}))
    runs = {
        "Ω₁ given": case.run(lambda: case.ours(fine_region=_zone(case.u.ufl_shape[0]))),
        "Ω₁ found": case.run(case.ours),
        "a reused factor": exact,
    }

    def scaled(options: dict[str, Any], like: dict[str, Any]) -> dict[str, Any]:
        first, further = _per_step(case, options)
        return like | {"seconds": first + (like["steps"] - 1) * further}

    runs["LU"] = scaled(_MUMPS, exact)
    for tolerance in (0.3, 0.1, 0.03, 0.01, 0.001):
        options = _REUSED | {"snes_rtol": tolerance, "ksp_rtol": tolerance / 10}
        loose = case.run(functools.partial(case.theirs, options), exact=exact["history"])
        if len(loose["history"]) == len(_SHARES):
            break
    runs[f"a reused factor, to {tolerance}"] = loose
    runs[f"Cholesky, to {tolerance}"] = scaled(_CHOLESKY, loose)
    linear = felod.LinearProblem(case.made.a, case.made.L, bcs=case.made.bcs, tolerance=1e-3)
    off = case.errors(linear.solve().x.array[None], exact["history"][-1:])[0]
    return {
        "linear": off,
        "runs": {
            key: [run["seconds"], run["steps"], *case.errors(run["history"], exact["history"])]
            for key, run in runs.items()
        },
    }


def everywhere(name: str, cells: int, loads: int, last: float, given: bool) -> dict[str, Any]:
    """Take a body that softens everywhere to a share of the load, with the same options."""
    case = _warmed(name, True, cells)
    region = _zone(case.u.ufl_shape[0]) if given else None
    shares = np.arange(1, loads + 1) / loads * last
    theirs = case.run(lambda: case.theirs(_MUMPS), shares)
    ours = case.run(lambda: case.ours(fine_region=region), shares)
    error = case.errors(ours["history"], theirs["history"])[1]
    steps = [ours["steps"], theirs["steps"]]
    return {"ours": ours["seconds"], "theirs": theirs["seconds"], "steps": steps, "error": error}


def design(name: str, loops: list[str]) -> dict[str, Any]:
    """Cut holes into the zone: one that grows, or each at a random place and of a random size."""
    found = {}
    for cells, loop in [(_SMALL[name], loops[0]), *((None, each) for each in loops)]:
        made, rng = structure(name, cells), np.random.default_rng(0)
        dim, whole = made.space.mesh.topology.dim, made.coefficient.x.array.copy()
        x = (
            made.coefficient.function_space.tabulate_dof_coordinates()[:, :dim] - _MIDDLE
        ) / _half_width(dim)
        problem = felod.LinearProblem(made.a, made.L, bcs=made.bcs, fine_region=_zone(dim))
        first, seconds = timed(problem.solve)[0], []
        for number in range(_DESIGNS if cells is None else 2):
            centre, radius = 0.0, 0.3 + 0.6 * number / _DESIGNS
            if loop == "random":
                centre, radius = rng.uniform(-0.3, 0.3, dim), rng.uniform(0.3, 0.6)
            before = made.coefficient.x.array.copy()
            made.coefficient.x.array[:] = whole * np.where(
                np.linalg.norm(x - centre, axis=1) < radius, 1e-3, 1
            )
            if (before != made.coefficient.x.array).any():
                seconds.append(timed(problem.solve)[0])
        assembler = Assembler(made)
        (assembly, (_, matrix)), (_, load) = assembler.matrix(), assembler.load()
        factorising, factor = set_up(matrix, "mumps")
        substitution, exact = exact_solution(factor, load)
        found[loop] = {
            "first solve": first,
            "first change": seconds[:1],
            "change": float(np.median(seconds or [0])),
            "MUMPS": assembly + factorising + substitution,
            "error": energy_error(matrix, problem.u.x.petsc_vec, exact),
        }
        factor.destroy()
    return found


if __name__ == "__main__":
    serve({"newton": newton, "everywhere": everywhere, "design": design})
